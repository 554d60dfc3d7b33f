"""The `per-tone` power rule: the paper's P3, with a power for each member on each tone.

    maximise    the sum over tones of log(1 + Z_1)
    subject to  the sum over tones of log(1 + Z_j) - log(1 + Z_{j+1}) >= target_j,
                    for each member that `convex` satisfies
                shares >= 0 that add up to 1 for URLLC, and to at most 1 for mMTC

Z_j is the received SNR of members j to k on a tone. Only the subtracted logarithms keep this from
being convex. Each step replaces them by their tangents, and takes a Newton step on the
log-barrier form of that convex problem. Every step stays feasible, and the end is a local optimum.
"""

from collections.abc import Callable

import numpy as np

from nomagym.arrays import Bools, Floats
from nomagym.model.power.problem import ClusterProblem
from nomagym.model.rates import SATISFIED, sic_sinr, sum_after

STEPS = 300
FIRST_BARRIER, LAST_BARRIER = 3e-2, 1e-5  # as shares of the sum rate
_INSIDE = 1e-7  # how far the start is moved off the boundary

Ascent = Callable[[Floats, Floats, Bools, Floats, float], float]


def shares(problem: ClusterProblem, ascend: Ascent | None = None) -> Floats:
    """Return the budget share of each member on each tone; `convex`'s, if none are better."""
    snr, start = problem.snr, problem.convex_share
    rates = _nats(snr, start)
    if snr.shape[1] == 1 or rates.sum() == 0:
        return start
    target = np.log(2) * problem.target_bps / problem.tone_hz
    floor = np.where(rates >= SATISFIED * target, target * (1 - 5 * _INSIDE), 0.0)
    silent = _INSIDE / 100 / (snr.max(axis=1, keepdims=True) + snr.shape[1])
    inside = np.where(start > 0, start * (1 - _INSIDE), silent)
    share = np.where(problem.urllc[:, None], start, inside)
    reached = (ascend or _ascend)(snr, floor, problem.urllc, share, rates.sum())
    return share if reached > rates.sum() else start


def _nats(snr: Floats, share: Floats) -> Floats:
    return np.log1p(sic_sinr(share * snr)).sum(axis=1)


def _slacks(snr: Floats, floor: Floats, urllc: Bools, share: Floats) -> tuple[Floats, Bools]:
    """Return each member's spare rate, then its spare budget; and which are inequalities."""
    spare = np.concatenate([_nats(snr, share) - floor, 1 - share.sum(axis=1)])
    return spare, np.concatenate([floor > 0, ~urllc])


def _barrier(snr: Floats, floor: Floats, urllc: Bools, share: Floats, weight: float) -> float:
    """Return sum rate + weight x the logarithms of all that must stay positive; -inf outside."""
    if (share <= 0).any():
        return -np.inf
    spare, bounded = _slacks(snr, floor, urllc, share)
    if (spare[bounded] <= 0).any():
        return -np.inf
    return _nats(snr, share).sum() + weight * (np.log(share).sum() + np.log(spare[bounded]).sum())


def _newton_step(
    snr: Floats, floor: Floats, urllc: Bools, share: Floats, weight: float
) -> tuple[Floats, float]:
    """Return the relative change of each share, and the gain that it promises.

    Indices: t is a tone, a and b are members, j is a rate and i a constraint. Tones are coupled
    only by the constraints, so each gets a small system, and one more system joins them.
    """
    size, eye = len(snr), np.eye(len(snr))
    spare, bounded = _slacks(snr, floor, urllc, share)
    duals = np.divide(weight, spare, out=np.zeros(2 * size), where=bounded)
    received = share * snr
    total = 1 + received + sum_after(received)
    part = np.einsum("at,jt,aj->taj", received, 1 / total, np.tri(size))  # of member a in 1 + Z_j
    of_rates = part * np.where(eye, 1, -sic_sinr(received).T[:, None, :])
    slopes = np.concatenate([of_rates, -share.T[:, :, None] * eye], axis=2)
    gradient = weight + part[:, :, 0] + slopes @ duals
    curvature = weight * eye + np.einsum("taj,tbj,j->tab", part, part, duals[:size] + eye[0])
    solved = np.linalg.solve(curvature, np.dstack([slopes, gradient]))
    # A give of 0 is an equality, as for a URLLC budget; a huge one is no constraint.
    give = np.where(bounded, spare**2 / weight, np.repeat([1e100, 0.0], size))
    coupling = np.einsum("tai,tak->ik", slopes, solved)
    pull = np.linalg.solve(coupling[:, :-1] + np.diag(give), coupling[:, -1])
    step = solved[:, :, -1] - solved[:, :, :-1] @ pull
    return step.T, float((step * gradient).sum())


def _ascend(snr: Floats, floor: Floats, urllc: Bools, share: Floats, scale: float) -> float:
    """Improve `share` in place and return its sum rate; 0 if it is not strictly feasible."""
    barrier = FIRST_BARRIER
    for _ in range(STEPS):
        weight = barrier * scale / share.size
        if (value := _barrier(snr, floor, urllc, share, weight)) == -np.inf:
            return 0.0
        step, promise = _newton_step(snr, floor, urllc, share, weight)
        for length in 0.5 ** np.arange(27 if promise > 0.1 * weight else 0):
            moved = share * (1 + length * step)
            moved[urllc] /= moved[urllc].sum(axis=1, keepdims=True)  # undo the rounding
            if _barrier(snr, floor, urllc, moved, weight) > value + 0.01 * length * promise:
                share[:] = moved
                break
        else:
            if barrier <= LAST_BARRIER:
                break
            barrier *= 0.2
    return _barrier(snr, floor, urllc, share, 0.0)
