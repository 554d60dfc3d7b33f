"""The interface of every agent."""

import abc
from collections.abc import Sequence

import numpy as np

from nomagym import Cell, InputError
from nomagym.arrays import Ints
from nomagym.engine import checked_assignment
from nomagym.model.cell import checked_cell


class Agent(abc.ABC):
    """Gives each tone of a cell to a cluster, going by the cell alone and never by `true_snr`."""

    @abc.abstractmethod
    def assign(self, cell: Cell) -> Ints:
        """Return a cluster for each tone."""

    def assign_many(self, cells: Sequence[Cell]) -> list[Ints]:
        """Return an assignment for each cell. Agents that gain from a batch override this."""
        return [self.assign(cell) for cell in cells]


def answers(agent: Agent, cells: Sequence[Cell]) -> list[Ints]:
    """Return an agent's assignments, checked. It sees copies, and so cannot change the cells."""
    given = agent.assign_many([checked_cell(cell).with_rules() for cell in cells])
    if not np.iterable(given) or len(given := list(given)) != len(cells):
        raise InputError(f"assign_many must return an assignment for each of {len(cells)} cells")
    return list(map(checked_assignment, cells, given))
