"""Running cvxpy so that a failure is never taken for an answer."""

import threading

import cvxpy as cp

from nomagym.errors import SolverError

LOCK = threading.Lock()  # the rules keep their programs compiled, and share them between threads
_OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}


def solve_linear(program: cp.Problem, rule: str, may_be_infeasible: bool = False) -> bool:
    """Solve a linear program by simplex, and return whether it is feasible."""
    try:
        program.solve(cp.HIGHS, warm_start=False, **_OPTIONS)
    except cp.SolverError as error:
        raise SolverError(f"the {rule} power rule's solver failed: {error}") from None
    if program.status != cp.OPTIMAL and not (may_be_infeasible and program.status == cp.INFEASIBLE):
        raise SolverError(f"the {rule} power rule's solver ended as {program.status!r}")
    return program.status == cp.OPTIMAL
