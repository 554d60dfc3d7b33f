"""The chance that one packet, sent whole on one tone in one TTI, fails at a given SINR.

Each link fails with probability Q(z), where Q is the normal tail and z rises with the SINR.
"""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from nomagym.arrays import Floats, Ints, checked_floats, shape_of
from nomagym.errors import InputError, unknown
from nomagym.model import npusch

LINKS = ("shannon", "short-packet", "npusch")
_NORMAL = np.linspace(-10, 10, 401)  # points of a standard normal, to integrate over
_Z = np.linspace(-8, 8, 1601)  # where thresholds are tabulated


def block_error(
    link: str, sinr: ArrayLike, bits: ArrayLike, tone_hz: float, tti_s: float
) -> Floats:
    """Return the chance that a packet of `bits` fails at a linear `sinr`. Arrays broadcast."""
    from scipy.special import ndtr  # slow to import

    if not isinstance(link, str) or link not in LINKS:
        raise unknown("link", link, LINKS)
    sinrs = checked_floats("sinr", sinr, shape_of("sinr", sinr), 0, 1e300)
    sizes = checked_floats("bits", bits, shape_of("bits", bits), 1, 1e9)
    tone_hz = float(checked_floats("tone_hz", tone_hz, (), 1, 1e9))
    tti_s = float(checked_floats("tti_s", tti_s, (), 1e-6, 1e3))
    try:
        sinrs, sizes = np.broadcast_arrays(sinrs, sizes)
    except ValueError:
        raise InputError(f"sinr has shape {sinrs.shape} and bits {sizes.shape}") from None
    z = np.empty(sinrs.shape)
    for size in np.unique(sizes):
        z[sizes == size] = _z(link, sinrs[sizes == size], size, tone_hz, tti_s)
    return ndtr(-z)


def _z(link: str, sinr: Floats, bits: float, tone_hz: float, tti_s: float) -> Floats:
    with np.errstate(divide="ignore"):
        if link == "npusch":
            units = npusch.resource_units(tone_hz, tti_s)
            block, b = npusch.transport_block(bits, units)
            power = 2 * sinr / b * 10 ** (-npusch.LOSS_DB / 10)
            return binary_input_z(power, npusch.SYMBOLS * units * b, block + npusch.CRC_BITS)
        n = tone_hz * tti_s
        spare = n * np.log1p(sinr) - bits * math.log(2)  # in nats
        if link == "shannon":  # it decodes exactly when n log2(1 + SINR) >= bits
            return np.where(spare >= 0, np.inf, -np.inf)
        return spare / np.sqrt(n * 2 * sinr / (1 + sinr))


def binary_input_z(power: Floats, n: int, k: int) -> Floats:
    """Return (n C - k + log2(n) / 2) / sqrt(n V), for k bits in n uses of a real BPSK channel."""
    return normal_approximation(*binary_input(power), n, k)


def normal_approximation(capacity: Floats, variance: Floats, n: int, k: int) -> Floats:
    """Return `binary_input_z`, from the channel's C and V."""
    return (n * capacity - k + math.log2(n) / 2) / np.sqrt(n * variance)


def binary_input(power: Floats) -> tuple[Floats, Floats]:
    """Return C and V: the mean and variance of 1 - log2(1 + exp(-2 P + 2 sqrt(P) Z)), Z normal."""
    weights = np.exp(-(_NORMAL**2) / 2) / np.exp(-(_NORMAL**2) / 2).sum()
    capacity, variance = np.empty((2, len(power)))
    for start in range(0, len(power), 4096):  # in parts, to bound the memory
        part = slice(start, start + 4096)
        p = power[part, None]
        lost = np.logaddexp(0, -2 * p + 2 * np.sqrt(p) * _NORMAL) / math.log(2)
        mean = lost @ weights
        capacity[part], variance[part] = 1 - mean, (lost - mean[:, None]) ** 2 @ weights
    return capacity, variance


class Thresholds:
    """The SINRs at which packets of these sizes fail with probability Q(z)."""

    def __init__(self, link: str, bits: Ints, tone_hz: float, tti_s: float) -> None:
        sizes, rows = np.unique(bits, return_inverse=True)
        if link == "npusch":  # packets in one block share a curve
            units = npusch.resource_units(tone_hz, tti_s)
            sizes = np.array([npusch.transport_block(size, units)[0] for size in sizes])
        self._table = np.concatenate(
            [_curve(link, size, tone_hz, tti_s) for size in sizes.tolist()]
        )
        self._rise = np.diff(self._table)
        self._start = rows.reshape(bits.shape) * len(_Z)

    def __call__(self, z: Floats) -> Floats:
        """Return the thresholds for a `z` of the sizes' shape. Q(z) is uniform if z is normal."""
        place = (z.clip(_Z[0], _Z[-2]) - _Z[0]) * ((len(_Z) - 1) / (_Z[-1] - _Z[0]))
        below = place.astype(np.int64)
        index = self._start + below
        return self._table.take(index) + self._rise.take(index) * (place - below)


@functools.lru_cache(4096)
def _curve(link: str, bits: int, tone_hz: float, tti_s: float) -> Floats:
    """Return the SINR at each of `_Z`."""
    shannon = math.expm1(min(bits * math.log(2) / (tone_hz * tti_s), 600))
    if link == "shannon":
        return np.full(len(_Z), shannon)
    log_sinr = math.log(shannon) + np.linspace(-10, 10, 2001)
    z = np.maximum.accumulate(_z(link, np.exp(log_sinr), bits, tone_hz, tti_s).clip(-99, 99))
    return np.exp(np.interp(_Z, z, log_sinr))
