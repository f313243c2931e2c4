"""Policies turn an offer's coordinates z and the load errors zeta into set-points."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import ClassVar

import numpy as np

from flexcore.offers.regions import Region
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Policy:
    """The affine policy p = P z + L zeta + gamma, with `P` (N, dim), `L` (N, KT) and `gamma` (N,).

    All three are in the units of the controls, as z and zeta have none.
    Other policies add `higher` (N, terms), the coefficients of further terms that leave p0 unchanged.
    """

    name: ClassVar[str] = "affine"

    P: np.ndarray
    L: np.ndarray
    gamma: np.ndarray
    higher: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @cached_property
    def X(self) -> np.ndarray:
        """All coefficients side by side, in the order of `terms`."""
        return np.column_stack([self.P, self.L, self.gamma, self.higher.reshape(len(self.gamma), -1)])

    def terms(self, z: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        """What the columns of X multiply, for samples z (S, dim) and zeta (S, KT)."""
        return np.column_stack([z, zeta, np.ones(len(z))])

    def setpoints(self, z: np.ndarray, zeta: np.ndarray, controls: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.terms(z, zeta) @ self.X[controls].T

    def error_period(self, problem: Problem) -> np.ndarray:
        """For each column of X, the latest period whose load error it needs; 0 if none."""
        periods = np.zeros(self.X.shape[1], dtype=int)
        periods[self.P.shape[1] :][: self.L.shape[1]] = problem.zeta_period
        return periods

    def answers(self) -> list[np.ndarray]:
        """The L of each anchor, if there are any, and last its own."""
        return [self.L]

    def ranges(self, problem: Problem, region: Region) -> Pair:
        """Bounds on the lowest and highest value of every row, over the whole region and uncertainty set."""
        dim, pieces, done = self.P.shape[1], [], 0
        for Y in problem.images(self.X, dim):
            centre, rows = Y[:, dim + self.L.shape[1]], slice(done, done + len(Y))
            down, up = self.swings(Y, problem, region, (centre - problem.lower[rows], problem.upper[rows] - centre))
            pieces.append([centre - down, centre + up])
            done += len(Y)
        low, high = np.hstack(pieces)
        return low, high

    def swings(self, Y: np.ndarray, problem: Problem, region: Region, room: Pair) -> Pair:
        """How far each row of coefficients can fall and rise. A bound may be loose if it is well within `room`."""
        dim = self.P.shape[1]
        errors = Y[:, dim:-1].reshape(len(Y), problem.T, problem.K)
        swing = np.sqrt(np.einsum("itk,itk->it", errors, errors)).sum(axis=1)
        return swing + region.support(-Y[:, :dim]), swing + region.support(Y[:, :dim])

    def coefficients(self, problem: Problem, rows: np.ndarray) -> np.ndarray:
        """The value of each of `rows` as coefficients of `terms`."""
        W, Theta = problem.take(rows)
        Y = W @ self.X
        Y[:, self.P.shape[1] :][:, : self.L.shape[1]] += Theta.toarray()
        return Y

    def worst(self, Y: np.ndarray, problem: Problem, region: Region) -> Pair:
        """The z and zeta at which each row of coefficients is largest."""
        dim, errors = self.P.shape[1], self.L.shape[1]
        zeta = unit(Y[:, dim : dim + errors].reshape(len(Y), problem.T, problem.K))
        return region.extreme(Y[:, :dim]), zeta.reshape(len(Y), errors)

    def arrays(self) -> dict[str, np.ndarray]:
        """The constructor's arguments, under the names that files use."""
        return {"P": self.P, "L": self.L, "gamma": self.gamma, **({"higher": self.higher} if self.higher.size else {})}


def corners(T: int) -> np.ndarray:
    return np.array(list(product([-1.0, 1.0], repeat=T)))


def subsets(T: int) -> np.ndarray:
    """Every subset of two or more periods, as rows of booleans."""
    members = corners(T) > 0
    return members[members.sum(axis=1) > 1]


def products(z: np.ndarray) -> np.ndarray:
    return np.where(subsets(z.shape[1]), z[:, None, :], 1.0).prod(axis=2)


@dataclass(frozen=True, eq=False)
class CornerPolicy(Policy):
    """A free dispatch at each corner of a box, interpolated between them. For certain loads only.

    `higher` multiplies the products of z over `subsets`, so every point's set-points mix those of the corners.
    """

    name: ClassVar[str] = "corners"

    def terms(self, z: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        return np.column_stack([super().terms(z, zeta), products(z)])

    @cached_property
    def _at_corners(self) -> np.ndarray:
        z = corners(self.P.shape[1])
        return self.terms(z, np.zeros((len(z), self.L.shape[1])))

    def swings(self, Y: np.ndarray, problem: Problem, region: Region, room: Pair) -> Pair:
        dim, constant = self.P.shape[1], self.P.shape[1] + self.L.shape[1]
        values, errors = Y @ self._at_corners.T - Y[:, [constant]], np.abs(Y[:, dim:constant]).sum(axis=1)
        return errors - values.min(axis=1), errors + values.max(axis=1)

    def worst(self, Y: np.ndarray, problem: Problem, region: Region) -> Pair:
        return corners(problem.T)[(Y @ self._at_corners.T).argmax(axis=1)], np.zeros((len(Y), self.L.shape[1]))
