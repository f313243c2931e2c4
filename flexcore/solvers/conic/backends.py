"""Calling the conic solvers through cvxpy."""

import logging
import warnings
from functools import cache
from typing import Any

import cvxpy as cp

from flexcore.errors import InputError, SolverError

log = logging.getLogger("tdflex")

CLARABEL = {"max_threads": 1, "direct_solve_method": "faer"}
# The options that each solver is tried with, in turn, until it does not break down.
ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "clarabel": [
        CLARABEL,
        {**CLARABEL, "max_step_fraction": 0.9, "static_regularization_constant": 1e-7},
        {**CLARABEL, "equilibrate_enable": False},  # the constraints are scaled already
    ],
    "scs": [{"eps": 1e-6, "max_iters": 50_000}],
    "mosek": [{}],
}


def choose_solver(name: str) -> str:
    """The solver of this name, where auto is MOSEK if that works and otherwise Clarabel."""
    if name == "auto":
        return "mosek" if mosek_works() else "clarabel"
    if name == "mosek" and not mosek_works():
        raise InputError("MOSEK is not installed or has no licence; install the mosek extra, or use clarabel")
    return name


@cache
def mosek_works() -> bool:
    """An installed MOSEK may have no licence, and only a solve shows that."""
    if "MOSEK" not in cp.installed_solvers():
        return False
    x = cp.Variable()
    try:
        cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver="MOSEK")
    except Exception as error:
        log.info("MOSEK is installed but cannot solve: %s", error)
        return False
    return True


def maximise(objective: Any, constraints: list[Any], solver: str, **options: Any) -> bool:
    """Solve, which sets the variables' values, and say whether the constraints can be met."""
    program = cp.Problem(cp.Maximize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about accuracy, which the certificate checks
        _solve_with_retries(program, solver, options)
    if program.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return False
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"{solver} stopped with status {program.status}; try another solver")
    return True


def _solve_with_retries(program: Any, solver: str, options: dict[str, Any]) -> None:
    for attempt in ATTEMPTS[solver]:
        try:
            program.solve(solver=solver.upper(), warm_start=False, **(options | attempt))
        except cp.SolverError:
            continue
        return
    raise SolverError(f"{solver} broke down on this problem; try another solver")
