"""The grant-free receiver: successive cancellation, in whatever order works.

SNRs are received powers in units of the noise, and thresholds are linear SINRs.
"""

import numpy as np
from numpy.typing import ArrayLike

from nomagym.arrays import Bools, Floats, Ints, checked_floats, checked_whole, shape_of, whole
from nomagym.errors import InputError


def decode_together(snr: Floats, threshold: Floats, sic_residual: float) -> Bools:
    """Return which packets on one tone are decoded. Arrays are [packet, ...]; an SNR of 0 is none.

    A packet is decoded once  snr >= threshold x (1 + the others' SNRs),  where one that is already
    decoded counts `sic_residual` times. Decoding only ever helps the rest, so no order is better.
    """
    decoded, left = np.zeros(snr.shape, bool), snr
    for _ in snr:
        others = np.maximum(left.sum(axis=0) - snr, 0)
        newly = (snr >= threshold * (1 + others)) & (snr > 0) & ~decoded
        if not newly.any():
            break
        decoded |= newly
        left = snr * (1 - (1 - sic_residual) * decoded) if sic_residual else snr * ~decoded
    return decoded


def by_tone(tone: Ints, tones: int, most: int) -> tuple[Ints, Ints]:
    """Return the first `most` senders on each tone as [place, tone], or -1; and how many send."""
    senders = np.flatnonzero(tone >= 0)
    key = tone[senders].astype(np.min_scalar_type(tones))  # small types sort far faster
    senders = senders[np.argsort(key, kind="stable")]
    on, count = tone[senders], np.bincount(key, minlength=tones)
    place = np.arange(len(senders)) - (count.cumsum() - count)[on]
    table = np.full((most + 1, tones), -1)
    table[np.minimum(place, most), on] = senders
    return table[:most], count


def decode_all(
    tone: Ints, snr: Floats, threshold: Floats, tones: int, max_per_tone: int, sic_residual: float
) -> Bools:
    """Return which devices are decoded. More than `max_per_tone` packets on a tone are all lost."""
    table, count = by_tone(tone, tones, max_per_tone)
    heard = (table >= 0) & (count <= max_per_tone)
    decoded = np.zeros(len(tone), bool)
    decoded[table[decode_together(snr[table] * heard, threshold[table], sic_residual)]] = True
    return decoded


def decode(
    tone: ArrayLike,
    snr: ArrayLike,
    threshold: ArrayLike,
    max_per_tone: int,
    sic_residual: float = 0.0,
) -> Bools:
    """Return which devices are decoded. The arrays are [device], and tone -1 is silence."""
    if len(shape := shape_of("tone", tone)) != 1:
        raise InputError(f"tone has shape {shape}; expected one entry for each device")
    most = whole("max_per_tone", max_per_tone, 1)
    residual = float(checked_floats("sic_residual", sic_residual, (), 0, 1))
    if shape_of("threshold", threshold) == ():
        threshold = np.full(shape, threshold)
    tones = checked_whole("tone", tone, shape, -1, 2**31)
    snrs = checked_floats("snr", snr, shape, 0, 1e200)
    needed = checked_floats("threshold", np.minimum(threshold, 1e100), shape, 0, 1e100)
    used, numbers, counts = np.unique(tones, return_inverse=True, return_counts=True)
    most = min(most, counts.max(initial=0))
    return decode_all(np.where(tones < 0, -1, numbers), snrs, needed, len(used), most, residual)
