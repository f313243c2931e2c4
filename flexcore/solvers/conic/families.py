"""Each policy's robust constraints in cvxpy, on its scaled coefficients X = [P, L, gamma, higher].

Constraint i has the coefficients Y_i = A_i X + offsets_i, and must stay within 1 - slack on each side that can bind.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.fft
import scipy.sparse as sp

from flexcore.offers.corner_policy import CornerPolicy, corners, products, subsets
from flexcore.offers.policies import Policy
from flexcore.offers.quadratic_policy import QuadraticPolicy, ball_of
from flexcore.offers.regions import NormBall
from flexcore.solvers.constraints import Constraints
from flexcore.solvers.scaling import ScaledProblem


class AffineFamily:
    """Theorem 2 of Cui, Zamzam and Bernstein, in the devices' coordinates:

        +-Y_i,constant + |Y_i,xi|_dual + sum_t |Y_i,zeta_t| <= 1 - slack.

    Attributes
    ----------
    axes : (T,) array of bool
        The entries of xi that are in use.
    used : (columns,) array of bool
        The columns of X that are in use.
    error_period : (columns,) array of int
        The latest period whose error each column needs; 0 if none.
    """

    policy: type[Policy] = Policy

    def __init__(self, scaled: ScaledProblem, shape: type[NormBall], axes: np.ndarray) -> None:
        problem = scaled.problem
        self.scaled = scaled
        self.shape = shape
        self.axes = axes
        self.T = problem.T
        self.constant_column = problem.T * (1 + problem.K)
        self.zeta_columns = slice(problem.T, self.constant_column)
        zeta_used = np.full(problem.K * problem.T, not problem.certain)
        self.used = np.concatenate([axes, zeta_used, [True]])
        self.error_period = np.concatenate([np.zeros(problem.T, dtype=int), problem.zeta_period, [0]])

    @property
    def allowed(self) -> np.ndarray:
        """Which coefficients (n, columns) may differ from zero. A tolerance has only those of terms with an error."""
        known = self.scaled.period[:, None] >= self.error_period * self.scaled.causal
        has_use = self.scaled.dispatchable[:, None] | (self.error_period > 0)
        return self.used & known & has_use

    def offsets(self, constraints: Constraints) -> np.ndarray:
        """Y (m, columns) where X is zero."""
        offsets = np.zeros((len(constraints), len(self.used)))
        offsets[:, self.zeta_columns] = constraints.theta.toarray()
        offsets[:, self.constant_column] = constraints.offset
        return offsets

    def padded(self, X: np.ndarray) -> np.ndarray:
        """X with zeros for the higher terms that it lacks."""
        return np.pad(X, ((0, 0), (0, len(self.used) - X.shape[1])))

    def variable(self) -> Any:
        """X as an expression, with a variable for each allowed coefficient."""
        allowed = self.allowed
        places = np.flatnonzero(allowed.ravel(order="F"))
        entries = _scatter(allowed.size, places) @ cp.Variable(len(places))
        return cp.reshape(entries, allowed.shape, order="F")

    def limits(self, X: Any, constraints: Constraints, slack: Any) -> list[Any]:
        """The cvxpy constraints that keep each of `constraints` `slack` inside its limits, for all xi and zeta."""
        A = constraints.A
        K = self.scaled.problem.K
        offsets = self.offsets(constraints)
        half_range = cp.Constant(np.zeros(len(constraints)))
        if self.axes.any():
            half_range += cp.norm(A @ X[:, np.flatnonzero(self.axes)], self.shape.dual_norm, axis=1)

        can_be_nonzero = (abs(A) @ self.allowed + np.abs(offsets)) > 0
        for t in range(self.T):
            zeta_t = slice(self.T + K * t, self.T + K * (t + 1))
            moved = np.flatnonzero(can_be_nonzero[:, zeta_t].any(axis=1))
            if len(moved):
                by_zeta = A[moved] @ X[:, zeta_t] + offsets[moved, zeta_t]
                half_range += _scatter(len(constraints), moved) @ cp.norm(by_zeta, axis=1)

        centre = A @ X[:, self.constant_column] + constraints.offset
        bound = cp.Variable(len(constraints))  # both sides share the cones through it
        limits = [half_range <= bound]
        for sign, can_bind in _sides(constraints):
            limits.append((sign * centre + bound)[np.flatnonzero(can_bind)] <= 1 - slack)
        return limits

    def rotate(self, X: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        """The same policy in terms of a new xi, where the old one is `rotation` (T, T) times the new."""
        return np.hstack([X[:, : self.T] @ rotation, X[:, self.T :]])


class CornerFamily(AffineFamily):
    """The exact box for certain loads. Each corner c has a free dispatch x_c, with +-(A x_c + offset) <= 1 - slack."""

    policy = CornerPolicy

    def __init__(self, scaled: ScaledProblem, shape: type[NormBall], axes: np.ndarray) -> None:
        super().__init__(scaled, shape, axes)
        higher_count = len(subsets(self.T))
        self.used[: self.T] = True
        self.used = np.append(self.used, np.ones(higher_count, dtype=bool))
        self.error_period = np.append(self.error_period, np.zeros(higher_count, dtype=int))

    def variable(self) -> Any:
        """X as an expression in the corners' dispatches. Over the corners, the policy's features are orthogonal."""
        z = corners(self.T)
        no_error = np.zeros((len(z), self.constant_column - self.T))
        features = np.column_stack([z, no_error, np.ones(len(z)), products(z)])
        self._dispatches = cp.Variable((len(self.scaled.free), len(z)))
        return self._dispatches @ (features / len(z))

    def limits(self, X: Any, constraints: Constraints, slack: Any) -> list[Any]:
        at_corners = constraints.A @ self._dispatches + np.tile(constraints.offset[:, None], 2**self.T)
        return [sign * at_corners[np.flatnonzero(can_bind)] <= 1 - slack for sign, can_bind in _sides(constraints)]


class QuadraticFamily(AffineFamily):
    """Theorem 1 of Cui, Zamzam and Bernstein, which is the S-lemma.

    Let Q_i be the matrix of +-Y_i, less its constant, as a quadratic form in (1, eta), with eta = (xi, zeta). Each side
    of each constraint has multipliers lambda >= 0, one for the 1 and one for each ball of eta, with

        diag(lambda[ball]) - Q_i positive semidefinite,    sum(lambda) +- Y_i,constant <= 1 - slack.
    """

    policy = QuadraticPolicy

    def __init__(self, scaled: ScaledProblem, shape: type[NormBall], axes: np.ndarray) -> None:
        super().__init__(scaled, shape, axes)
        self._ball = ball_of(scaled.problem)
        self._pairs = np.triu_indices(len(self._ball))
        a, b = self._pairs
        self.used = np.append(self.used, self.used[a] & self.used[b])
        self.error_period = np.append(self.error_period, self.error_period[b])

    def variable(self) -> Any:
        """X as an expression, with each control's coefficients in a dense orthonormal basis.

        Each variable then touches whole matrices, so a sparse factorisation eliminates the matrices first. Otherwise it
        eliminates the variables first, and fills in all matrices against each other.
        """
        allowed = self.allowed
        basis = sp.block_diag([scipy.fft.dct(np.eye(count), norm="ortho") for count in allowed.sum(axis=1)])
        entries = _scatter(allowed.size, np.flatnonzero(allowed)) @ basis @ cp.Variable(allowed.sum())
        return cp.reshape(entries, allowed.shape, order="C")

    def limits(self, X: Any, constraints: Constraints, slack: Any) -> list[Any]:
        # Under a causal policy a constraint involves no error after its own period, so its matrix is smaller.
        problem = self.scaled.problem
        if self.scaled.causal and not problem.certain:
            last_period = problem.constraint_period[constraints.index]
        else:
            last_period = np.full(len(constraints), self.T)

        limits = []
        for period in np.unique(last_period):
            of_period = constraints.where(last_period == period)
            eta = np.flatnonzero(self.used[: len(self._ball)] & (self._ball <= period))
            to_form = self._coefficients_to_form(eta)
            to_diagonal = self._multipliers_to_diagonal(eta)
            for sign, can_bind in _sides(of_period):
                side = of_period.where(can_bind)
                Y = sign * (side.A @ X + self.offsets(side))
                multipliers = cp.Variable((len(side), len(to_diagonal)), nonneg=True)
                flat_matrices = multipliers @ to_diagonal - Y @ to_form
                matrices = cp.reshape(flat_matrices, (len(side), 1 + len(eta), 1 + len(eta)), order="C")
                limits.append(cp.PSD(matrices))
                limits.append(cp.sum(multipliers, axis=1) + Y[:, self.constant_column] <= 1 - slack)
        return limits

    def _coefficients_to_form(self, eta: np.ndarray) -> sp.csr_array:
        """The linear map from Y_i to the flattened Q_i, over 1 and these entries of eta."""
        a, b = self._pairs
        full_size = 1 + len(self._ball)
        column_of_entry = np.full((full_size, full_size), -1)  # the column of Y that each entry of Q comes from
        column_of_entry[0, 1:] = np.arange(len(self._ball))
        column_of_entry[1 + a, 1 + b] = self.constant_column + 1 + np.arange(len(a))
        column_of_entry = np.maximum(column_of_entry, column_of_entry.T)

        kept = np.append(0, 1 + eta)
        size = len(kept)
        columns = column_of_entry[np.ix_(kept, kept)].ravel()
        share = np.where(np.eye(size, dtype=bool), 1.0, 0.5).ravel()  # two entries share a term off the diagonal
        entries = np.arange(1, size**2)  # all but the first, which is the constant's
        return sp.csr_array((share[entries], (columns[entries], entries)), shape=(len(self.used), size**2))

    def _multipliers_to_diagonal(self, eta: np.ndarray) -> np.ndarray:
        """The linear map from lambda to the flattened diag(lambda[ball]), over 1 and these entries of eta."""
        ball = np.append(-1, self._ball[eta])
        return np.array([np.diag(ball == label).ravel() for label in np.unique(ball)], dtype=float)

    def rotate(self, X: np.ndarray, rotation: np.ndarray) -> np.ndarray:
        a, b = self._pairs
        size = len(self._ball)
        first_higher = self.constant_column + 1
        eta_rotation = np.eye(size)
        eta_rotation[: self.T, : self.T] = rotation
        forms = np.zeros((len(X), size, size))
        forms[:, a, b] = X[:, first_higher:]
        forms = eta_rotation.T @ forms @ eta_rotation
        higher = forms[:, a, b] + (a != b) * forms[:, b, a]
        return np.hstack([super().rotate(X[:, :first_higher], rotation), higher])


def _sides(constraints: Constraints) -> list[tuple[int, np.ndarray]]:
    """The sign of the lower and of the upper side, with a mask of where it can bind, unless that is nowhere."""
    both = [(-1, constraints.sides[:, 0]), (1, constraints.sides[:, 1])]
    return [(sign, can_bind) for sign, can_bind in both if can_bind.any()]


def _scatter(size: int, places: np.ndarray) -> sp.csc_array:
    """The matrix that puts a short vector at these places of a vector of zeros of this size."""
    return sp.eye_array(size, format="csc")[:, places]


FAMILIES = {family.policy.name: family for family in (AffineFamily, CornerFamily, QuadraticFamily)}
