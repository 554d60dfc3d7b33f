"""The ascent of `nomagym.model.power.per_tone`, compiled: a baseline asks for thousands a cell."""

import math

import numpy as np

from nomagym.arrays import Bools, Floats
from nomagym.engine.simd.jit import allocating, kernel
from nomagym.engine.trials import allow_interrupt
from nomagym.model.power import per_tone
from nomagym.model.power.per_tone import FIRST_BARRIER, LAST_BARRIER, STEPS, Needs
from nomagym.model.power.problem import ClusterProblem


def shares(problem: ClusterProblem) -> Floats:
    """Return the budget share of each member on each tone."""
    return per_tone.shares(problem, _ascend)


@kernel
def _rates(snr: Floats, share: Floats, margin: Floats, rates: Floats) -> float:
    """Set each member's rate in nats under its margin, and return the sum rate without any."""
    size, tones = snr.shape
    total = 0.0
    for j in range(size):
        rates[j] = 0.0
    for s in range(tones):
        later = 0.0
        for j in range(size - 1, -1, -1):
            rates[j] += math.log1p(share[j, s] * snr[j, s] / ((1.0 + later) * margin[j]))
            later += share[j, s] * snr[j, s]
        total += math.log1p(later)
    return total


@kernel
def _barrier(snr: Floats, needs: Needs, share: Floats, weight: float, slack: Floats) -> float:
    """Return the barrier objective, or -inf outside. `slack` gets the rates', then the budgets'."""
    size, tones = snr.shape
    floor, margin, urllc = needs
    rate, logs = _rates(snr, share, margin, slack), 0.0
    for j in range(size):
        slack[j] -= floor[j]
        slack[size + j] = 1.0
        for s in range(tones):
            slack[size + j] -= share[j, s]
            logs += math.log(share[j, s])
        if (floor[j] > 0 and slack[j] <= 0) or (not urllc[j] and slack[size + j] <= 0):
            return -math.inf
        logs += math.log(slack[j]) if floor[j] > 0 else 0.0
        logs += 0.0 if urllc[j] else math.log(slack[size + j])
    return rate + weight * logs


@kernel
def _solve_in_place(matrix: Floats, columns: Floats) -> None:
    """Replace `columns` by the solution, for a small positive definite `matrix`."""
    size = len(matrix)
    for pivot in range(size):
        for row in range(size):
            if row != pivot:
                factor = matrix[row, pivot] / matrix[pivot, pivot]
                for i in range(pivot, size):
                    matrix[row, i] -= factor * matrix[pivot, i]
                for i in range(columns.shape[1]):
                    columns[row, i] -= factor * columns[pivot, i]
    for row in range(size):
        for i in range(columns.shape[1]):
            columns[row, i] /= matrix[row, row]


@kernel
def _tone_terms(
    snr: Floats,
    share: Floats,
    margin: Floats,
    duals: Floats,
    weight: float,
    curvature: Floats,
    slopes: Floats,
) -> None:
    """On one tone, for relative changes of the shares: set the curvature, and in the columns of
    `slopes` the gradients of each rate's slack, each budget's slack and the whole objective."""
    size, heard = len(snr), 1.0
    for a in range(size):
        for b in range(size):
            curvature[a, b] = weight * (a == b)
            slopes[a, b], slopes[a, size + b] = 0.0, -share[a] * (a == b)
    for j in range(size - 1, -1, -1):
        own = share[j] * snr[j] / margin[j]
        for a in range(j, size):
            part = (own if a == j else share[a] * snr[a]) / (heard + own)
            slopes[a, j] = part if a == j else -part * own / heard
            for b in range(j, size):
                other = (own if b == j else share[b] * snr[b]) / (heard + own)
                curvature[a, b] += duals[j] * part * other
        heard += share[j] * snr[j]
    for a in range(size):  # the objective, log(1 + Z_1)
        slopes[a, -1] = weight + share[a] * snr[a] / heard
        for b in range(size):
            curvature[a, b] += share[a] * snr[a] / heard * share[b] * snr[b] / heard
        for i in range(2 * size):
            slopes[a, -1] += duals[i] * slopes[a, i]


@allocating
def _newton_step(
    snr: Floats, needs: Needs, share: Floats, weight: float, slack: Floats
) -> tuple[Floats, float]:
    """Return the relative change of each share, and the gain that it promises.

    Tones are coupled only by the 2k constraints, so the cost is linear in the tones.
    """
    size, tones = snr.shape
    (floor, margin, urllc), count = needs, 2 * size
    duals, coupling, pull = np.zeros(count), np.zeros((count, count)), np.zeros((count, 1))
    for i in range(count):
        if floor[i] > 0 if i < size else not urllc[i - size]:
            duals[i], coupling[i, i] = weight / slack[i], slack[i] ** 2 / weight
        elif i < size:
            coupling[i, i] = 1e100  # no constraint; a zero, as for a URLLC budget, is an equality
    slopes, solved = np.empty((tones, size, count + 1)), np.empty((tones, size, count + 1))
    curvature = np.empty((size, size))
    for s in range(tones):
        _tone_terms(snr[:, s], share[:, s], margin, duals, weight, curvature, slopes[s])
        _tone_terms(snr[:, s], share[:, s], margin, duals, weight, curvature, solved[s])
        _solve_in_place(curvature, solved[s])
        for a in range(size):
            for i in range(count):
                pull[i, 0] += slopes[s, a, i] * solved[s, a, count]
                for other in range(count):
                    coupling[i, other] += slopes[s, a, i] * solved[s, a, other]
    _solve_in_place(coupling, pull)
    step, promise = np.empty((size, tones)), 0.0
    for s in range(tones):
        for a in range(size):
            step[a, s] = solved[s, a, count]
            for i in range(count):
                step[a, s] -= solved[s, a, i] * pull[i, 0]
            promise += step[a, s] * slopes[s, a, count]
    return step, promise


@kernel
def _move(share: Floats, step: Floats, length: float, urllc: Bools, moved: Floats) -> None:
    for j in range(len(share)):
        total = 0.0
        for s in range(share.shape[1]):
            moved[j, s] = share[j, s] * (1.0 + length * step[j, s])
            total += moved[j, s]
        for s in range(share.shape[1] if urllc[j] else 0):
            moved[j, s] /= total  # undo the rounding


@allocating
def _ascend(snr: Floats, needs: Needs, share: Floats, scale: float) -> float:
    """Improve `share` in place and return its sum rate; 0 if it is not strictly feasible."""
    slack, moved = np.zeros(2 * len(snr)), np.empty_like(share)
    barrier, urllc = FIRST_BARRIER, needs.urllc
    for _ in range(STEPS):
        allow_interrupt()
        weight = barrier * scale / share.size
        value = _barrier(snr, needs, share, weight, slack)
        if value == -math.inf:
            return 0.0
        step, promise = _newton_step(snr, needs, share, weight, slack)
        length, improved = 1.0, False
        while promise > 0.1 * weight and length > 1e-8 and not improved:
            _move(share, step, length, urllc, moved)  # a share below zero gives NaN, and fails
            improved = _barrier(snr, needs, moved, weight, slack) > value + 0.01 * length * promise
            length *= 0.5
        if improved:
            _move(moved, step, 0.0, urllc, share)
        elif barrier <= LAST_BARRIER:
            break
        else:
            barrier *= 0.2
    return _barrier(snr, needs, share, 0.0, slack)
