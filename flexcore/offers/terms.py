"""What the points of an offer cost beside their energy, and how much error they pass on to the substation."""

from dataclasses import dataclass

import numpy as np

from flexcore.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Terms:
    """`reserve_mw` (A + 1, T) and `cost` (A + 1,) are for each anchor and last for the ellipsoid, on which xi adds
    `slope` (T,) to the cost. A mix of points needs at most the same mix of reserves, and costs at most that of costs.
    """

    reserve_mw: np.ndarray
    cost: np.ndarray
    slope: np.ndarray
    reserve_price: float | None = None

    @property
    def more_reserve_mw(self) -> np.ndarray:
        """(T, dim): what the coordinates z add to the ellipsoid's."""
        return np.hstack([np.zeros((len(self.slope),) * 2), (self.reserve_mw[:-1] - self.reserve_mw[-1]).T])

    def reserve_at(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(self.reserve_mw[-1] + z @ self.more_reserve_mw.T, 0)

    def per_coordinate(self) -> np.ndarray:
        """What z adds to the cost, with the reserve that it needs."""
        return np.append(self.slope, self.cost[:-1] - self.cost[-1]) + (
            self.reserve_price or 0.0
        ) * self.more_reserve_mw.sum(axis=0)


def passed_on(problem: Problem, L: np.ndarray) -> np.ndarray:
    """The most error (T,) that reaches the substation under the answer L."""
    left = (problem.D @ L + problem.B.toarray()).reshape(problem.T, problem.T, problem.K)
    return np.linalg.norm(left, axis=2).sum(axis=1)
