"""Uplink rates under successive interference cancellation (SIC).

Arrays are [member, tone] for one cluster, in decoding order. Powers are in units of the noise.
"""

import numpy as np

from nomagym.arrays import Floats

SATISFIED = 1.0 - 1e-6  # the share of its target that satisfies a device


def sum_after(values: Floats) -> Floats:
    """Return, for each j, the sum of `values[l]` over l > j."""
    return np.concatenate([np.cumsum(values[:0:-1], axis=0)[::-1], np.zeros_like(values[:1])])


def sic_sinr(received: Floats, sic_residual: float = 0.0) -> Floats:
    """Return r_j / (1 + sum of r_l for l > j + sic_residual x sum of r_l for l < j)."""
    earlier = sum_after(received[::-1])[::-1]
    return received / (1 + sum_after(received) + sic_residual * earlier)


def shannon_rate(sinr: Floats, max_bps_per_hz: float | None = None) -> Floats:
    """Return each member's sum over the tones of log2(1 + SINR), in bit/s/Hz."""
    return np.minimum(np.log1p(sinr) / np.log(2), max_bps_per_hz or np.inf).sum(axis=1)
