"""The policy of a hull offer: the same mix of the ellipsoid's policy and the anchors' as the dispatch is of them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flexcore.offers.policies import Pair, Policy
from flexcore.offers.regions import Region
from flexcore.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class HullPolicy(Policy):
    """p = P z + (L + w higher) zeta + gamma, where w is the anchors' total weight: z past its first `periods`."""

    name: ClassVar[str] = "mixed"

    periods: int = 0

    def _weights(self, z: np.ndarray) -> np.ndarray:
        """(S, blocks): what multiplies each block of `higher`."""
        return z[:, self.periods :].sum(axis=1, keepdims=True)

    def terms(self, z: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [super().terms(z, zeta), (self._weights(z)[:, :, None] * zeta[:, None]).reshape(len(z), -1)]
        )

    def error_period(self, problem: Problem) -> np.ndarray:
        periods = super().error_period(problem)
        periods[-self.higher.shape[1] :] = np.resize(problem.zeta_period, self.higher.shape[1])
        return periods

    def answers(self) -> list[np.ndarray]:
        blocks = np.split(self.higher, self.higher.shape[1] // self.L.shape[1], axis=1)
        return [*(self.L + block for block in blocks * ((self.P.shape[1] - self.periods) // len(blocks))), self.L]

    def _errors(self, Y: np.ndarray) -> np.ndarray:
        """(m, 1 + blocks, KT): the rows' coefficients of zeta on the ellipsoid, and on the anchors."""
        dim, errors = self.P.shape[1], self.L.shape[1]
        own = Y[:, None, dim : dim + errors]
        return np.concatenate(
            [own, own + Y[:, dim + errors + 1 :].reshape(len(Y), self.higher.shape[1] // errors, errors)], axis=1
        )

    def _swings(self, Y: np.ndarray, problem: Problem) -> np.ndarray:
        errors = self._errors(Y).reshape(len(Y), 1 + self.higher.shape[1] // self.L.shape[1], self.periods, problem.K)
        return np.sqrt(np.einsum("iatk,iatk->iat", errors, errors)).sum(axis=2)

    def _highest(self, by_z: np.ndarray, swings: np.ndarray) -> np.ndarray:
        """(m, 1 + A): each row's rise on the ellipsoid and on each anchor. It is convex in z, so one is the worst."""
        T = self.periods
        return np.column_stack([np.linalg.norm(by_z[:, :T], axis=1) + swings[:, 0], by_z[:, T:] + swings[:, 1:]])

    def swings(self, Y: np.ndarray, problem: Problem, region: Region, room: Pair) -> Pair:
        by_z, swings = Y[:, : self.P.shape[1]], self._swings(Y, problem)
        return self._highest(-by_z, swings).max(axis=1), self._highest(by_z, swings).max(axis=1)

    def worst(self, Y: np.ndarray, problem: Problem, region: Region) -> Pair:
        T, dim, errors = self.periods, self.P.shape[1], self._errors(Y)
        point = self._highest(Y[:, :dim], self._swings(Y, problem)).argmax(axis=1)
        affine = np.hstack(
            [Y[:, :T], np.zeros((len(Y), dim - T)), errors[np.arange(len(Y)), np.minimum(point, errors.shape[1] - 1)]]
        )
        z, zeta = super().worst(affine, problem, region)
        z[point > 0] = np.eye(dim)[T - 1 + point[point > 0]]
        return z, zeta

    def arrays(self) -> dict[str, np.ndarray]:
        return {**super().arrays(), "periods": np.array(self.periods)}


@dataclass(frozen=True, eq=False)
class OwnAnswersPolicy(HullPolicy):
    """Each anchor answers errors in its own way: `higher` has a block for each, which its own weight multiplies."""

    name: ClassVar[str] = "priced"

    def _weights(self, z: np.ndarray) -> np.ndarray:
        return z[:, self.periods :]
