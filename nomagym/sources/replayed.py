"""Episodes read from a trace."""

from typing import TYPE_CHECKING

import numpy as np

from nomagym.arrays import Ints
from nomagym.cell import Cell
from nomagym.sources.base import Source

if TYPE_CHECKING:
    from nomagym.scenario import Scenario


class Replayed(Source):
    """An episode is `ttis` consecutive cells from a random start, wrapping round at the end."""

    def __init__(self, scenario: "Scenario", rows: int) -> None:
        super().__init__(scenario, rows)
        self._cells = scenario.trace_cells()
        self._first = np.zeros(rows, np.int64)

    def start(self, row: int, rng: np.random.Generator) -> None:
        self._first[row] = rng.integers(len(self._cells))
        self.board.head["tti"][row] = 0

    def deal(self, rows: Ints) -> None:
        self.board.put(rows, [self.cell(row) for row in rows])

    def cell(self, row: int) -> Cell:
        tti = min(self.board.head["tti"][row], self.scenario.ttis - 1)
        return self._cells[(self._first[row] + tti) % len(self._cells)]
