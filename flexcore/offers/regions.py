"""`Region`: what the certified shapes of an offer have in common. `shapes.py` lists them.

A set that has no policy of this kind need not be a Region. For the operator, any `FlexibilitySet` will do.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from flexcore.errors import TdflexError
from flexcore.offers.cones import ConicSet
from flexcore.offers.sets import Point
from flexcore.problems.uncertainty import unit

FLAT = 1e-5  # an axis shorter than this share of the longest does not count
SLACK = 1e-6  # share of the offer's largest power by which a solver's dispatch may lie outside it


@dataclass(frozen=True, eq=False)
class CoordinateLimits:
    """Linear limits `A` z <= `most` on a region's coordinates, with A (m, dim) and most (m,) in MW."""

    A: np.ndarray
    most: np.ndarray


@dataclass(frozen=True, eq=False)
class Region(ABC):
    """The substation trajectories p0 = G z + e, for coordinates z in a simple set on which a policy is defined.

    For an ellipsoid, z is the paper's xi, with |xi| <= 1 and G = E. For a box, each entry of xi lies within -1 and 1.
    A hull joins an ellipsoid with A anchor trajectories. z has dim = T entries, or T + A for a hull.

    Attributes
    ----------
    E : (T, T) array
        The symmetric shape matrix, in MW.
    e : (T,) array
        The centre, in MW.
    """

    shape: ClassVar[str]  # its name in scenarios, files and messages
    has_anchors: ClassVar[bool] = False  # such a shape needs prices, and its volume is only that of its `core`
    policies: ClassVar[tuple[str, ...]]  # with which its core can be solved; "corners" is only ever the solver's choice

    E: np.ndarray
    e: np.ndarray

    # What each shape says of its set of coordinates.

    @abstractmethod
    def support(self, directions: np.ndarray) -> np.ndarray:
        """For each row y of `directions` (m, dim), the largest y z over the coordinates.

        This is the support function of the coordinates, and does not depend on E or e. Over the trajectories, the
        largest c p0 is c e + support(c G).
        """

    @abstractmethod
    def extreme(self, directions: np.ndarray) -> np.ndarray:
        """The coordinates (m, dim) at which each row of `directions` reaches its `support`."""

    @abstractmethod
    def nearest(self, p0: np.ndarray) -> np.ndarray:
        """The coordinates (dim,) of the trajectory that is nearest to `p0` (T,)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int, boundary: bool) -> np.ndarray:
        """Random coordinates (count, dim), inside the region or on its boundary."""

    @abstractmethod
    def conic(self) -> ConicSet:
        """The region as conic constraints on its coordinates."""

    @abstractmethod
    def _log_unit_volume(self) -> float:
        """The logarithm of the volume that the region would have if its non-zero semi-axes were all 1."""

    # Size.

    @property
    def T(self) -> int:
        return len(self.e)

    @property
    def G(self) -> np.ndarray:
        """(T, dim): MW for each unit of the coordinates."""
        return self.E

    @cached_property
    def semi_axes(self) -> np.ndarray:
        """The non-zero semi-axes, longest first."""
        axes = np.linalg.svd(self.E, compute_uv=False)
        return axes[axes > FLAT * axes[0]]

    @property
    def rank(self) -> int:
        """The number of independent directions in which the power can move, at most T. A hull's is its ellipsoid's."""
        return len(self.semi_axes)

    @property
    def log_det(self) -> float:
        """The sum of the natural logarithms of the non-zero semi-axes, in MW. A hull's is its ellipsoid's."""
        return float(np.log(self.semi_axes).sum())

    @property
    def volume(self) -> float:
        """In MW to the power of `rank`; 0 for a single point, and inf past the range of floating point."""
        if not self.rank:
            return 0.0
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_det + self._log_unit_volume()))

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest power (T,) of each period, taken alone."""
        return self.e - self.support(-self.G), self.e + self.support(self.G)

    @property
    def largest_mw(self) -> float:
        """The largest power in any period, either way. Tolerances are shares of it."""
        return float(np.abs(self.extent()).max())

    def outline(self, first: int, second: int, points: int = 181) -> np.ndarray:
        """The boundary (points, 2) of the projection on two periods, counted from 0."""
        angle = np.linspace(0, 2 * np.pi, points) + 1e-3  # the offset avoids directions normal to a box's faces
        plane = unit(self.G[[first, second]])  # spreads the points evenly, if the periods differ in size
        directions = np.column_stack([np.cos(angle), np.sin(angle)]) @ plane
        boundary = self.trajectory(self.extreme(directions))
        return boundary[:, [first, second]]

    # From coordinates to trajectories, and back. `nearest` takes any trajectory, and `locate` only one in the region.

    def trajectory(self, z: np.ndarray) -> np.ndarray:
        """p0 = G z + e, for coordinates (..., dim)."""
        return z @ self.G.T + self.e

    def point(self, z: np.ndarray) -> Point:
        """The trajectory to dispatch for coordinates that a solver found in `conic`."""
        return Point(self.trajectory(z))

    def locate(self, p0: np.ndarray) -> np.ndarray:
        """The coordinates (dim,) of a dispatch (T,). One outside the region is an error."""
        p0 = np.asarray(p0, dtype=float)
        if p0.shape != self.e.shape or not np.isfinite(p0).all():
            raise TdflexError(f"a dispatch must be {self.T} finite values, one for each period of the offer")
        z = self.nearest(p0)
        miss_mw = np.abs(self.trajectory(z) - p0)
        if miss_mw.max() > SLACK * self.largest_mw:
            raise TdflexError(
                f"the dispatch lies outside the offer, by {miss_mw.max():.3g} MW in period {miss_mw.argmax() + 1}"
            )
        return z

    # The next three methods are for shapes in which a trajectory has one set of coordinates. A hull has many, and
    # overrides them to choose: those that the operator stated, or else the cheapest, and near those once losses are
    # corrected.

    def locate_cheapest(self, p0: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """Of the coordinates of a dispatch, those for which `cost` (dim,) times them is least."""
        return self.locate(p0)

    def locate_stated(self, point: Point) -> np.ndarray | None:
        """The coordinates that an operator stated for its dispatch, once checked; None if they add nothing to it."""
        return None

    def retarget(
        self, z: np.ndarray, p0: np.ndarray, bought: np.ndarray, limits: CoordinateLimits, tolerance_mw: float
    ) -> np.ndarray:
        """New coordinates, whose trajectory is as near to `p0` as the region allows. `z` are the present ones.

        Where many coordinates give one trajectory, they stay near those that were `bought` and keep `limits`, and a
        `z` that is within `tolerance_mw` of `p0` already is not moved.
        """
        return self.nearest(p0)

    # The core, losses and files.

    @classmethod
    @abstractmethod
    def core_shape(cls) -> type["NormBall"]:
        """The shape of `core`."""

    @property
    def core(self) -> "Region":
        """The part that E and e describe, and whose volume the paper's program maximises."""
        return self

    def with_losses(self, factor: float, shift_mw: np.ndarray, losses_mw: Callable[[np.ndarray], np.ndarray]) -> Self:
        """With the `core` shrunk by `factor` and moved by `shift_mw` (T,).

        Any anchors move by their own `losses_mw`, a function from coordinates (S, dim) to powers (S, T).
        """
        return replace(self, E=factor * self.E, e=self.e + shift_mw)

    def arrays(self) -> dict[str, np.ndarray]:
        """The constructor's arguments, under the names that files and messages use."""
        return {"E": self.E, "e": self.e}


@dataclass(frozen=True, eq=False)
class NormBall(Region):
    """p0 = E xi + e, for xi in the unit ball of a norm. The solvers maximise log det E for such a shape.

    This class lists all that they need to know of it. They support two cases: a shape that is rotation invariant, whose
    entries of E are all free until they rotate it to triangular form, and one whose E is diagonal. `dual_norm`, for
    the conic solver, and `coordinate_groups`, for the splitting, must describe the same norm as `support`.
    """

    dual_norm: ClassVar[int]  # the p for which `support` is the p-norm
    rotation_invariant: ClassVar[bool]  # whether E Q gives the same set as E, for every orthogonal Q

    @classmethod
    def core_shape(cls) -> type["NormBall"]:
        return cls

    @staticmethod
    @abstractmethod
    def coordinate_groups(dim: int) -> np.ndarray:
        """A label (dim,) from 0 for each entry of xi, such that `support` is the sum of the groups' Euclidean norms."""

    @staticmethod
    @abstractmethod
    def free_entries(axes: np.ndarray) -> np.ndarray:
        """Which entries (T, T) of E the shape does not hold at zero, if `axes` (T,) marks the entries of xi in use."""

    @staticmethod
    @abstractmethod
    def shape_matrix(matrix: np.ndarray) -> np.ndarray:
        """The E of this shape's form that is nearest to a `matrix` (T, T)."""
