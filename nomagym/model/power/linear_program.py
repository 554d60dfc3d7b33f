"""The `cvxpy` power rule: the program of `convex`, given to a general solver as its reference.

SNRs span 25 orders of magnitude, more than a solver's tolerances can. So the variables are the
constraints' slacks, s_j = x_j - g_j (1 + x_{j+1} + ... + x_k) >= 0, each scaled to at most 1. A
member that only just meets its target then has a slack of exactly zero, however weak it is.
"""

import functools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg

from nomagym.arrays import Bools, Floats
from nomagym.model.power.convex import by_preference, coefficients, spread_evenly
from nomagym.model.power.problem import ClusterProblem
from nomagym.model.power.solving import LOCK, solve_linear


class _Region(NamedTuple):
    """The feasible points of one admitted set: x = least + growth @ s, with usage @ s <= spare."""

    least: Floats
    growth: Floats
    usage: Floats
    spare: Floats


def shares(problem: ClusterProblem) -> Floats:
    """Return the budget share of each member on each tone."""
    urllc = problem.urllc
    cap, g = coefficients(problem.snr, problem.safe_target, problem.margin)
    regions = (_region(cap, np.where(s, g, 0), urllc) for s in by_preference(urllc, g <= cap))
    with LOCK:
        x = _optimum(next(region for region in regions if (region.spare >= 0).all()), cap)
    return spread_evenly(x, cap, problem.snr.shape[1])


def _region(cap: Floats, g: Floats, urllc: Bools) -> _Region:
    hears = np.triu(np.ones((len(g), len(g))), 1) * g[:, None]
    free = np.eye(len(g)) - np.where(urllc[:, None], 0, hears)  # URLLC powers are fixed
    inverse = scipy.linalg.solve_triangular(free, np.eye(len(g)), unit_diagonal=True)
    least, growth = inverse @ np.where(urllc, cap, g), inverse * ~urllc
    usage = np.where(urllc[:, None], hears @ growth, growth)
    return _Region(least, growth, usage, cap - np.where(urllc, g + hears @ least, least))


def _optimum(region: _Region, cap: Floats) -> Floats:
    """Maximise the sum; then x_1, x_2, ... in turn, each over the optimal face so far."""
    with np.errstate(all="ignore"):
        scale = np.where(region.usage > 0, region.spare[:, None] / region.usage, np.inf).min(axis=0)
        scale[np.isinf(scale)] = 0
        rows = np.nan_to_num(region.usage * scale / region.spare[:, None])
    growth, size = region.growth * scale, len(scale)
    program, slack, limits = _program(size)
    matrix, bounds = np.vstack([rows, np.zeros((size + 1, size))]), np.zeros(2 * size + 1)
    bounds[:size], free, s = 1, scale > 0, np.zeros(size)
    for stage, aim in enumerate([growth.sum(axis=0), *growth]):
        if not (aim * free).any():
            continue
        aim = aim * free / (aim * free).max()
        for name, value in {"aim": aim, "matrix": matrix, "bounds": bounds, "free": free}.items():
            program.param_dict[name].value = value * 1.0
        solve_linear(program, "cvxpy")
        s = np.clip(slack.value, 0, 1)
        if np.allclose(region.least + growth @ s, cap, rtol=1e-12, atol=0):
            break
        # A slack whose reduced cost is negative is zero all over the optimal face.
        gain, cost = aim, limits.dual_value @ matrix
        free &= (gain - cost > -1e-7 * (gain + limits.dual_value @ abs(matrix))) | (s > 0)
        matrix[size + stage], bounds[size + stage] = -aim, 1e-13 - aim @ s
    return region.least + growth @ s


@functools.cache
def _program(size: int) -> tuple[cp.Problem, cp.Variable, cp.Constraint]:
    slack = cp.Variable(size, nonneg=True)
    aim, free = cp.Parameter(size, name="aim"), cp.Parameter(size, name="free")
    matrix = cp.Parameter((2 * size + 1, size), name="matrix")
    limits = matrix @ slack <= cp.Parameter(2 * size + 1, name="bounds")
    return cp.Problem(cp.Maximize(aim @ slack), [limits, slack <= 2 * free]), slack, limits
