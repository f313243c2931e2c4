"""Convex sets as conic constraints, and the Clarabel call that optimises over them."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import SolverError

UNREFINED_FROM = 200  # variables. Refining each step then takes a third of the time, and is seldom needed


@dataclass(frozen=True, eq=False)
class ConicSet:
    """Trajectories G z + g, where h - A z is `linear` non-negative entries and then second-order cones.

    `balls` are the cones' sizes; by default, all that is left is one. `cost` times z is what a point costs beside its
    energy, in the units of a price times MW: for each hour that a period lasts.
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
        balls = [len(self.h) - self.linear] if self.balls is None else self.balls
        return [clarabel.NonnegativeConeT(self.linear), *(clarabel.SecondOrderConeT(size) for size in balls if size)]

    @property
    def own_cost(self) -> np.ndarray:
        return np.zeros(self.G.shape[1]) if self.cost is None else self.cost

    def cheapest(self, prices: np.ndarray) -> np.ndarray:
        """The z whose energy at these prices (T,), with its own cost, comes to the least."""
        q = self.G.T @ prices + self.own_cost
        if not len(q):
            return q
        solution = minimise(0 * q, q / max(np.abs(q).max(), 1e-300), self.A, self.h, self.cones)
        if not solved(solution):
            raise SolverError(f"the cheapest point of an offer was not found ({solution.status})")
        return np.array(solution.x)


def minimise(P: Any, q: np.ndarray, A: Any, h: np.ndarray, cones: list[Any], tolerance: float = 1e-9) -> Any:
    """Clarabel's solution of: minimise z'Pz / 2 + q'z, with h - A z in `cones`. P may be its diagonal."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1  # the same digits in every run
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-6
    if isinstance(P, np.ndarray) and P.ndim == 1:
        upper = sp.csc_matrix((P[P != 0], np.flatnonzero(P), np.append(0, np.cumsum(P != 0))), shape=(len(P), len(P)))
    else:
        upper = sp.csc_matrix(sp.triu(P))
    given = upper, q, sp.csc_matrix(A), h, cones
    if A.shape[1] >= UNREFINED_FROM:
        settings.iterative_refinement_enable = False
        if str((solution := clarabel.DefaultSolver(*given, settings).solve()).status) == "Solved":
            return solution
        settings.iterative_refinement_enable = True
    solution = clarabel.DefaultSolver(*given, settings).solve()
    for step, balanced in (
        (0.8, True),
        (0.8, False),
        (0.5, True),
    ):  # shorter steps get past a stall, to the same tolerance
        if str(solution.status) in ("InsufficientProgress", "NumericalError", "MaxIterations"):
            settings.max_step_fraction, settings.equilibrate_enable = step, balanced
            solution = clarabel.DefaultSolver(*given, settings).solve()
    return solution


def solved(solution: Any) -> bool:
    return str(solution.status) in ("Solved", "AlmostSolved")
