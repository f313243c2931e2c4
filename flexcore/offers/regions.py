"""Offer shapes: all that the transmission operator learns of a feeder.

Each is the image p0 = G z + e of a simple set of coordinates z, on which a policy is defined.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import SolverError, TdflexError
from flexcore.offers.cones import ConicSet, minimise, solved
from flexcore.problems.uncertainty import sample_ball, unit

FLAT = 1e-5  # an axis shorter than this share of the longest does not count
SLACK = 1e-6  # share of the offer's size by which a solver's dispatch may lie outside it
PREFERENCE = 1e-4  # of the cost of a mix against its distance from the dispatch: it only breaks ties
STIFFNESS = 0.02  # of a squared move within a hull against that distance: a gain of 1% is worth half its weights


@dataclass(frozen=True, eq=False)
class Region:
    """The ellipsoid p0 = E xi + e with |xi| <= 1, for symmetric `E` (T, T) and the centre `e` (T,), both in MW.

    Other shapes override what differs.
    """

    shape: ClassVar[str] = "ellipsoid"

    E: np.ndarray
    e: np.ndarray

    @property
    def G(self) -> np.ndarray:
        return self.E

    @cached_property
    def axes(self) -> np.ndarray:
        """The non-zero semi-axes, longest first."""
        axes = np.linalg.svd(self.E, compute_uv=False)
        return axes[axes > FLAT * axes[0]]

    @property
    def rank(self) -> int:
        """The number of independent directions in which the power can move, at most T."""
        return len(self.axes)

    @property
    def log_det(self) -> float:
        """The sum of the natural logarithms of the non-zero semi-axes, in MW."""
        return float(np.log(self.axes).sum())

    @property
    def volume(self) -> float:
        """In MW to the power of `rank`; 0 for a single point, and inf past the range of floating point."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_det + self._log_unit_volume())) if self.rank else 0.0

    def _log_unit_volume(self) -> float:
        return self.rank / 2 * math.log(math.pi) - math.lgamma(self.rank / 2 + 1)

    def support(self, rows: np.ndarray) -> np.ndarray:
        """The largest value of each row of (m, dim) times z."""
        return np.sqrt(np.einsum("ij,ij->i", rows, rows))

    def extreme(self, rows: np.ndarray) -> np.ndarray:
        """The z (m, dim) at which each row is largest."""
        return unit(rows)

    def sample(self, rng: np.random.Generator, count: int, boundary: bool) -> np.ndarray:
        return sample_ball(rng, (count, len(self.e)), boundary)

    def conic(self) -> ConicSet:
        T = len(self.e)
        return ConicSet(self.G, self.e, sp.vstack([sp.csr_array((1, T)), sp.eye_array(T)]), np.eye(T + 1)[0], 0)

    def nearest(self, p0: np.ndarray) -> np.ndarray:
        """The coordinates of the region's point that is nearest to `p0`."""
        axes, directions = np.linalg.eigh(self.E)
        kept = axes > 1e-12 * axes.max()
        axes, directions = axes[kept], directions[:, kept]
        pull = axes * (directions.T @ (p0 - self.e))
        damping = 0.0
        if np.linalg.norm(pull / axes**2) > 1:
            from scipy.optimize import brentq  # slow to import, and most federates never get here

            most = 2 * np.linalg.norm(pull)
            damping = brentq(lambda mu: np.linalg.norm(pull / (axes**2 + mu)) - 1, 0, most, xtol=1e-300, maxiter=500)
        xi = directions @ (pull / (axes**2 + damping))
        return xi / max(1.0, float(np.linalg.norm(xi)))

    def trajectory(self, z: np.ndarray) -> np.ndarray:
        return z @ self.G.T + self.e

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest power of each period, taken alone."""
        return self.e - self.support(-self.G), self.e + self.support(self.G)

    def locate(self, p0: np.ndarray) -> np.ndarray:
        """The coordinates of a dispatch. One outside the region is an error."""
        p0 = np.asarray(p0, dtype=float)
        if p0.shape != self.e.shape or not np.isfinite(p0).all():
            raise TdflexError(f"a dispatch must be {len(self.e)} finite values, one for each period of the offer")
        z = self.nearest(p0)
        miss = np.abs(self.trajectory(z) - p0)
        if miss.max() > SLACK * np.abs(self.extent()).max():
            raise TdflexError(
                f"the dispatch lies outside the offer, by {miss.max():.3g} MW in period {miss.argmax() + 1}"
            )
        return z

    def outline(self, first: int, second: int, points: int = 181) -> np.ndarray:
        """The boundary (points, 2) of the projection on two periods, counted from 0."""
        angle = np.linspace(0, 2 * np.pi, points) + 1e-3
        plane = self.G[[first, second]]
        directions = np.column_stack([np.cos(angle), np.sin(angle)]) @ unit(plane)
        return self.trajectory(self.extreme(directions))[:, [first, second]]

    def shrunk(self, factor: float, shift: np.ndarray) -> Self:
        return replace(self, E=factor * self.E, e=self.e + shift)

    def arrays(self) -> dict[str, np.ndarray]:
        """The constructor's arguments, under the names that files and messages use."""
        return {"E": self.E, "e": self.e}


