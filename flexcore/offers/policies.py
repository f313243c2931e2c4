"""The affine policy, which turns an offer's coordinates z and the forecast errors zeta into set-points.

Every policy is linear in its coefficients X: p = X phi(z, zeta), where the features phi begin with (z, zeta, 1). So a
constraint w p + theta zeta is y phi(z, zeta), for one row of coefficients y. The methods below take such rows, Y.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from flexcore.offers.regions import Region
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Policy:
    """The affine policy p = P z + L zeta + gamma of the paper's Theorem 2, in the devices' own coordinates.

    Attributes
    ----------
    P : (N, dim) array
        How the controls follow the dispatch. All coefficients are in the units of the controls, as z and zeta have
        none.
    L : (N, KT) array
        The recourse: how the controls respond to forecast errors.
    gamma : (N,) array
        The controls at the centre of the offer, with no error.
    higher : (N, n) array
        For the other policies, the coefficients of further features. They leave p0 unchanged, except that in a priced
        hull they move it within the reserve.
    """

    name: ClassVar[str] = "affine"  # in files and checkpoints

    P: np.ndarray
    L: np.ndarray
    gamma: np.ndarray
    higher: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @cached_property
    def X(self) -> np.ndarray:
        """All coefficients side by side, in the order of `features`."""
        return np.column_stack([self.P, self.L, self.gamma, self.higher.reshape(len(self.gamma), -1)])

    @property
    def z_columns(self) -> slice:
        """The columns of X that multiply z."""
        return slice(0, self.P.shape[1])

    @property
    def zeta_columns(self) -> slice:
        """The columns of X that multiply zeta."""
        return slice(self.P.shape[1], self.constant_column)

    @property
    def constant_column(self) -> int:
        """The column of X that holds gamma."""
        return self.P.shape[1] + self.L.shape[1]

    def features(self, z: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        """What the columns of X multiply, for samples z (S, dim) and zeta (S, KT)."""
        return np.column_stack([z, zeta, np.ones(len(z))])

    def setpoints(self, z: np.ndarray, zeta: np.ndarray, controls: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The values (S, controls) of the chosen `controls`, by default all, for z (S, dim) and zeta (S, KT)."""
        return self.features(z, zeta) @ self.X[controls].T

    def error_period(self, problem: Problem) -> np.ndarray:
        """For each column of X, the latest period whose forecast error it needs; 0 if none."""
        periods = np.zeros(self.X.shape[1], dtype=int)
        periods[self.zeta_columns] = problem.zeta_period
        return periods

    def recourse_gains(self) -> list[np.ndarray]:
        """The L (N, KT) of each anchor, if there are any, and last the policy's own."""
        return [self.L]

    def ranges(self, problem: Problem, region: Region) -> Pair:
        """Bounds (m,) on the lowest and the highest value of every constraint, over the region and uncertainty set."""
        lowest = []
        highest = []
        first = 0
        for Y in problem.constraint_coefficients(
            self.X, self.P.shape[1]
        ):  # a block of constraints at a time, to save memory
            block = slice(first, first + len(Y))
            centre = Y[:, self.constant_column]
            slack = (centre - problem.lower[block], problem.upper[block] - centre)
            down, up = self.half_ranges(Y, problem, region, slack)
            lowest.append(centre - down)
            highest.append(centre + up)
            first = block.stop
        return np.concatenate(lowest), np.concatenate(highest)

    def half_ranges(self, Y: np.ndarray, problem: Problem, region: Region, slack: Pair) -> Pair:
        """How far each constraint can fall and rise from its value at the offer's centre.

        For a constraint w p + theta zeta on an ellipsoid, both are

            |w P| + sum_t |w L_t + theta_t|,

        as in Theorem 2 of Cui, Zamzam and Bernstein. Another shape puts its support function in the first term.

        Parameters
        ----------
        Y : (m, features) array
            The constraints' coefficients.
        slack : two (m,) arrays
            The distances from the centre down to the lower and up to the upper limit. A policy whose bound is costly
            may leave it loose where it is well within these.
        """
        by_z = Y[:, self.z_columns]
        by_zeta = Y[:, self.zeta_columns].reshape(len(Y), problem.T, problem.K)
        from_errors = np.sqrt(np.einsum("itk,itk->it", by_zeta, by_zeta)).sum(axis=1)
        return from_errors + region.support(-by_z), from_errors + region.support(by_z)

    def coefficients(self, problem: Problem, constraints: np.ndarray) -> np.ndarray:
        """Y (m, features) for the constraints at these positions of the problem."""
        W, Theta = problem.take(constraints)
        Y = W @ self.X
        Y[:, self.zeta_columns] += Theta.toarray()
        return Y

    def worst_case(self, Y: np.ndarray, problem: Problem, region: Region) -> Pair:
        """The z (m, dim) and zeta (m, KT) at which each constraint is largest."""
        by_zeta = Y[:, self.zeta_columns]
        zeta = unit(by_zeta.reshape(len(Y), problem.T, problem.K))
        return region.extreme(Y[:, self.z_columns]), zeta.reshape(by_zeta.shape)

    def arrays(self) -> dict[str, np.ndarray]:
        """The constructor's arguments, under the names that files and checkpoints use."""
        arrays = {"P": self.P, "L": self.L, "gamma": self.gamma}
        if self.higher.size:
            arrays["higher"] = self.higher
        return arrays
