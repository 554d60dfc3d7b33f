"""The `p5` power rule: the paper's problem P5, for one cluster on its n tones.

With the members sorted by rising gain, powers P_j from one shared budget of 1, and
Z_j = P_j + ... + P_k:

    maximise    the sum over j >= 2 of log((1 + gain_j Z_j) / (1 + gain_{j-1} Z_j))
    subject to  Z_{j+1} <= delta_j Z_j - rho_j,  Z_1 = 1,  P_1 >= ... >= P_k >= 0,  Z_{k+1} = 0

where delta_j = 2^(-target_j / (n W)) and rho_j = (1 - delta_j) / gain_j.

Each term rises with its Z_j, and each constraint caps one Z_j by a rising function of the others.
So one feasible point is largest in every Z_j at once, and it is the optimum. It is found by
maximising the sum of the Z_j; the printed objective is too flat for a solver at high SNR.
"""

import functools

import cvxpy as cp
import numpy as np

from nomagym.arrays import Floats
from nomagym.model.power.problem import ClusterProblem
from nomagym.model.power.solving import LOCK, solve_linear


def shares(problem: ClusterProblem) -> Floats:
    """Return the budget share of each member on each tone.

    The shared budget is the smallest member's. Where P5 is infeasible its rate constraints are
    dropped, and what is left is best served by equal powers.
    """
    size, tones = problem.snr.shape
    of_own_budget = problem.budget_mw.min() / problem.budget_mw
    gain = problem.snr.mean(axis=1) / tones * of_own_budget
    order = np.argsort(gain, kind="stable")
    nats = np.log(2) * problem.target_bps[order] / (tones * problem.tone_hz)
    with np.errstate(all="ignore"):
        rho = np.where(nats > 0, -np.expm1(-nats) / gain[order], 0.0)
    power = np.full(size, 1 / size)
    if size > 1 and (rho <= 1).all():
        with LOCK:
            program, z = _program(size)
            program.param_dict["delta"].value, program.param_dict["rho"].value = np.exp(-nats), rho
            if solve_linear(program, "p5", may_be_infeasible=True):
                power[order] = np.clip(-np.diff(z.value), 0, 1)
    return np.repeat((power * of_own_budget)[:, None] / tones, tones, axis=1)


@functools.cache
def _program(size: int) -> tuple[cp.Problem, cp.Variable]:
    z = cp.Variable(size + 1, nonneg=True)
    delta, rho = cp.Parameter(size, name="delta"), cp.Parameter(size, name="rho")
    power = z[:-1] - z[1:]
    rates = z[1:] <= cp.multiply(delta, z[:-1]) - rho
    constraints = [rates, z[0] == 1, z[size] == 0, power[:-1] >= power[1:]]
    return cp.Problem(cp.Maximize(cp.sum(z)), constraints), z
