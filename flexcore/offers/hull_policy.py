"""The policy of a hull offer: the same mix of the ellipsoid's policy and the anchors' as the dispatch is of them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flexcore.offers.policies import Pair, Policy
from flexcore.offers.regions import Region
from flexcore.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class HullPolicy(Policy):
    """For a firm hull, whose anchors all share one recourse, L + higher:

        p = P z + (L + sum(w) higher) zeta + gamma,    z = (xi, w).

    xi has `periods` entries, and w are the anchors' weights. P's column for an anchor is its schedule less gamma.
    """

    name: ClassVar[str] = "mixed"

    periods: int = 0

    @property
    def _blocks(self) -> int:
        """How many matrices of L's shape lie side by side in `higher`."""
        return self.higher.shape[1] // self.L.shape[1]

    def _block_weights(self, z: np.ndarray) -> np.ndarray:
        """(S, blocks): what multiplies each block of `higher`."""
        return z[:, self.periods :].sum(axis=1, keepdims=True)

    def features(self, z: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        weighted_errors = self._block_weights(z)[:, :, None] * zeta[:, None]
        return np.column_stack([super().features(z, zeta), weighted_errors.reshape(len(z), -1)])

    def error_period(self, problem: Problem) -> np.ndarray:
        periods = super().error_period(problem)
        periods[self.constant_column + 1 :] = np.tile(problem.zeta_period, self._blocks)
        return periods

    def recourse_gains(self) -> list[np.ndarray]:
        anchors = self.P.shape[1] - self.periods
        anchors_per_block = anchors // self._blocks
        of_blocks = [self.L + block for block in np.split(self.higher, self._blocks, axis=1)]
        return [*(of_blocks * anchors_per_block), self.L]

    def half_ranges(self, Y: np.ndarray, problem: Problem, region: Region, slack: Pair) -> Pair:
        """A constraint's worst case over the errors is convex in z. So it is largest on the ellipsoid or an anchor."""
        by_z = Y[:, self.z_columns]
        from_errors = self._rise_from_errors(self._by_zeta(Y), problem)
        down = self._rise_at_each_part(-by_z, from_errors).max(axis=1)
        up = self._rise_at_each_part(by_z, from_errors).max(axis=1)
        return down, up

    def worst_case(self, Y: np.ndarray, problem: Problem, region: Region) -> Pair:
        T = self.periods
        dim = self.P.shape[1]
        by_zeta = self._by_zeta(Y)
        rise = self._rise_at_each_part(Y[:, self.z_columns], self._rise_from_errors(by_zeta, problem))
        part = rise.argmax(axis=1)  # 0 for the ellipsoid, or the anchor's number from 1

        # On that part the policy is affine, with that part's coefficients of zeta.
        by_zeta_there = by_zeta[np.arange(len(Y)), np.minimum(part, self._blocks)]
        affine_Y = np.hstack([Y[:, :T], np.zeros((len(Y), dim - T)), by_zeta_there])
        z, zeta = super().worst_case(affine_Y, problem, region)
        at_anchor = part > 0
        z[at_anchor] = np.eye(dim)[T + part[at_anchor] - 1]
        return z, zeta

    def arrays(self) -> dict[str, np.ndarray]:
        return {**super().arrays(), "periods": np.array(self.periods)}

    def _by_zeta(self, Y: np.ndarray) -> np.ndarray:
        """(m, 1 + blocks, KT): the constraints' coefficients of zeta on the ellipsoid, and on the anchors."""
        on_ellipsoid = Y[:, None, self.zeta_columns]
        added = Y[:, self.constant_column + 1 :].reshape(len(Y), self._blocks, self.L.shape[1])
        return np.concatenate([on_ellipsoid, on_ellipsoid + added], axis=1)

    def _rise_from_errors(self, by_zeta: np.ndarray, problem: Problem) -> np.ndarray:
        """(m, 1 + blocks): the sum over the periods of the norms of those coefficients."""
        by_period = by_zeta.reshape(len(by_zeta), 1 + self._blocks, self.periods, problem.K)
        return np.sqrt(np.einsum("iatk,iatk->iat", by_period, by_period)).sum(axis=2)

    def _rise_at_each_part(self, by_z: np.ndarray, from_errors: np.ndarray) -> np.ndarray:
        """(m, 1 + A): how far each constraint can rise above its centre on the ellipsoid, and on each anchor."""
        on_ellipsoid = np.linalg.norm(by_z[:, : self.periods], axis=1) + from_errors[:, 0]
        on_anchors = by_z[:, self.periods :] + from_errors[:, 1:]
        return np.column_stack([on_ellipsoid, on_anchors])


@dataclass(frozen=True, eq=False)
class PricedHullPolicy(HullPolicy):
    """For a hull with a reserve price, where each anchor a has a recourse of its own, L + higher_a:

    p = P z + (L + sum_a w_a higher_a) zeta + gamma.
    """

    name: ClassVar[str] = "priced"

    def _block_weights(self, z: np.ndarray) -> np.ndarray:
        return z[:, self.periods :]
