"""A proven upper bound on a cell's reward. docs/background/bound.md has the proof."""

from nomagym import Cell, InputError
from nomagym.model.cell import checked_cell
from nomagym_agents.tones.bound.capacity import capacity_bound
from nomagym_agents.tones.bound.pricing import applies, priced_bound

_ROUNDING = 1e-8


def upper_bound(cell: Cell) -> float:
    """Return a number that no assignment's reward exceeds, under the cell's rules."""
    if checked_cell(cell).is_estimate:
        raise InputError("the upper bound needs the true channel; this cell shows only an estimate")
    if cell.rules.reward is not None:
        raise InputError("the upper bound holds for the built-in objectives, not a reward function")
    bound = capacity_bound(cell)
    if applies(cell):
        bound = min(bound, priced_bound(cell))
    return bound + _ROUNDING * (1 + abs(bound))
