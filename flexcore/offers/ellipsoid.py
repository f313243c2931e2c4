"""The paper's shape of offer."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from flexcore.offers.cones import ConicSet
from flexcore.offers.regions import NormBall
from flexcore.problems.uncertainty import sample_ball, unit


@dataclass(frozen=True, eq=False)
class Ellipsoid(NormBall):
    """p0 = E xi + e with |xi| <= 1."""

    shape: ClassVar[str] = "ellipsoid"
    policies: ClassVar[tuple[str, ...]] = ("affine", "quadratic")
    dual_norm: ClassVar[int] = 2
    rotation_invariant: ClassVar[bool] = True

    @staticmethod
    def coordinate_groups(dim: int) -> np.ndarray:
        return np.zeros(dim, dtype=int)

    @staticmethod
    def free_entries(axes: np.ndarray) -> np.ndarray:
        return np.ones((len(axes), len(axes)), dtype=bool)

    @staticmethod
    def shape_matrix(matrix: np.ndarray) -> np.ndarray:
        return (matrix + matrix.T) / 2

    @classmethod
    def single_point(cls, p0_mw: np.ndarray) -> "Ellipsoid":
        """The ellipsoid with E = 0, which is how files and messages carry one trajectory."""
        T = len(p0_mw)
        return cls(np.zeros((T, T)), p0_mw)

    def support(self, directions: np.ndarray) -> np.ndarray:
        return row_norms(directions)

    def extreme(self, directions: np.ndarray) -> np.ndarray:
        return unit(directions)

    def sample(self, rng: np.random.Generator, count: int, boundary: bool) -> np.ndarray:
        return sample_ball(rng, (count, self.T), boundary)

    def conic(self) -> ConicSet:
        """One second-order cone, which holds h - A xi = (1, -xi)."""
        A = sp.vstack([sp.csr_array((1, self.T)), sp.eye_array(self.T)])
        h = np.append(1.0, np.zeros(self.T))
        return ConicSet(self.G, self.e, A, h, linear=0)

    def nearest(self, p0: np.ndarray) -> np.ndarray:
        """Minimise |E xi + e - p0| subject to |xi| <= 1.

        With E = V diag(s) V', the optimum is xi = V [s V'(p0 - e) / (s^2 + mu)]. The multiplier mu is 0 for a
        dispatch inside the ellipsoid, and otherwise the root of |xi| = 1.
        """
        semi_axes, V = np.linalg.eigh(self.E)
        nonzero = semi_axes > 1e-12 * semi_axes.max()
        semi_axes = semi_axes[nonzero]
        V = V[:, nonzero]
        numerator = semi_axes * (V.T @ (p0 - self.e))

        def excess_length(mu: float) -> float:
            return float(np.linalg.norm(numerator / (semi_axes**2 + mu))) - 1

        mu = 0.0
        if excess_length(0.0) > 0:
            from scipy.optimize import brentq  # slow to import, and most federates never get here

            mu = brentq(excess_length, 0, 2 * np.linalg.norm(numerator), xtol=1e-300, maxiter=500)
        xi = V @ (numerator / (semi_axes**2 + mu))
        return xi / max(1.0, float(np.linalg.norm(xi)))

    def _log_unit_volume(self) -> float:
        """The unit ball in n dimensions has the volume pi^(n/2) / Gamma(n/2 + 1)."""
        return self.rank / 2 * math.log(math.pi) - math.lgamma(self.rank / 2 + 1)


def row_norms(matrix: np.ndarray) -> np.ndarray:
    """The Euclidean length of each row, with no copy of the matrix."""
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
