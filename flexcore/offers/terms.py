"""What the points of an offer cost beside their energy, and how much error they pass on to the substation."""

from dataclasses import dataclass, replace

import numpy as np

from flexcore.offers.cones import ConicSet
from flexcore.offers.regions import Region
from flexcore.offers.sets import Point
from flexcore.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Terms:
    """The reserve and the own cost of a region's A anchors, and last those of its ellipsoid or box.

    Both are convex, so a mix of points needs at most the same mix of reserves, and costs at most that of costs.

    Attributes
    ----------
    reserve_mw : (A + 1, T) array
        The most forecast error that reaches the substation in each period.
    cost : (A + 1,) array
        The cost of wear, discomfort and stored energy over the window, divided by a period's length in hours. So it
        adds to the sum over the periods of price times MW.
    slope : (T,) array
        On the ellipsoid, the coordinates xi add slope xi to the cost.
    reserve_price : float or None
        For each MW of reserve and hour. None means that the offer is firm.
    """

    reserve_mw: np.ndarray
    cost: np.ndarray
    slope: np.ndarray
    reserve_price: float | None = None

    @classmethod
    def of_reserve(cls, reserve_mw: np.ndarray, reserve_price: float | None = None) -> "Terms":
        """For a region with no anchors and no own cost, all of whose points need the same reserve (T,)."""
        return cls(reserve_mw[None], cost=np.zeros(1), slope=np.zeros(len(reserve_mw)), reserve_price=reserve_price)

    @property
    def reserve_per_coordinate_mw(self) -> np.ndarray:
        """(T, dim): what the coordinates z add to the ellipsoid's reserve. xi adds nothing."""
        T = len(self.slope)
        by_weight = (self.reserve_mw[:-1] - self.reserve_mw[-1]).T
        return np.hstack([np.zeros((T, T)), by_weight])

    def reserve_at(self, z: np.ndarray) -> np.ndarray:
        """The reserve (..., T) in MW that the coordinates z (..., dim) need."""
        return np.maximum(self.reserve_mw[-1] + z @ self.reserve_per_coordinate_mw.T, 0)

    def cost_per_coordinate(self) -> np.ndarray:
        """(dim,): what the coordinates z add to the ellipsoid's cost, with the price of their reserve."""
        own_cost = np.append(self.slope, self.cost[:-1] - self.cost[-1])
        reserve_cost = (self.reserve_price or 0.0) * self.reserve_per_coordinate_mw.sum(axis=0)
        return own_cost + reserve_cost


@dataclass(frozen=True, eq=False)
class PricedRegion:
    """A region with its terms, as a `FlexibilitySet`. It is what an offer's message gives the operator."""

    region: Region
    terms: Terms

    @property
    def T(self) -> int:
        return self.region.T

    def conic(self) -> ConicSet:
        return replace(self.region.conic(), cost=self.terms.cost_per_coordinate())

    def point(self, z: np.ndarray) -> Point:
        return self.region.point(z)


def passed_on(problem: Problem, L: np.ndarray) -> np.ndarray:
    """The most error (T,) in MW that reaches the substation under the recourse L (N, KT).

    The error moves p0 by (D L + B) zeta. Each period's zeta lies in its own unit ball, so the worst case is the sum
    over the periods of the norms of their K columns.
    """
    residual = problem.D @ L + problem.B.toarray()
    by_period = residual.reshape(problem.T, problem.T, problem.K)
    return np.linalg.norm(by_period, axis=2).sum(axis=1)
