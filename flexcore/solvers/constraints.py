"""Two-sided linear constraints in the normalised form that all solvers take."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class Constraints:
    """|A x + theta zeta + offset| <= radius, for the scaled controls x (n,). Nothing here has a unit.

    Attributes
    ----------
    A : (m, n) sparse matrix
    theta : (m, KT) sparse matrix
    offset : (m,) array
    radius : (m,) array
        1, or 0 for an equality.
    sides : (m, 2) array of bool
        Whether the lower and the upper side can bind.
    index : (m,) array of int
        The positions among the constraints of the problem.
    """

    A: sp.csr_array
    theta: sp.csr_array
    offset: np.ndarray
    radius: np.ndarray
    sides: np.ndarray
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __add__(self, other: "Constraints") -> "Constraints":
        """These constraints, followed by the others."""
        if not len(other):
            return self
        return Constraints(
            A=sp.vstack([self.A, other.A], format="csr"),
            theta=sp.vstack([self.theta, other.theta], format="csr"),
            offset=np.concatenate([self.offset, other.offset]),
            radius=np.concatenate([self.radius, other.radius]),
            sides=np.concatenate([self.sides, other.sides]),
            index=np.concatenate([self.index, other.index]),
        )

    def where(self, mask: np.ndarray) -> "Constraints":
        """Those for which `mask` (m,) holds."""
        chosen = np.flatnonzero(mask)
        return Constraints(
            A=self.A[chosen],
            theta=self.theta[chosen],
            offset=self.offset[chosen],
            radius=self.radius[chosen],
            sides=self.sides[chosen],
            index=self.index[chosen],
        )

    @property
    def is_equality(self) -> np.ndarray:
        return self.radius == 0

    def interval(self, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest A x (m,) with |A x + offset| <= this `radius`; infinite on a side that cannot bind."""
        lowest = np.where(self.sides[:, 0], -radius - self.offset, -np.inf)
        highest = np.where(self.sides[:, 1], radius - self.offset, np.inf)
        return lowest, highest
