"""Solves a dispatch as a sequence of linear programs, by Kelley's cutting-plane method and HiGHS's simplex method.

This is the last resort of `solving.solve`, and a large grid can need it. On PGLib's case2312_goc, Clarabel ends with
a numerical error in both of its scalings for some windows of two or more periods, such as that with the load levels
0.8 and 0.784, and only this method finds their dispatch. It also gives the verdict that a window is infeasible or
unbounded.

Each square P_ii x_i^2 / 2 of the cost, and each entry u of a second-order cone |u| <= t, gets a variable

    y >= u^2 / t.

For a square, u = sqrt(P_ii / 2) x_i and t = 1, and y takes the square's place in the cost. A cone becomes
sum(y) <= t. Each of these parabolas is then replaced by tangents

    y >= 2 a u - a^2 t,

and each round adds the tangent at a = u / t wherever the solution lies below its parabola. Tangents to the entries
close in on the optimum in a few dozen rounds, which tangents to a whole cone would not.
"""

from dataclasses import dataclass
from typing import Any

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

from tdflex.agents.operator.solving import Problem, Solution

MOST_ROUNDS = 200  # each about halves the distance to the optimum
FEASIBILITY = 1e-9  # HiGHS's own tolerance
CURVE_ERROR = 4e-9  # by which a y may lie under its parabola; HiGHS would not notice a tangent that cuts off less
ROUNDING = 1e-13  # the share of a large y that it may lie under its parabola besides
# A square's first tangents touch at this root of an hourly cost. They are steep, to keep the first round bounded.
FIRST_TANGENT = 1e4
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": FEASIBILITY,
    "dual_feasibility_tolerance": FEASIBILITY,
}
_STATUSES = {"kOptimal": "solved", "kInfeasible": "infeasible", "kUnbounded": "unbounded"}


