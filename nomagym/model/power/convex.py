"""The `convex` power rule: each member spreads its power evenly, and a linear program sets it.

With x_j the received SNR of member j, averaged over the cluster's n tones:

    maximise    x_1 + ... + x_k
    subject to  x_j >= g_j (1 + x_{j+1} + ... + x_k)     for each admitted j
                0 <= x_j <= cap_j,  and x_j = cap_j for URLLC

Arrays are [member], in decoding order. A member that is not admitted has g = 0.
"""

import itertools

import numpy as np

from nomagym.arrays import Bools, Floats
from nomagym.model.rates import sum_after

SLACK = 1.0 + 1e-9  # on each g, so that rounding cannot turn a target that is just met into a miss


def convex_shares(snr: Floats, target: Floats, urllc: Bools, margin: float = 1.0) -> Floats:
    """Return the budget shares, for `snr[member, tone]` and targets in bit/s/Hz."""
    cap, g = coefficients(snr, target, margin)
    choices = (np.where(admitted, g, 0.0) for admitted in by_preference(urllc, g <= cap))
    g = next(g for g in choices if (_least(cap, g, urllc) <= cap).all())
    return spread_evenly(_largest(cap, g, urllc), cap, snr.shape[1])


def coefficients(snr: Floats, target: Floats, margin: float) -> tuple[Floats, Floats]:
    """Return cap = AM / n and g = margin (2^(target / n) - 1) AM / GM, by the mean SNRs."""
    n, arithmetic = snr.shape[1], snr.mean(axis=1)
    with np.errstate(all="ignore"):
        geometric = np.exp(np.log(snr).mean(axis=1))
        g = np.expm1(np.log(2) * target / n) * arithmetic / geometric * SLACK * margin
    return arithmetic / n, np.where(target > 0, np.where(geometric > 0, g, np.inf), 0.0)


def by_preference(urllc: Bools, possible: Bools) -> list[tuple[bool, ...]]:
    """List the sets to admit: most URLLC first, then most members, then the earliest-decoded."""
    sets = itertools.product(*([True, False] if member else [False] for member in possible))
    return sorted(sets, key=lambda s: (np.sum(urllc & s), sum(s), s), reverse=True)


def spread_evenly(x: Floats, cap: Floats, tones: int) -> Floats:
    """Return `budget_share[member, tone]`: x / cap of each budget, in equal parts."""
    used = np.divide(x, cap, out=np.ones_like(x), where=x < cap)
    return np.repeat(used[:, None] / tones, tones, axis=1)


def _least(cap: Floats, g: Floats, urllc: Bools) -> Floats:
    """Return the least x that meets every constraint but the caps, from the last member back."""
    x = np.zeros(len(g))
    for j in reversed(range(len(g))):
        x[j] = max(g[j] * (1 + x[j + 1 :].sum()), cap[j] if urllc[j] else 0.0)
    return x


def _largest(cap: Floats, g: Floats, urllc: Bools) -> Floats:
    """Return the optimum with the largest x_1, then x_2, and so on.

    `room` is the most that the mMTC members still to come may add up to.
    """
    x, later = cap.copy(), sum_after(_least(cap, g, urllc))
    heard = 1 + sum_after(cap * urllc)
    room = min((cap[j] / g[j] - heard[j] for j in np.flatnonzero(urllc & (g > 0))), default=np.inf)
    for j in np.flatnonzero(~urllc):
        # Each max() keeps a small value from being lost in the difference of two large ones.
        x[j] = min(max(room - later[j], g[j] * (1 + later[j])), cap[j])
        room = later[j] if x[j] < cap[j] else room - x[j]
        room = max(min(room, x[j] / g[j] - 1) if g[j] else room, later[j])
    return x
