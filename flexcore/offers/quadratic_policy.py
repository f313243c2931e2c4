"""Theorem 1's quadratic policy, and its certificate by the S-lemma."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flexcore.offers.policies import Pair, Policy
from flexcore.offers.regions import Region
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit


def ball_of(problem: Problem) -> np.ndarray:
    """For each entry of eta = (xi, zeta), the ball that holds it: 0 for xi, or its period. Certain loads have none."""
    return np.concatenate([np.zeros(problem.T, dtype=int), problem.zeta_period[: 0 if problem.certain else None]])


@dataclass(frozen=True, eq=False)
class QuadraticPolicy(Policy):
    """`higher` multiplies eta_a eta_b for a <= b, row by row; eta is (xi, zeta), or xi alone for certain loads."""

    name: ClassVar[str] = "quadratic"

    @property
    def _size(self) -> int:
        return int(np.sqrt(2 * self.higher.shape[1]))

    def terms(self, z: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        eta, (a, b) = np.hstack([z, zeta]), np.triu_indices(self._size)
        return np.column_stack([super().terms(z, zeta), eta[:, a] * eta[:, b]])

    def error_period(self, problem: Problem) -> np.ndarray:
        periods = super().error_period(problem)
        periods[-self.higher.shape[1] :] = periods[np.triu_indices(self._size)[1]]
        return periods

    def _forms(self, Y: np.ndarray) -> np.ndarray:
        """Each row, less its constant, as the symmetric matrix of a quadratic form in (1, eta)."""
        size, (a, b) = self._size, np.triu_indices(self._size)
        forms = np.zeros((len(Y), size + 1, size + 1))
        forms[:, 0, 1:] = Y[:, :size]
        forms[:, a + 1, b + 1] = Y[:, -len(a) :]
        return (forms + forms.transpose(0, 2, 1)) / 2

    def swings(self, Y: np.ndarray, problem: Problem, region: Region, room: Pair) -> Pair:
        dim, forms = self.P.shape[1], self._forms(Y)
        ball = np.concatenate([[0], np.ones(dim, dtype=int), 1 + problem.zeta_period])[: self._size + 1]
        left_out = np.abs(Y[:, self._size : dim + self.L.shape[1]]).sum(axis=1)
        return s_lemma_bound(-forms, ball, room[0]) + left_out, s_lemma_bound(forms, ball, room[1]) + left_out

    def worst(self, Y: np.ndarray, problem: Problem, region: Region) -> Pair:
        """A local maximum, climbed to from the worst case of the affine part."""
        forms, T, size = self._forms(Y), problem.T, self._size
        eta = np.hstack(super().worst(Y, problem, region))
        convexity = np.linalg.norm(forms[:, 1:, 1:], axis=(1, 2))[:, None]
        for _ in range(50):
            slope = forms[:, 1:, 0] + np.einsum("iab,ib->ia", forms[:, 1:, 1:], eta[:, :size])
            eta[:, :size] = slope + convexity * eta[:, :size]
            zeta = unit(eta[:, T:].reshape(len(Y), T, problem.K)).reshape(len(Y), T * problem.K)
            eta = np.hstack([unit(eta[:, :T]), zeta])
        return eta[:, :T], eta[:, T:]


def s_lemma_bound(forms: np.ndarray, ball: np.ndarray, room: np.ndarray) -> np.ndarray:
    """An upper bound on x' form x for each of `forms` (m, n, n), where each ball of x has length at most 1.

    It is the sum of multipliers that make diag(multipliers) - form positive definite, as in Theorem 1. A barrier
    method lowers them from a safe start, so every iterate is a bound, and none depends on the solver's word. A
    bound that is well inside its `room` is left loose.
    """
    member = np.eye(ball.max() + 1)[ball]
    safe = np.sqrt(member.T @ forms**2 @ member).sum(axis=2)
    bound = safe.sum(axis=1)
    near = np.flatnonzero((bound > 0.9 * room) & (bound > 0))
    size = bound[near]
    scaled, multipliers = forms[near] / size[:, None, None], safe[near] / size[:, None] + 0.1
    weight = np.full(len(near), 10.0)
    live = np.arange(len(near))
    for _ in range(400):
        if not len(live):
            break
        current = multipliers[live]
        inverse = np.linalg.inv(_diagonal(current[:, ball]) - scaled[live])
        slope = weight[live, None] - np.einsum("iaa->ia", inverse) @ member - 1 / current
        curvature = member.T @ inverse**2 @ member + _diagonal(1 / current**2 + 1e-14 * weight[live, None] ** 2)
        step = np.linalg.solve(curvature, slope[:, :, None])[:, :, 0]
        decrement = np.sqrt(np.abs((step * slope).sum(axis=1)))
        multipliers[live] = current - step / (1 + decrement[:, None])
        weight[live] *= np.where(decrement < 0.7, 6, 1)
        above_room = multipliers[live].sum(axis=1) - room[near[live]] / size[live]
        settled = np.abs(above_room) * weight[live] > 100 * (len(ball) + member.shape[1])
        live = live[(weight[live] < 1e10) & ~settled]
    shortfall = np.maximum(-np.linalg.eigvalsh(_diagonal(multipliers[:, ball]) - scaled)[:, 0], 0)
    bound[near] = size * np.minimum(1, (np.abs(multipliers) + shortfall[:, None]).sum(axis=1))
    return bound


def _diagonal(entries: np.ndarray) -> np.ndarray:
    return entries[:, :, None] * np.eye(entries.shape[1])
