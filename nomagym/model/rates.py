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


def link_rate(sinr: Floats, backoff: Floats, max_bps_per_hz: float | None = None) -> Floats:
    """Return each member's rate in bit/s/Hz, summed over the tones, and not below zero:

        (sum of ln(1 + SINR) - backoff x sqrt(sum of V)) / ln 2,    V = 2 SINR / (1 + SINR)

    `backoff[member]` is Q^-1(block error) / sqrt(symbols a tone). At 0 this is Shannon's rate.
    """
    if max_bps_per_hz is not None:
        sinr = np.minimum(sinr, np.expm1(np.log(2) * max_bps_per_hz))
    dispersion = (2 * sinr / (1 + sinr)).sum(axis=1)
    return np.maximum(np.log1p(sinr).sum(axis=1) - backoff * np.sqrt(dispersion), 0) / np.log(2)


def safe_target(target: Floats, backoff: Floats, tones: int) -> Floats:
    """Return a Shannon rate at which `link_rate` is sure to reach `target`, since V < 2."""
    return np.where(target > 0, target + backoff * np.sqrt(2 * tones) / np.log(2), 0.0)
