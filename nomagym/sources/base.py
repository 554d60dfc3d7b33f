"""What every source of cells does."""

import abc
from typing import TYPE_CHECKING

import numpy as np

from nomagym.arrays import Ints
from nomagym.board import Board
from nomagym.cell import Cell

if TYPE_CHECKING:
    from nomagym.scenario import Scenario


class Source(abc.ABC):
    """Fills its `board` with one episode per row. Different rows may be dealt at the same time."""

    def __init__(self, scenario: "Scenario", rows: int) -> None:
        self.scenario = scenario
        self.board = Board(
            rows, scenario.cluster_count, scenario.max_cluster_size, scenario.tones, scenario.rules
        )

    @abc.abstractmethod
    def start(self, row: int, rng: np.random.Generator) -> None:
        """Begin an episode. This is the only use of `rng`, so actions cannot change the draws."""

    @abc.abstractmethod
    def deal(self, rows: Ints) -> None:
        """Put the cell of each row's current TTI on the board."""

    def finish(self, rows: Ints) -> None:
        """Move on from the TTI that each row has just played."""
        self.board.head["tti"][rows] += 1

    @abc.abstractmethod
    def cell(self, row: int) -> Cell | None:
        """Return the cell that was dealt last, or None if no device has data."""
