"""What a power rule is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from nomagym.arrays import Bools, Floats, Ints
from nomagym.model.rates import safe_target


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
    margin: float = 1.0  # the setting `margin_db`, as a factor on the SINRs
    backoff: Floats = field(default_factory=lambda: np.zeros(1))  # [member]: see `link_rate`

    @property
    def safe_target(self) -> Floats:
        """[member]: the Shannon rate, in bit/s/Hz, that meets the target under the cell's link."""
        return safe_target(self.target_bps / self.tone_hz, self.backoff, self.snr.shape[1])


PowerRule = Callable[[ClusterProblem], Floats]
