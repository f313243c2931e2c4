"""Solves a dispatch: Clarabel on the problem as it stands, then rescaled, and HiGHS behind them."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np

from flexcore.offers.cones import minimise, solved

# MW in a unit of the variables, for each try. Which one suits a grid cannot be told beforehand, and every window
# starts again from the first, so that a resumed run has the same digits.
UNITS_MW = 1.0, 100.0
# Clarabel's own tests are relative to the largest number in the problem, which a short line can make huge.
MISMATCH_MW = 1e-5  # the most by which a balance or a limit may be missed
COST_ERROR = 1e-7  # of the cost: what the duality gap and the mismatches at their prices may add up to


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise x'Px / 2 + q'x for a diagonal P, with h - A x in Clarabel's `cones`."""

    P: Any
    q: np.ndarray
    A: Any
    h: np.ndarray
    cones: list[Any]


@dataclass(frozen=True, eq=False)
class Answer:
    """`dual` is by how much the cost falls as each entry of h rises. Both are empty unless the status is `solved`."""

    status: str
    x: np.ndarray
    dual: np.ndarray

    @classmethod
    def none(cls, status: str) -> "Answer":
        return cls(status, np.zeros(0), np.zeros(0))


def solve(problem: Problem) -> Answer:
    """The status is solved, infeasible, unbounded, or what the solvers said."""
    said, rough = [], []
    for unit_mw in UNITS_MW:
        found = minimise(problem.P * unit_mw**2, problem.q * unit_mw, problem.A, problem.h / unit_mw, problem.cones)
        said.append(str(found.status))
        if solved(found):
            rough.append(Answer("solved", np.array(found.x) * unit_mw, np.array(found.z) / unit_mw))
            if _is_accurate(problem, rough[-1], np.array(found.s) * unit_mw):
                return rough[-1]
    from tdflex.agents.operator.cutting import solve_by_cuts  # most runs never need HiGHS

    status, x, dual = solve_by_cuts(problem.P.diagonal(), problem.q, problem.A, problem.h, problem.cones)
    if status == "solved":
        return Answer(status, x, dual)
    if rough:  # within Clarabel's relative tolerance of 1e-6, as on a problem that is only just feasible
        return rough[0]
    return Answer.none(status if status in ("infeasible", "unbounded") else ", ".join([*said, status]))


def _is_accurate(problem: Problem, answer: Answer, slack: np.ndarray) -> bool:
    x, dual = answer.x, answer.dual
    mismatch = problem.A @ x + slack - problem.h
    # A limit that is far away may be missed by the slack alone, which does no harm.
    first = np.cumsum([0, *(cone.dim for cone in problem.cones)])
    for cone, start in zip(problem.cones, first.tolist(), strict=False):
        if isinstance(cone, clarabel.NonnegativeConeT):
            rows = slice(start, start + cone.dim)
            mismatch[rows] = np.maximum(mismatch[rows] - slack[rows], 0)
    squares = x @ (problem.P @ x)
    gap = abs(squares + problem.q @ x + problem.h @ dual) + abs(dual @ mismatch)
    size = max(squares / 2 + abs(problem.q) @ abs(x), 1)
    return bool(abs(mismatch).max(initial=0) <= MISMATCH_MW and gap <= COST_ERROR * size)