@dataclass(frozen=True, eq=False)
class _Parabolas:
    """The constraints y >= u^2 / t, with u = U x + u0 and t = T x + t0: first the cones', and then the squares'.

    For each of the cones' parabolas, `u_rows` has the row of h - A x that is its u, and `t_rows` that of its t.
    """

    U: Any
    u0: np.ndarray
    T: Any
    t0: np.ndarray
    u_rows: np.ndarray
    t_rows: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "_Parabolas":
        A = sp.csr_array(problem.A)
        sizes = [cone.dim for cone in problem.cones]
        first_of_cone = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)
        is_first = first_of_cone == np.arange(len(problem.h))
        u_rows = np.flatnonzero(_in_cone(problem, clarabel.SecondOrderConeT) & ~is_first)
        t_rows = first_of_cone[u_rows]

        diagonal = problem.P.diagonal()
        roots = sp.diags_array(np.sqrt(diagonal / 2)).tocsr()[np.flatnonzero(diagonal)]
        squares = roots.shape[0]
        return cls(
            U=sp.vstack([-A[u_rows], roots], format="csr"),
            u0=np.append(problem.h[u_rows], np.zeros(squares)),
            T=sp.vstack([-A[t_rows], sp.csr_array(roots.shape)], format="csr"),
            t0=np.append(problem.h[t_rows], np.ones(squares)),
            u_rows=u_rows,
            t_rows=t_rows,
        )

    def __len__(self) -> int:
        return len(self.u0)

    def per_parabola(self, for_cones: float, for_squares: float) -> np.ndarray:
        values = np.full(len(self), for_squares)
        values[: len(self.u_rows)] = for_cones
        return values

    def violated(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which parabolas a solution lies below, and for each of them the point a whose tangent cuts it off."""
        u = self.U @ x + self.u0
        t = self.T @ x + self.t0
        a = u / np.maximum(t, FEASIBILITY)
        of_cones = slice(len(self.u_rows))
        a[of_cones] = a[of_cones].clip(-1, 1)  # inside a cone, |u| <= t
        shortfall = 2 * a * u - a**2 * t - y
        which = np.flatnonzero(shortfall > CURVE_ERROR + ROUNDING * y)
        return which, a[which]


def solve_by_cuts(problem: Problem) -> Solution:
    """Solve `problem`. The duals of the entries u of its second-order cones are left at zero."""
    parabolas = _Parabolas.of(problem)
    linear_rows = np.setdiff1d(np.arange(len(problem.h)), parabolas.u_rows)
    highs = _linear_program(problem, parabolas, linear_rows)
    first_points = parabolas.per_parabola(for_cones=1.0, for_squares=FIRST_TANGENT)
    _add_tangents(highs, parabolas, np.arange(len(parabolas)), first_points)
    _add_tangents(highs, parabolas, np.arange(len(parabolas)), -first_points)

    for _ in range(MOST_ROUNDS):
        status = _run(highs)
        if status != "solved":
            return Solution.failed(status)
        found = highs.getSolution()
        x, y = np.split(np.array(found.col_value), [len(problem.q)])
        which, points = parabolas.violated(x, y)
        if not len(which):
            dual = np.zeros(len(problem.h))
            dual[linear_rows] = -np.array(found.row_dual)[: len(linear_rows)]
            return Solution(status, x, dual)
        _add_tangents(highs, parabolas, which, points)
    return Solution.failed("too many rounds")


def _in_cone(problem: Problem, cone_type: type) -> np.ndarray:
    """For each row of h - A x, whether its cone is of this type."""
    is_of_type = [isinstance(cone, cone_type) for cone in problem.cones]
    return np.repeat(is_of_type, [cone.dim for cone in problem.cones])


def _linear_program(problem: Problem, parabolas: _Parabolas, linear_rows: np.ndarray) -> Any:
    """The program in x and y >= 0 with no tangents yet: the linear constraints, and sum(y) <= t for each cone."""
    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)

    cost = np.append(problem.q, parabolas.per_parabola(for_cones=0.0, for_squares=1.0))
    least = np.append(np.full(len(problem.q), -np.inf), np.zeros(len(parabolas)))
    highs.addVars(len(cost), least, np.full(len(cost), np.inf))
    highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    entries = len(parabolas.t_rows)
    positions = (parabolas.t_rows, np.arange(entries))
    sums_of_y = sp.csr_array((np.ones(entries), positions), shape=(len(problem.h), len(parabolas)))
    matrix = sp.hstack([sp.csr_array(problem.A), sums_of_y], format="csr")
    lower = np.where(_in_cone(problem, clarabel.ZeroConeT), problem.h, -np.inf)
    _add_constraints(highs, matrix[linear_rows], lower[linear_rows], problem.h[linear_rows])
    return highs


def _add_tangents(highs: Any, parabolas: _Parabolas, which: np.ndarray, a: np.ndarray) -> None:
    """Add 2 a u - a^2 t - y <= 0 for `which` parabolas."""
    if not len(which):
        return
    by_x = sp.diags_array(2 * a) @ parabolas.U[which] - sp.diags_array(a**2) @ parabolas.T[which]
    by_y = -sp.eye_array(len(parabolas), format="csr")[which]
    upper = a**2 * parabolas.t0[which] - 2 * a * parabolas.u0[which]
    _add_constraints(highs, sp.hstack([by_x, by_y]), np.full(len(a), -np.inf), upper)


def _add_constraints(highs: Any, matrix: Any, lower: np.ndarray, upper: np.ndarray) -> None:
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    highs.addRows(len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)


def _run(highs: Any) -> str:
    """Solve from the last basis and then, unless that finds the optimum, afresh with presolve on and off."""
    for presolve in ("choose", "on", "off"):
        highs.setOptionValue("presolve", presolve)
        highs.run()
        status = highs.getModelStatus().name
        if status == "kOptimal" or (presolve == "on" and status == "kInfeasible"):
            break
        highs.clearSolver()
    return _STATUSES.get(status, status.removeprefix("k"))
