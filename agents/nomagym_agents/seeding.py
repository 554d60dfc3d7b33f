"""Random numbers that depend on the cell alone, whatever was scheduled before it."""

import zlib

import numpy as np

from nomagym import Cell


def rng_for(cell: Cell, seed: int) -> np.random.Generator:
    """Return a generator fixed by `seed` and by the cell's SNRs, to single precision."""
    return np.random.default_rng([seed, zlib.crc32(cell.snr.astype(np.float32).data)])
