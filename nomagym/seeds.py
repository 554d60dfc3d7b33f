"""Seeds that keep training, validation and evaluation apart, whatever seeds the user picks."""

import enum
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from nomagym.arrays import whole
from nomagym.errors import InputError


class Purpose(enum.IntEnum):
    """What a seed is for."""

    EVALUATION = 1
    VALIDATION = 2
    TRAINING = 3
    LEARNER = 4


def checked_seed(seed: object) -> int:
    """Return a user's seed, which must be a whole number from 0 to 2^63 - 1."""
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed = {seed!r}: expected a whole number from 0 to 2^63 - 1")
    return int(seed)


def seeds_for(seed: Any, count: int) -> Sequence[int | None]:
    """Return the seeds of a vector's environments: `seed + i`, `seed[i]`, or None for each."""
    if seed is None:
        return [None] * count
    if isinstance(seed, numbers.Number | str) or not np.iterable(seed):
        first = whole("seed", seed, 0)
        return range(first, first + count)
    if len(seeds := list(seed)) != count:
        raise InputError(f"there are {len(seeds)} seeds for {count} environments")
    return [None if one is None else whole("seed", one, 0) for one in seeds]


def episode_seed(purpose: Purpose, seed: int, *place: int) -> int:
    """Return a 128-bit seed that no other arguments give."""
    sequence = np.random.SeedSequence(checked_seed(seed), spawn_key=(int(purpose), *place))
    high, low = sequence.generate_state(2, np.uint64).tolist()
    return high << 64 | low
