"""Convex sets as conic constraints, and the Clarabel call that optimises over them."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import SolverError

UNREFINED_FROM = 200  # variables. Iterative refinement then takes a third of the time, and is seldom needed
STALLED = ("InsufficientProgress", "NumericalError", "MaxIterations")
# What is tried after a stall, in turn: the longest step as a share of the way to the cone's boundary, and whether the
# matrix is equilibrated. Shorter steps get past a stall, to the same tolerance.
RETRIES = ((0.8, True), (0.8, False), (0.5, True))


@dataclass(frozen=True, eq=False)
class ConicSet:
    """The trajectories p0 = G z + g for which h - A z lies in a product of cones.

    Attributes
    ----------
    G : (T, dim) matrix
    g : (T,) array
        Both are in MW.
    A : (m, dim) matrix
    h : (m,) array
    linear : int
        So many first entries of h - A z are non-negative.
    balls : tuple of int, optional
        The sizes of the second-order cones {(t, x): |x| <= t} that follow. By default all that is left is one cone.
    cost : (dim,) array, optional
        cost z is what a point costs beside its energy, divided by a period's length in hours. So it adds to the sum
        over the periods of price times MW.
    """

    G: Any
    g: np.ndarray
    A: Any
    h: np.ndarray
    linear: int
    balls: tuple[int, ...] | None = None
    cost: np.ndarray | None = None

    @property
    def cones(self) -> list[Any]:
        """The cones, as Clarabel takes them."""
        sizes = self.balls
        if sizes is None:
            sizes = (len(self.h) - self.linear,)
        second_order = [clarabel.SecondOrderConeT(size) for size in sizes if size]
        return [clarabel.NonnegativeConeT(self.linear), *second_order]

    @property
    def own_cost(self) -> np.ndarray:
        """`cost`, or zeros if there is none."""
        if self.cost is None:
            return np.zeros(self.G.shape[1])
        return self.cost

    def cheapest(self, prices: np.ndarray) -> np.ndarray:
        """The z (dim,) that minimises prices (G z + g) + cost z over the set, for `prices` (T,) per MWh."""
        objective = self.G.T @ prices + self.own_cost
        if not len(objective):
            return objective
        size = max(np.abs(objective).max(), 1e-300)
        solution = minimise(np.zeros(len(objective)), objective / size, self.A, self.h, self.cones)
        if not solved(solution):
            raise SolverError(f"the cheapest point of an offer was not found ({solution.status})")
        return np.array(solution.x)


def minimise(P: Any, q: np.ndarray, A: Any, h: np.ndarray, cones: list[Any], tolerance: float = 1e-9) -> Any:
    """Solve with Clarabel: minimise z' P z / 2 + q' z, subject to h - A z in `cones`.

    Parameters
    ----------
    P : (n, n) matrix, or its diagonal (n,)
    q : (n,) array
    A : (m, n) matrix
    h : (m,) array
    cones : list
        Clarabel's cones, whose sizes add up to m.
    tolerance : float
        For feasibility and for the duality gap.

    Returns
    -------
    Clarabel's solution. Ask `solved` before using it.
    """
    settings = _settings(tolerance)
    program = (_upper_triangle(P), q, sp.csc_matrix(A), h, cones)

    if A.shape[1] >= UNREFINED_FROM:
        settings.iterative_refinement_enable = False
        solution = clarabel.DefaultSolver(*program, settings).solve()
        if str(solution.status) == "Solved":
            return solution
        settings.iterative_refinement_enable = True

    solution = clarabel.DefaultSolver(*program, settings).solve()
    for step_fraction, equilibrate in RETRIES:
        if str(solution.status) not in STALLED:
            break
        settings.max_step_fraction = step_fraction
        settings.equilibrate_enable = equilibrate
        solution = clarabel.DefaultSolver(*program, settings).solve()
    return solution


def solved(solution: Any) -> bool:
    """Whether Clarabel reached its tolerance, or at least 1e-6."""
    return str(solution.status) in ("Solved", "AlmostSolved")


def _settings(tolerance: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1  # the same digits in every run
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-6
    return settings


def _upper_triangle(P: Any) -> sp.csc_matrix:
    if not (isinstance(P, np.ndarray) and P.ndim == 1):
        return sp.csc_matrix(sp.triu(P))
    # A diagonal is written straight into compressed columns: scipy's conversions take longer than a small solve.
    nonzero = P != 0
    column_starts = np.append(0, np.cumsum(nonzero))
    return sp.csc_matrix((P[nonzero], np.flatnonzero(P), column_starts), shape=(len(P), len(P)))
