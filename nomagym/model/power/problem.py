"""What a power rule is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from nomagym.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class ClusterProblem:
    """One cluster on the tones it holds, with its members in decoding order.

    A power rule takes this and returns `budget_share[member, tone]`: not negative, and adding up
    to at most 1 for each member. It must give the same answer to the same problem.
    """

    snr: Floats  # [member, tone], with the member's whole budget on that tone
    target_bps: Floats  # [member]
    urllc: Bools  # [member]
    budget_mw: Floats  # [member]
    tone_hz: float
    convex_share: Floats  # [member, tone]: the answer of `convex`, for a rule that starts from it
    devices: Ints = field(default_factory=lambda: np.zeros(0, int))  # [member]: index in the cell
    names: tuple[str, ...] = ()  # [member]: from `cell.names`, which last through an episode


PowerRule = Callable[[ClusterProblem], Floats]
