"""The `per-tone` power rule: the paper's P3, with a power for each member on each tone.

    maximise    the sum over tones of log(1 + Z_1)
    subject to  the sum over tones of log(1 + r_j / margin_j + Z_{j+1}) - log(1 + Z_{j+1})
                    >= target_j, for each member that `convex` satisfies
                shares >= 0 that add up to 1 for URLLC, and to at most 1 for mMTC

r_j is member j's received SNR on a tone, and Z_j = r_j + ... + r_k. Only the subtracted logarithms
keep this from being convex. Each step replaces them by their tangents, and takes a Newton step on
the log-barrier form of that convex problem. Every step stays feasible, and the end is a local
optimum. A member that `convex` satisfies only without the margin keeps a margin of 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nomagym.arrays import Bools, Floats
from nomagym.model.power.problem import ClusterProblem
from nomagym.model.rates import SATISFIED, link_rate, sic_sinr, sum_after

STEPS = 300
FIRST_BARRIER, LAST_BARRIER = 3e-2, 1e-5  # as shares of the sum rate
_INSIDE = 1e-7  # how far the start is moved off the boundary


class Needs(NamedTuple):
    """The constraints. Arrays are [member]."""

    floor: Floats  # on the rate, in nats; 0 for none
    margin: Floats
    urllc: Bools


Ascent = Callable[[Floats, Needs, Floats, float], float]


def shares(problem: ClusterProblem, ascend: Ascent | None = None) -> Floats:
    """Return the budget share of each member on each tone; `convex`'s, if none are better."""
    snr, start = problem.snr, problem.convex_share
    rates = _nats(snr, start)
    if snr.shape[1] == 1 or rates.sum() == 0:
        return start
    target, margin = np.log(2) * problem.safe_target, np.full(len(snr), problem.margin)
    margin[_nats(snr, start, margin) < SATISFIED * target] = 1.0
    floor = np.where(rates >= SATISFIED * target, target * (1 - 5 * _INSIDE), 0.0)
    unassured = (floor == 0) & _satisfied(problem, start) & (target > 0)  # with short packets
    floor[unassured] = rates[unassured] * (1 - 5 * _INSIDE)
    silent = _INSIDE / 100 / (snr.max(axis=1, keepdims=True) + snr.shape[1])
    inside = np.where(start > 0, start * (1 - _INSIDE), silent)
    share = np.where(problem.urllc[:, None], start, inside)
    reached = (ascend or _ascend)(snr, Needs(floor, margin, problem.urllc), share, rates.sum())
    better = reached > rates.sum()
    if better and problem.backoff.any():  # the ascent knows Shannon's rates alone
        none_lost = (_satisfied(problem, share) >= _satisfied(problem, start)).all()
        better = none_lost and _rates(problem, share).sum() > _rates(problem, start).sum()
    return share if better else start


def _rates(problem: ClusterProblem, share: Floats) -> Floats:
    return problem.tone_hz * link_rate(sic_sinr(share * problem.snr), problem.backoff)


def _satisfied(problem: ClusterProblem, share: Floats) -> Bools:
    return _rates(problem, share) >= SATISFIED * problem.target_bps


def _nats(snr: Floats, share: Floats, margin: Floats | float = 1.0) -> Floats:
    return np.log1p(sic_sinr(share * snr) / np.reshape(margin, (-1, 1))).sum(axis=1)


def _slacks(snr: Floats, needs: Needs, share: Floats) -> tuple[Floats, Bools]:
    """Return each member's spare rate, then its spare budget; and which are inequalities."""
    spare = np.concatenate([_nats(snr, share, needs.margin) - needs.floor, 1 - share.sum(axis=1)])
    return spare, np.concatenate([needs.floor > 0, ~needs.urllc])


def _barrier(snr: Floats, needs: Needs, share: Floats, weight: float) -> float:
    """Return sum rate + weight x the logarithms of all that must stay positive; -inf outside."""
    if (share <= 0).any():
        return -np.inf
    spare, bounded = _slacks(snr, needs, share)
    if (spare[bounded] <= 0).any():
        return -np.inf
    return _nats(snr, share).sum() + weight * (np.log(share).sum() + np.log(spare[bounded]).sum())


def _newton_step(snr: Floats, needs: Needs, share: Floats, weight: float) -> tuple[Floats, float]:
    """Return the relative change of each share, and the gain that it promises.

    Indices: t is a tone, a and b are members, j is a rate and i a constraint. Tones are coupled
    only by the constraints, so each gets a small system, and one more system joins them.
    """
    size, eye = len(snr), np.eye(len(snr))
    spare, bounded = _slacks(snr, needs, share)
    duals = np.divide(weight, spare, out=np.zeros(2 * size), where=bounded)
    received = share * snr
    in_sum = (received / (1 + received.sum(axis=0))).T  # member a's part of the objective's 1 + Z_1
    own = received / needs.margin[:, None]
    weights = np.tri(size, k=-1) + np.diag(1 / needs.margin)
    heard = 1 + sum_after(received)
    part = np.einsum("at,jt,aj->taj", received, 1 / (heard + own), weights)  # of rate j's first log
    of_rates = part * np.where(eye, 1, -(own / heard).T[:, None, :])
    slopes = np.concatenate([of_rates, -share.T[:, :, None] * eye], axis=2)
    gradient = weight + in_sum + slopes @ duals
    curvature = weight * eye + np.einsum("taj,tbj,j->tab", part, part, duals[:size])
    curvature += np.einsum("ta,tb->tab", in_sum, in_sum)
    solved = np.linalg.solve(curvature, np.dstack([slopes, gradient]))
    # A give of 0 is an equality, as for a URLLC budget; a huge one is no constraint.
    give = np.where(bounded, spare**2 / weight, np.repeat([1e100, 0.0], size))
    coupling = np.einsum("tai,tak->ik", slopes, solved)
    pull = np.linalg.solve(coupling[:, :-1] + np.diag(give), coupling[:, -1])
    step = solved[:, :, -1] - solved[:, :, :-1] @ pull
    return step.T, float((step * gradient).sum())


def _ascend(snr: Floats, needs: Needs, share: Floats, scale: float) -> float:
    """Improve `share` in place and return its sum rate; 0 if it is not strictly feasible."""
    barrier = FIRST_BARRIER
    for _ in range(STEPS):
        weight = barrier * scale / share.size
        if (value := _barrier(snr, needs, share, weight)) == -np.inf:
            return 0.0
        step, promise = _newton_step(snr, needs, share, weight)
        for length in 0.5 ** np.arange(27 if promise > 0.1 * weight else 0):
            moved = share * (1 + length * step)
            moved[needs.urllc] /= moved[needs.urllc].sum(axis=1, keepdims=True)  # undo rounding
            if _barrier(snr, needs, moved, weight) > value + 0.01 * length * promise:
                share[:] = moved
                break
        else:
            if barrier <= LAST_BARRIER:
                break
            barrier *= 0.2
    return _barrier(snr, needs, share, 0.0)
