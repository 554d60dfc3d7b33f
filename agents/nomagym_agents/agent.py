"""The interface of every agent."""

import abc
from collections.abc import Sequence

from nomagym import Cell
from nomagym.arrays import Ints


class Agent(abc.ABC):
    """Gives each tone of a cell to a cluster, going by the cell alone and never by `true_snr`."""

    @abc.abstractmethod
    def assign(self, cell: Cell) -> Ints:
        """Return a cluster for each tone."""

    def assign_many(self, cells: Sequence[Cell]) -> list[Ints]:
        """Return an assignment for each cell. Agents that gain from a batch override this."""
        return [self.assign(cell) for cell in cells]
