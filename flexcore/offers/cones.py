"""Convex sets as conic constraints, and the Clarabel call that optimises over them."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class ConicSet:
    """Trajectories G z + g, where h - A z is `linear` non-negative entries and then one second-order cone."""

    G: Any
    g: np.ndarray
    A: Any
    h: np.ndarray
    linear: int

    @property
    def cones(self) -> list[Any]:
        ball = len(self.h) - self.linear
        return [clarabel.NonnegativeConeT(self.linear), *([clarabel.SecondOrderConeT(ball)] if ball else [])]


def minimise(P: Any, q: np.ndarray, A: Any, h: np.ndarray, cones: list[Any], tolerance: float = 1e-9) -> Any:
    """Clarabel's solution of: minimise z'Pz / 2 + q'z, with h - A z in `cones`."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1  # the same digits in every run
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-6
    return clarabel.DefaultSolver(sp.csc_matrix(sp.triu(P)), q, sp.csc_matrix(A), h, cones, settings).solve()


def solved(solution: Any) -> bool:
    return str(solution.status) in ("Solved", "AlmostSolved")