@dataclass(frozen=True, eq=False)
class Box(Region):
    """E is diagonal and holds the half-widths; each entry of xi lies in [-1, 1]."""

    shape: ClassVar[str] = "box"

    def _log_unit_volume(self) -> float:
        return self.rank * math.log(2)

    def support(self, rows: np.ndarray) -> np.ndarray:
        return np.abs(rows).sum(axis=1)

    def extreme(self, rows: np.ndarray) -> np.ndarray:
        return np.where(rows < 0, -1.0, 1.0)

    def sample(self, rng: np.random.Generator, count: int, boundary: bool) -> np.ndarray:
        inside = rng.uniform(-1, 1, (count, len(self.e)))
        return self.extreme(inside) if boundary else inside

    def conic(self) -> ConicSet:
        eye = sp.eye_array(len(self.e))
        return ConicSet(self.G, self.e, sp.vstack([eye, -eye]), np.ones(2 * len(self.e)), 2 * len(self.e))

    def nearest(self, p0: np.ndarray) -> np.ndarray:
        half = np.diag(self.E)
        return np.clip((p0 - self.e) / np.where(half > 0, half, np.inf), -1, 1)


@dataclass(frozen=True, eq=False)
class Hull(Region):
    """The convex hull of the ellipsoid and `anchors` (A, T). `volume` and `log_det` are the ellipsoid's.

    z is xi followed by a weight for each anchor, with weights >= 0 and |xi| + sum(weights) <= 1.
    """

    shape: ClassVar[str] = "hull"

    anchors: np.ndarray

    @property
    def G(self) -> np.ndarray:
        return np.hstack([self.E, (self.anchors - self.e).T])

    def support(self, rows: np.ndarray) -> np.ndarray:
        T = len(self.e)
        return np.maximum(super().support(rows[:, :T]), rows[:, T:].max(axis=1))

    def extreme(self, rows: np.ndarray) -> np.ndarray:
        T, z = len(self.e), np.zeros_like(rows)
        anchored = rows[:, T:].max(axis=1) > super().support(rows[:, :T])
        z[~anchored, :T] = unit(rows[~anchored, :T])
        z[anchored, T + rows[anchored, T:].argmax(axis=1)] = 1
        return z

    def sample(self, rng: np.random.Generator, count: int, boundary: bool) -> np.ndarray:
        if boundary:
            return self.extreme(rng.normal(size=(count, len(self.e))) @ self.G)
        weights = rng.dirichlet(np.append(1.0, np.full(len(self.anchors), 2 / len(self.anchors))), count)
        return np.hstack([weights[:, :1] * super().sample(rng, count, boundary), weights[:, 1:]])

    def conic(self) -> ConicSet:
        T, count = len(self.e), len(self.anchors)
        eye = np.eye(T + count)
        A = sp.csr_array(np.vstack([-eye[T:], eye[T:].sum(axis=0), eye[:T]]))
        return ConicSet(self.G, self.e, A, np.eye(count + 1 + T)[count], count)

    def nearest(self, p0: np.ndarray) -> np.ndarray:
        return self._placed(p0, 0.0, np.zeros(self.G.shape[1]))

    def cheapest_mix(self, p0: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """Of the coordinates that give this dispatch, those for which `cost` times them is least."""
        return self._placed(p0, 0.0, PREFERENCE * cost / max(np.abs(cost).max(), 1e-300))

    def moved(self, z: np.ndarray, p0: np.ndarray, rows: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Coordinates near `z` that come near `p0`, and keep `rows` times them at or below `most`."""
        return self._placed(p0, STIFFNESS, -STIFFNESS * z, (rows, most))

    def contains(self, z: np.ndarray) -> bool:
        T = len(self.e)
        return bool(
            z.shape == self.G.shape[1:] and z[T:].min() >= -SLACK and np.linalg.norm(z[:T]) + z[T:].sum() <= 1 + SLACK
        )

    def inside(self, z: np.ndarray) -> np.ndarray:
        """Coordinates that are outside by a solver's tolerance, moved in."""
        T = len(self.e)
        z = np.append(z[:T], np.maximum(z[T:], 0))
        return z / max(1.0, np.linalg.norm(z[:T]) + z[T:].sum())

    def _placed(
        self, p0: np.ndarray, stiffness: float, pull: np.ndarray, limits: tuple[np.ndarray, np.ndarray] | None = None
    ) -> np.ndarray:
        # The distance itself, not its square, so that the solver's tolerance is a tolerance in MW.
        hull, G, count = self.conic(), self.G, len(pull)
        size, (rows, most) = max(np.abs(G).max(), 1e-12), limits or (np.zeros((0, count)), np.zeros(0))
        A = np.pad(np.vstack([rows / size, hull.A.toarray(), np.zeros(count), G / size]), ((0, 0), (0, 1)))
        A[-len(p0) - 1, -1] = -1
        h = np.concatenate([most / size, hull.h, [0], (p0 - self.e) / size])
        ball = hull.cones[-1]
        cones = [clarabel.NonnegativeConeT(len(most) + hull.linear), ball, ball]
        solution = minimise(np.diag(np.append(np.full(count, stiffness), 0)), np.append(pull, 1), A, h, cones)
        if not solved(solution):
            raise SolverError(f"could not place the dispatch in the hull: {solution.status}")
        return self.inside(np.array(solution.x[:-1]))

    def arrays(self) -> dict[str, np.ndarray]:
        return {**super().arrays(), "anchors": self.anchors}


SHAPES: dict[str, type[Region]] = {kind.shape: kind for kind in (Region, Box, Hull)}
