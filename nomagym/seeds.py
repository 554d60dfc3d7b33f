"""Seeds that keep training, validation and evaluation apart, whatever seeds the user picks."""

import enum
import numbers

import numpy as np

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


def episode_seed(purpose: Purpose, seed: int, *place: int) -> int:
    """Return a 128-bit seed that no other arguments give."""
    sequence = np.random.SeedSequence(checked_seed(seed), spawn_key=(int(purpose), *place))
    high, low = sequence.generate_state(2, np.uint64).tolist()
    return high << 64 | low
