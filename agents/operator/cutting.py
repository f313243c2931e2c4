"""A convex problem by HiGHS's simplex method, with tangents in place of its squares and cones.

Each square in the cost, and each entry u of a cone |u| <= t, gets a variable y >= u^2 / t, where t is 1 for a square
and a cone's y add up to no more than t. Tangents to these parabolas close in on the optimum in a few dozen rounds,
which tangents to a whole cone would not.
"""

from typing import Any

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

MOST_ROUNDS = 200  # each about halves the distance to the optimum
FEASIBILITY = 1e-9  # HiGHS's own tolerance
CURVE_ERROR = 4e-9  # by which a y may lie under its parabola; HiGHS would not notice a tangent that cuts off less
STEEPEST = (
    1e4  # the root of a generator's hourly cost at which its first tangents touch, to keep the first round bounded
)
_VERDICTS = {"kOptimal": "solved", "kInfeasible": "infeasible", "kUnbounded": "unbounded"}


def solve_by_cuts(
    diagonal: np.ndarray, q: np.ndarray, A: Any, h: np.ndarray, cones: list[Any]
) -> tuple[str, np.ndarray, np.ndarray]:
    """Minimise diagonal'x^2 / 2 + q'x with h - A x in `cones`: a status, x, and the duals of the linear rows."""
    sizes, A, count = [cone.dim for cone in cones], sp.csr_array(A), len(q)
    equal = np.repeat([isinstance(cone, clarabel.ZeroConeT) for cone in cones], sizes)
    curved = np.repeat([isinstance(cone, clarabel.SecondOrderConeT) for cone in cones], sizes)
    head = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)
    entries, squared = np.flatnonzero(curved & (head != np.arange(len(h)))), np.flatnonzero(diagonal)
    terms = len(entries) + len(squared)
    roots = sp.diags_array(np.sqrt(diagonal / 2)).tocsr()[squared]
    u, u_0 = sp.vstack([-A[entries], roots], format="csr"), np.append(h[entries], np.zeros(len(squared)))
    t = sp.vstack([-A[head[entries]], sp.csr_array(roots.shape)], format="csr")
    t_0, y = np.append(h[head[entries]], np.ones(len(squared))), sp.eye_array(terms, format="csr")

    highs = highspy.Highs()
    options: dict[str, Any] = {"output_flag": False, "solver": "simplex", "small_matrix_value": 1e-12}
    for name, value in (
        options | {f"{side}_feasibility_tolerance": FEASIBILITY for side in ("primal", "dual")}
    ).items():
        highs.setOptionValue(name, value)
    cost = np.concatenate([q, np.zeros(len(entries)), np.ones(len(squared))])
    highs.addVars(len(cost), np.append(np.full(count, -np.inf), np.zeros(terms)), np.full(len(cost), np.inf))
    highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def add(rows: Any, lower: np.ndarray, upper: np.ndarray) -> None:
        rows = sp.csr_array(rows)
        rows.eliminate_zeros()
        highs.addRows(len(upper), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def add_tangents(which: np.ndarray, at: np.ndarray) -> None:
        """y >= 2 a u - a^2 t"""
        if len(which):
            rows = sp.diags_array(2 * at) @ u[which] - sp.diags_array(at**2) @ t[which]
            add(sp.hstack([rows, -y[which]]), np.full(len(at), -np.inf), at**2 * t_0[which] - 2 * at * u_0[which])

    kept = np.setdiff1d(np.arange(len(h)), entries)
    sums = sp.csr_array((np.ones(len(entries)), (head[entries], np.arange(len(entries)))), shape=(len(h), terms))
    add(sp.hstack([A, sums], format="csr")[kept], np.where(equal, h, -np.inf)[kept], h[kept])
    steepest = np.append(np.ones(len(entries)), np.full(len(squared), STEEPEST))
    for side in (1, -1):
        add_tangents(np.arange(terms), side * steepest)
    for _ in range(MOST_ROUNDS):
        if (status := _run(highs)) != "solved":
            return status, q[:0], q[:0]
        solution = highs.getSolution()
        x, under = np.split(np.array(solution.col_value), [count])
        u_now, t_now = u @ x + u_0, t @ x + t_0
        at = u_now / np.maximum(t_now, FEASIBILITY)
        at[: len(entries)] = at[: len(entries)].clip(-1, 1)
        open_terms = np.flatnonzero(2 * at * u_now - at**2 * t_now - under > CURVE_ERROR + 1e-13 * under)
        if not len(open_terms):
            dual = np.zeros(len(h))
            dual[kept] = -np.array(solution.row_dual)[: len(kept)]
            return status, x, dual
        add_tangents(open_terms, at[open_terms])
    return "too many rounds", q[:0], q[:0]


def _run(highs: Any) -> str:
    """From the last basis and then, unless that finds the optimum, afresh with presolve on and off."""
    for presolve in ("choose", "on", "off"):
        highs.setOptionValue("presolve", presolve)
        highs.run()
        status = highs.getModelStatus().name
        if status == "kOptimal" or (presolve == "on" and status == "kInfeasible"):
            break
        highs.clearSolver()
    return _VERDICTS.get(status, status.removeprefix("k"))
