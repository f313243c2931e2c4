"""Each pair of shape and policy, as cvxpy constraints on the policy's scaled coefficients X = [P, L, gamma, higher]."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.fft
import scipy.sparse as sp

from flexcore.offers.box import Box
from flexcore.offers.corner_policy import CornerPolicy, corners, products, subsets
from flexcore.offers.policies import Policy
from flexcore.offers.quadratic_policy import QuadraticPolicy, ball_of
from flexcore.offers.regions import Region
from flexcore.solvers.scaling import Constraints, Scaled


class AffineFamily:
    """Theorem 2 in device coordinates. `axes` (T,) marks the entries of xi that are in use."""

    policy: type[Policy] = Policy

    def __init__(self, scaled: Scaled, shape: type[Region], axes: np.ndarray) -> None:
        self.scaled, self.shape, self.axes = scaled, shape, axes
        problem = scaled.problem
        self.T, self.constant = problem.T, problem.T * (1 + problem.K)
        self.used = np.concatenate([axes, np.full(problem.K * self.T, not problem.certain), [True]])
        self.error_period = np.concatenate([np.zeros(self.T, dtype=int), problem.zeta_period, [0]])
        self._add_terms()

    def _add_terms(self) -> None:
        """Extend `used` and `error_period` by the policy's higher terms."""

    @property
    def allowed(self) -> np.ndarray:
        """Which coefficients may differ from zero."""
        return self.used & (self.scaled.period[:, None] >= self.error_period * self.scaled.causal)

    def offsets(self, rows: Constraints) -> np.ndarray:
        """What the rows' coefficients are when X is zero."""
        offsets = np.zeros((len(rows), len(self.used)))
        offsets[:, self.T : self.constant], offsets[:, self.constant] = rows.theta.toarray(), rows.offset
        return offsets

    def variable(self) -> Any:
        """X as an expression."""
        where = np.flatnonzero(self.allowed.ravel(order="F"))
        scatter = sp.eye_array(self.allowed.size, format="csc")[:, where]
        return cp.reshape(scatter @ cp.Variable(len(where)), self.allowed.shape, order="F")

    def limits(self, X: Any, rows: Constraints, slack: Any) -> list[Any]:
        """Each row stays `slack` inside its limits, whatever xi and zeta."""
        K, offsets, swing = self.scaled.problem.K, self.offsets(rows), cp.Constant(np.zeros(len(rows)))
        if self.axes.any():
            swing += cp.norm(rows.A @ X[:, np.flatnonzero(self.axes)], 1 if self.shape is Box else 2, axis=1)
        live = (abs(rows.A) @ self.allowed + np.abs(offsets)) > 0
        for first in range(self.T, self.constant, max(K, 1)):
            touched, group = np.flatnonzero(live[:, first : first + K].any(axis=1)), slice(first, first + K)
            if len(touched):
                scatter = sp.eye_array(len(rows), format="csc")[:, touched]
                swing += scatter @ cp.norm(rows.A[touched] @ X[:, group] + offsets[touched, group], axis=1)
        centre, worst = rows.A @ X[:, self.constant] + rows.offset, cp.Variable(len(rows))
        return [swing <= worst, *((sign * centre + worst)[side] <= 1 - slack for sign, side in _sides(rows))]

    def rotate(self, X: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        """The same policy in terms of a new xi, where the old one is `rotation` times the new."""
        return np.hstack([X[:, : self.T] @ rotation, X[:, self.T :]])


class CornerFamily(AffineFamily):
    """The exact box for certain loads: one free dispatch for each corner."""

    policy = CornerPolicy

    def _add_terms(self) -> None:
        count = len(subsets(self.T))
        self.used = np.concatenate([np.ones(self.T, dtype=bool), self.used[self.T :], np.ones(count, dtype=bool)])
        self.error_period = np.append(self.error_period, np.zeros(count, dtype=int))

    def variable(self) -> Any:
        z = corners(self.T)
        terms = np.column_stack([z, np.zeros((len(z), self.constant - self.T)), np.ones(len(z)), products(z)])
        self._dispatches = cp.Variable((len(self.scaled.free), len(z)))
        return self._dispatches @ (terms / len(z))  # over the corners, the terms are orthogonal

    def limits(self, X: Any, rows: Constraints, slack: Any) -> list[Any]:
        values = rows.A @ self._dispatches + np.tile(rows.offset[:, None], 2**self.T)
        return [sign * values[side] <= 1 - slack for sign, side in _sides(rows)]


class QuadraticFamily(AffineFamily):
    """Theorem 1: a matrix inequality for each side of each row."""

    policy = QuadraticPolicy

    def _add_terms(self) -> None:
        self.ball = ball_of(self.scaled.problem)
        self.pairs = a, b = np.triu_indices(len(self.ball))
        self.used = np.append(self.used, self.used[a] & self.used[b])
        self.error_period = np.append(self.error_period, self.error_period[b])

    def variable(self) -> Any:
        # In a dense basis each variable touches whole matrices, so a sparse factorisation eliminates the matrices
        # first. Otherwise it eliminates the variables first, and fills in all matrices against each other.
        allowed = self.allowed
        mixing = sp.block_diag([scipy.fft.dct(np.eye(count), norm="ortho") for count in allowed.sum(axis=1)])
        scatter = sp.eye_array(allowed.size, format="csc")[:, np.flatnonzero(allowed)]
        return cp.reshape(scatter @ mixing @ cp.Variable(allowed.sum()), allowed.shape, order="C")

    def limits(self, X: Any, rows: Constraints, slack: Any) -> list[Any]:
        # A causal row involves no error after its own period, so its matrix is smaller.
        problem, constraints = self.scaled.problem, []
        by_period = self.scaled.causal and not problem.certain
        last = problem.constraint_period[rows.index] if by_period else np.full(len(rows), self.T)
        for period in np.unique(last):
            entries = np.flatnonzero(self.used[: len(self.ball)] & (self.ball <= period))
            to_form, to_diagonal = self._maps(entries)
            for sign, side in _sides(rows[np.flatnonzero(last == period)]):
                some = rows[np.flatnonzero(last == period)[side]]
                Y = sign * (some.A @ X + self.offsets(some))
                multipliers = cp.Variable((len(some), len(to_diagonal)), nonneg=True)
                shape = (len(some), len(entries) + 1, len(entries) + 1)
                constraints += [
                    cp.PSD(cp.reshape(multipliers @ to_diagonal - Y @ to_form, shape, order="C")),
                    cp.sum(multipliers, axis=1) + Y[:, self.constant] <= 1 - slack,
                ]
        return constraints

    def _maps(self, entries: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
        """From a row's coefficients, and from its multipliers, to a flattened matrix over (1, eta[entries])."""
        size = len(entries) + 1
        column = np.full((len(self.ball) + 1,) * 2, -1)
        column[0, 1:] = np.arange(len(self.ball))
        column[self.pairs[0] + 1, self.pairs[1] + 1] = self.constant + 1 + np.arange(len(self.pairs[0]))
        kept = np.append(0, entries + 1)
        column = np.maximum(column, column.T)[np.ix_(kept, kept)].ravel()
        share = (1 + np.eye(size)).ravel() / 2
        to_form = sp.csr_array((share[1:], (column[1:], np.arange(1, size**2))), shape=(len(self.used), size**2))
        ball = np.append(-1, self.ball[entries])
        return to_form, np.array([np.diag(1.0 * (ball == k)).ravel() for k in np.unique(ball)])

    def rotate(self, X: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        (a, b), size = self.pairs, len(self.ball)
        turn, Q = np.eye(size), np.zeros((len(X), size, size))
        turn[: self.T, : self.T], Q[:, a, b] = rotation, X[:, self.constant + 1 :]
        Q = turn.T @ Q @ turn
        higher = Q[:, a, b] + (a != b) * Q[:, b, a]
        return np.hstack([super().rotate(X, rotation)[:, : self.constant + 1], higher])


def _sides(rows: Constraints) -> list[tuple[int, np.ndarray]]:
    return [(sign, np.flatnonzero(side)) for sign, side in zip((-1, 1), rows.sides.T, strict=True) if side.any()]


FAMILIES = {family.policy.name: family for family in (AffineFamily, CornerFamily, QuadraticFamily)}
