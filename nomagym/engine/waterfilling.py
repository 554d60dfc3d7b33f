"""`nomagym.model.power.full_budget.waterfilling`, compiled."""

import math

from nomagym.arrays import Floats
from nomagym.engine.simd.jit import inlined


@inlined
def _fill(column: Floats) -> None:
    """Replace the floors in `column` by max(level - floor, 0), at the level where they sum to 1."""
    lowest = math.inf
    for floor in column:
        lowest = min(lowest, floor)
    if lowest == math.inf:  # no usable tone
        column[:] = 1.0 / len(column)
        return
    # Heights are taken from the lowest floor, which can dwarf the budget of 1.
    level, wet = 1.0, len(column) + 1
    while True:
        count, total = 0, 1.0
        for floor in column:
            if floor - lowest < level:
                count += 1
                total += floor - lowest
        if count >= wet:
            break
        level, wet = total / count, count
    for i in range(len(column)):
        column[i] = max(level - (column[i] - lowest), 0.0)


@inlined
def waterfilling_shares(snr: Floats, share: Floats) -> None:
    """Set `share[tone, member]` from the last-decoded to the first, each against those after it."""
    tones, size = snr.shape
    for j in range(size - 1 if tones else -1, -1, -1):
        for i in range(tones):
            heard = 1.0
            for later in range(j + 1, size):
                heard += share[i, later] * snr[i, later]
            share[i, j] = heard / snr[i, j]
        _fill(share[:, j])
