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

    def terms(self, z: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        return np.column_stack([super().terms(z, zeta), z[:, self.periods :].sum(axis=1, keepdims=True) * zeta])

    def error_period(self, problem: Problem) -> np.ndarray:
        periods = super().error_period(problem)
        periods[-self.L.shape[1] :] = problem.zeta_period
        return periods

    def _parts(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of affine coefficients: as they are on the ellipsoid, and as they are on the anchors."""
        T, dim, errors = self.periods, self.P.shape[1], self.L.shape[1]
        ellipsoid, anchors = Y[:, : dim + errors + 1].copy(), Y[:, : dim + errors + 1].copy()
        ellipsoid[:, T:dim] = 0
        anchors[:, dim:-1] += Y[:, -errors:]
        return ellipsoid, anchors

    def _highest(self, Y: np.ndarray, problem: Problem) -> np.ndarray:
        """(2, m): each row's rise on the ellipsoid and on the anchors. In z it is linear, so one of them is worst."""
        T, dim = self.periods, self.P.shape[1]
        errors = np.array([part[:, dim:-1] for part in self._parts(Y)]).reshape(2, len(Y), T, problem.K)
        reach = [np.linalg.norm(Y[:, :T], axis=1), Y[:, T:dim].max(axis=1)]
        return np.linalg.norm(errors, axis=3).sum(axis=2) + reach

    def swings(self, Y: np.ndarray, problem: Problem, region: Region, room: Pair) -> Pair:
        return self._highest(-Y, problem).max(axis=0), self._highest(Y, problem).max(axis=0)

    def worst(self, Y: np.ndarray, problem: Problem, region: Region) -> Pair:
        T, dim, (ellipsoid, anchors) = self.periods, self.P.shape[1], self._parts(Y)
        anchored = self._highest(Y, problem).argmax(axis=0) == 1
        z, zeta = super().worst(np.where(anchored[:, None], anchors, ellipsoid), problem, region)
        z[anchored] = np.eye(dim)[T + Y[anchored, T:dim].argmax(axis=1)]
        return z, zeta

    def arrays(self) -> dict[str, np.ndarray]:
        return {**super().arrays(), "periods": np.array(self.periods)}
