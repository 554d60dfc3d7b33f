"""One NB-IoT carrier, scheduled with the grants of Release 13.

carrier.py      `Carrier`: one episode, one grant at a time; view.py is what its scheduler knows
carriers.py     a batch of episodes, which checks grants and hands them to the simulator
simulator.py    the compiled rules of time, queues and HARQ; receiver.py decodes
tables.py       the model's equations, tabulated for the simulator; layout.py is its state
outlook.py      what the built-in schedulers and the observation work out from what is known
"""

from nomagym.model.blocks import block_error
from nomagym.model.grants import Grant
from nomagym.nb_iot.carrier import Carrier
from nomagym.nb_iot.view import View

__all__ = ["Carrier", "Grant", "View", "block_error"]
