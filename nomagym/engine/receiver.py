"""The compiled twin of `model/receiver.py`, for a batch of episodes."""

import numpy as np

from nomagym.arrays import Bools, Floats, Ints
from nomagym.engine.simd.jit import allocating


@allocating
def decode_episodes(
    tone: Ints,
    snr: Floats,
    threshold: Floats,
    tones: int,
    most: int,
    sic_residual: float,
    decoded: Bools,
) -> None:
    """Set `decoded`, which is all false. Arrays are [episode, device]; tone -1 is silence."""
    count, senders = np.empty(tones + 1, np.int64), np.empty((tones + 1, most + 1), np.int64)
    for row in range(len(tone)):
        for t in range(tones + 1):  # the first is for the silent
            count[t] = 0
        for device in range(tone.shape[1]):
            t = tone[row, device] + 1
            senders[t, min(count[t], most)] = device
            count[t] += 1
        for t in range(1, tones + 1):
            heard = count[t] if count[t] <= most else 0
            for _ in range(heard):
                left = 0.0
                for j in range(heard):
                    i = senders[t, j]
                    left += snr[row, i] * (sic_residual if decoded[row, i] else 1.0)
                for j in range(heard):
                    i = senders[t, j]
                    needed = threshold[row, i] * (1 + max(left - snr[row, i], 0.0))
                    decoded[row, i] |= (snr[row, i] >= needed) & (snr[row, i] > 0)
