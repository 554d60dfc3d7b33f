"""What a grant-free device observes: its own SNR on each tone, and then `COLUMNS`."""

import numpy as np

from nomagym.arrays import Floats, Floats32
from nomagym.observations.raw import PER_50_DB
from nomagym.observations.scaling import BOUND

COLUMNS = ("urllc", "packet", "index", "home_tone", "packets", "urgency", "last_result")


def scaled_db(linear: Floats) -> Floats32:
    """Return an SNR in dB over 50, as in the scheduled environments."""
    logs = linear.astype(np.float32)  # the rest is done in place, as this is a large array
    np.log(logs.clip(1e-10, 10 ** (5 * BOUND) * 0.999, out=logs), out=logs)
    return np.multiply(logs, np.float32(PER_50_DB), out=logs)


def split(observations: Floats32) -> tuple[Floats32, dict[str, Floats32]]:
    """Return the SNRs in dB as [..., tone], and each of the other columns by its name."""
    columns = np.moveaxis(observations[..., -len(COLUMNS) :], -1, 0)
    return 50 * observations[..., : -len(COLUMNS)], dict(zip(COLUMNS, columns, strict=True))
