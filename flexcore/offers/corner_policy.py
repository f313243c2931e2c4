"""The exact policy for a box under certain loads: a free dispatch at each corner, interpolated between them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import ClassVar

import numpy as np

from flexcore.offers.policies import Pair, Policy
from flexcore.offers.regions import Region
from flexcore.problems.problem import Problem


def corners(T: int) -> np.ndarray:
    """The coordinates (2^T, T) of a box's corners."""
    return np.array(list(product([-1.0, 1.0], repeat=T)))


def subsets(T: int) -> np.ndarray:
    """Every subset of two or more periods, as rows of booleans."""
    members = corners(T) > 0
    return members[members.sum(axis=1) > 1]


def products(z: np.ndarray) -> np.ndarray:
    """(S, subsets): the product of the coordinates z (S, T) over each of the `subsets`."""
    factors = np.where(subsets(z.shape[1]), z[:, None, :], 1.0)
    return factors.prod(axis=2)


@dataclass(frozen=True, eq=False)
class CornerPolicy(Policy):
    """The multilinear policy p = P z + gamma + sum over subsets S of higher_S prod_{t in S} z_t.

    It has as many coefficients as the box has corners, and every point's set-points are a convex combination of the
    corners'. So a constraint is worst at a corner.
    """

    name: ClassVar[str] = "corners"

    def features(self, z: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        return np.column_stack([super().features(z, zeta), products(z)])

    @cached_property
    def _corner_features(self) -> np.ndarray:
        z = corners(self.P.shape[1])
        no_error = np.zeros((len(z), self.L.shape[1]))
        return self.features(z, no_error)

    def half_ranges(self, Y: np.ndarray, problem: Problem, region: Region, slack: Pair) -> Pair:
        from_centre = Y @ self._corner_features.T - Y[:, [self.constant_column]]
        from_errors = np.abs(Y[:, self.zeta_columns]).sum(axis=1)  # zero, unless the loads are uncertain after all
        return from_errors - from_centre.min(axis=1), from_errors + from_centre.max(axis=1)

    def worst_case(self, Y: np.ndarray, problem: Problem, region: Region) -> Pair:
        worst_corner = (Y @ self._corner_features.T).argmax(axis=1)
        return corners(problem.T)[worst_corner], np.zeros((len(Y), self.L.shape[1]))
