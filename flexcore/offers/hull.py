"""The offer that joins an ellipsoid with single trajectories that are worth dispatching."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import SolverError, TdflexError
from flexcore.offers.cones import ConicSet, minimise, solved
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.regions import SLACK, CoordinateLimits, NormBall, Region
from flexcore.offers.sets import Point

COST_WEIGHT = 1e-4  # of the cost of a mix against its distance from the dispatch: it only breaks ties
PROXIMAL_WEIGHT = 0.02  # of |z - bought|^2 / 2 against that distance: a move of length 1 must gain 1% of the size


@dataclass(frozen=True, eq=False)
class Hull(Region):
    """The convex hull of the ellipsoid (E, e) and the trajectories `anchors` (A, T), in MW.

    The coordinates are z = (xi, w), with a weight w_a for each anchor:

        p0 = e + E xi + sum_a w_a (anchor_a - e),    w >= 0,    |xi| + sum(w) <= 1.

    Many coordinates can give one trajectory, at different costs. `rank`, `volume` and `log_det` are the ellipsoid's.
    """

    shape: ClassVar[str] = "hull"
    has_anchors: ClassVar[bool] = True
    policies: ClassVar[tuple[str, ...]] = ("affine",)

    anchors: np.ndarray

    @classmethod
    def core_shape(cls) -> type[NormBall]:
        return Ellipsoid

    @cached_property
    def core(self) -> Region:
        return Ellipsoid(self.E, self.e)

    @property
    def G(self) -> np.ndarray:
        return np.hstack([self.E, (self.anchors - self.e).T])

    @property
    def _dim(self) -> int:
        return self.T + len(self.anchors)

    def _log_unit_volume(self) -> float:
        return self.core._log_unit_volume()

    def support(self, directions: np.ndarray) -> np.ndarray:
        on_ellipsoid = self.core.support(directions[:, : self.T])
        on_best_anchor = directions[:, self.T :].max(axis=1)
        return np.maximum(on_ellipsoid, on_best_anchor)

    def extreme(self, directions: np.ndarray) -> np.ndarray:
        by_xi = directions[:, : self.T]
        by_weight = directions[:, self.T :]
        at_anchor = by_weight.max(axis=1) > self.core.support(by_xi)
        z = np.zeros_like(directions)
        z[~at_anchor, : self.T] = self.core.extreme(by_xi[~at_anchor])
        z[at_anchor, self.T + by_weight[at_anchor].argmax(axis=1)] = 1
        return z

    def sample(self, rng: np.random.Generator, count: int, boundary: bool) -> np.ndarray:
        """On the boundary, the best responses to random prices. Inside, the ellipsoid has a third of the weight."""
        if boundary:
            prices = rng.normal(size=(count, self.T))
            return self.extreme(prices @ self.G)
        anchors = len(self.anchors)
        concentration = np.append(1.0, np.full(anchors, 2 / anchors))
        weights = rng.dirichlet(concentration, count)
        xi = weights[:, :1] * self.core.sample(rng, count, boundary)
        return np.hstack([xi, weights[:, 1:]])

    def conic(self) -> ConicSet:
        """h - A z is w, which is non-negative, and then (1 - sum(w), -xi), which lies in a second-order cone."""
        anchors = len(self.anchors)
        identity = np.eye(self._dim)
        xi = identity[: self.T]
        weights = identity[self.T :]
        A = np.vstack([-weights, weights.sum(axis=0), xi])
        h = np.concatenate([np.zeros(anchors), [1.0], np.zeros(self.T)])
        return ConicSet(self.G, self.e, sp.csr_array(A), h, linear=anchors)

    def point(self, z: np.ndarray) -> Point:
        z = self._moved_inside(z)
        return Point(self.trajectory(z), z)

    def nearest(self, p0: np.ndarray) -> np.ndarray:
        return self._project(p0, linear_cost=np.zeros(self._dim))

    def locate_cheapest(self, p0: np.ndarray, cost: np.ndarray) -> np.ndarray:
        inside_mw = self.trajectory(self.locate(p0))
        return self._project(inside_mw, linear_cost=COST_WEIGHT * cost / max(np.abs(cost).max(), 1e-300))

    def locate_stated(self, point: Point) -> np.ndarray | None:
        z = point.coordinates
        if z is None:
            return None
        if not self._contains(z) or np.abs(self.trajectory(z) - point.p0_mw).max() > SLACK * self.largest_mw:
            raise TdflexError("its coordinates are not those of p0_mw in the hull")
        return self._moved_inside(z)

    def retarget(
        self, z: np.ndarray, p0: np.ndarray, bought: np.ndarray, limits: CoordinateLimits, tolerance_mw: float
    ) -> np.ndarray:
        if np.abs(p0 - self.trajectory(z)).max() <= tolerance_mw:
            return z
        # Up to a constant, these two terms are PROXIMAL_WEIGHT |z - bought|^2 / 2.
        return self._project(p0, linear_cost=-PROXIMAL_WEIGHT * bought, curvature=PROXIMAL_WEIGHT, limits=limits)

    def with_losses(self, factor: float, shift_mw: np.ndarray, losses_mw: Callable[[np.ndarray], np.ndarray]) -> Self:
        at_anchors = np.eye(self._dim)[self.T :]
        shrunk = super().with_losses(factor, shift_mw, losses_mw)
        return replace(shrunk, anchors=self.anchors + losses_mw(at_anchors))

    def arrays(self) -> dict[str, np.ndarray]:
        return {**super().arrays(), "anchors": self.anchors}

    def _contains(self, z: np.ndarray) -> bool:
        if z.shape != (self._dim,):
            return False
        xi, weights = np.split(z, [self.T])
        return bool(weights.min() >= -SLACK and np.linalg.norm(xi) + weights.sum() <= 1 + SLACK)

    def _moved_inside(self, z: np.ndarray) -> np.ndarray:
        """Coordinates that are outside by a solver's tolerance, moved in."""
        xi = z[: self.T]
        weights = np.maximum(z[self.T :], 0)
        return np.append(xi, weights) / max(1.0, np.linalg.norm(xi) + weights.sum())

    def _project(
        self, p0: np.ndarray, linear_cost: np.ndarray, curvature: float = 0.0, limits: CoordinateLimits | None = None
    ) -> np.ndarray:
        """The coordinates whose trajectory is nearest to `p0`, with ties broken by a small cost.

            minimise    d + linear_cost z + curvature |z|^2 / 2    over z and d,
            subject to  limits.A z <= limits.most,
                        z in the hull's coordinates,
                        |G z + e - p0| / size <= d,

        where `size` is the largest entry of G. The objective has the distance d itself and not its square, so that the
        solver's tolerance is a tolerance in MW.
        """
        if limits is None:
            limits = CoordinateLimits(np.zeros((0, self._dim)), np.zeros(0))
        hull = self.conic()
        size_mw = max(np.abs(hull.G).max(), 1e-12)

        by_z = np.vstack([limits.A / size_mw, hull.A.toarray(), np.zeros(self._dim), hull.G / size_mw])
        by_distance = np.zeros(len(by_z))
        by_distance[-self.T - 1] = -1  # d heads the last cone
        h = np.concatenate([limits.most / size_mw, hull.h, [0], (p0 - self.e) / size_mw])
        cones = [
            clarabel.NonnegativeConeT(len(limits.most) + hull.linear),
            clarabel.SecondOrderConeT(1 + self.T),
            clarabel.SecondOrderConeT(1 + self.T),
        ]

        P = np.diag(np.append(np.full(self._dim, curvature), 0))
        q = np.append(linear_cost, 1)
        solution = minimise(P, q, np.column_stack([by_z, by_distance]), h, cones)
        if not solved(solution):
            raise SolverError(f"could not place the dispatch in the hull: {solution.status}")
        return self._moved_inside(np.array(solution.x[:-1]))
