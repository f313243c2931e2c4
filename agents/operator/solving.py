"""Solves a dispatch: by Clarabel as it stands, then by Clarabel in other units, and last by HiGHS."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np

from flexcore.offers.cones import minimise, solved

# MW in a unit of the variables, for each try. Which one suits a grid cannot be told beforehand, and every window
# starts again from the first, so that a resumed run has the same digits.
UNITS_MW = (1.0, 100.0)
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
class Solution:
    """The outcome of solving a `Problem`. Its arrays are empty unless the status is "solved".

    Attributes
    ----------
    status : str
        "solved", "infeasible", "unbounded", or what each solver reported.
    x : array
    dual : array
        By how much the cost falls as each entry of h rises.
    """

    status: str
    x: np.ndarray
    dual: np.ndarray

    @classmethod
    def failed(cls, status: str) -> "Solution":
        return cls(status, np.zeros(0), np.zeros(0))


def solve(problem: Problem) -> Solution:
    """The first accurate solution that a solver finds or, failing that, an inaccurate one of Clarabel's."""
    statuses = []
    inaccurate = []
    for unit_mw in UNITS_MW:
        scaled = minimise(problem.P * unit_mw**2, problem.q * unit_mw, problem.A, problem.h / unit_mw, problem.cones)
        statuses.append(str(scaled.status))
        if not solved(scaled):
            continue
        solution = Solution("solved", np.array(scaled.x) * unit_mw, np.array(scaled.z) / unit_mw)
        if _is_accurate(problem, solution, slack=np.array(scaled.s) * unit_mw):
            return solution
        inaccurate.append(solution)

    from tdflex.agents.operator.cutting import solve_by_cuts  # most runs never need HiGHS

    by_cuts = solve_by_cuts(problem)
    if by_cuts.status == "solved":
        return by_cuts
    if inaccurate:  # within Clarabel's relative tolerance of 1e-6, as on a problem that is only just feasible
        return inaccurate[0]
    if by_cuts.status in ("infeasible", "unbounded"):
        return by_cuts
    return Solution.failed(", ".join([*statuses, by_cuts.status]))


def _is_accurate(problem: Problem, solution: Solution, slack: np.ndarray) -> bool:
    """Whether the constraints hold to `MISMATCH_MW`, and the cost is right to `COST_ERROR`.

    With the mismatch m = A x + slack - h, the cost's error is taken to be |x'Px + q'x + h'dual| + |dual'm|: the
    duality gap, and the worth of the mismatch at its prices.
    """
    x = solution.x
    dual = solution.dual
    mismatch = problem.A @ x + slack - problem.h
    first = 0
    for cone in problem.cones:
        if isinstance(cone, clarabel.NonnegativeConeT):
            # A limit that is far away may be missed by the slack alone, which does no harm.
            limits = slice(first, first + cone.dim)
            mismatch[limits] = np.maximum(mismatch[limits] - slack[limits], 0)
        first += cone.dim

    quadratic = x @ (problem.P @ x)
    duality_gap = abs(quadratic + problem.q @ x + problem.h @ dual)
    cost_error = duality_gap + abs(dual @ mismatch)
    cost_size = max(quadratic / 2 + abs(problem.q) @ abs(x), 1)
    return bool(abs(mismatch).max(initial=0) <= MISMATCH_MW and cost_error <= COST_ERROR * cost_size)
