"""Scoring an assignment."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nomagym.arrays import Bools, Floats, Ints, checked_indices
from nomagym.board import Board
from nomagym.cell import Cell
from nomagym.kernels.assigning import TOTALS, play_in_detail
from nomagym.kernels.layout import SATISFIED
from nomagym.power.problem import PowerRule


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one assignment achieves in one cell.

    With traffic, rates count delivered bits only, and a miss is a packet that expires or overflows.
    """

    cell: Cell
    assignment: Ints  # [tone]: its cluster
    budget_share: Floats  # [device, tone]
    rate_bps: Floats  # [device]
    satisfied: Bools  # [device]
    reward: float
    sum_rate_bps: float
    missed_urllc: int
    missed_mmtc: int
    jain_index: float

    @property
    def power_mw(self) -> Floats:
        """Each device's transmit power."""
        return self.budget_share.sum(axis=1) * 10 ** (self.cell.budget_dbm / 10)


def score(cell: Cell, assignment: ArrayLike, power: str | PowerRule | None = None) -> Outcome:
    """Set the powers for `assignment`, a cluster for each tone, and return the outcome.

    `power` replaces the cell's own power rule, which comes from its scenario or is `convex`.
    """
    if power is not None:
        cell = cell.with_rules(power=power)
    return score_so_far(
        cell, checked_indices("assignment", assignment, (cell.tones,), cell.cluster_count)
    )


def score_so_far(cell: Cell, assignment: Ints) -> Outcome:
    """Score an assignment in which tones may be unassigned (-1) or wasted."""
    totals = np.zeros(1, TOTALS)
    rate_bps, share = np.zeros(cell.devices), np.zeros(cell.snr.shape)
    Board.of([cell]).run(play_in_detail, assignment, totals, rate_bps, share)
    satisfied = rate_bps >= SATISFIED * cell.target_bps
    named = dict(zip(TOTALS.names or (), totals[0].item(), strict=True))
    return Outcome(cell, assignment, share, rate_bps, satisfied, **named)
