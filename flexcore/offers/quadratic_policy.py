"""The quadratic policy of the paper's Theorem 1, and its certificate by the S-lemma."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flexcore.offers.policies import Pair, Policy
from flexcore.offers.regions import Region
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit

ASCENT_STEPS = 50  # towards a constraint's worst case
WORTH_TIGHTENING = 0.9  # share of its slack from which a constraint's quick bound is improved

# The barrier method of `s_lemma_bound`.
MAX_NEWTON_STEPS = 400
FIRST_WEIGHT = 10.0
LAST_WEIGHT = 1e10
WEIGHT_GROWTH = 6
CENTRED = 0.7  # the Newton decrement below which the weight grows
DECIDED = 100  # duality gaps between a bound and its slack, beyond which more digits change no verdict


def ball_of(problem: Problem) -> np.ndarray:
    """For each entry of eta = (xi, zeta), the ball that holds it: 0 for xi, or its period. Certain loads have none."""
    of_xi = np.zeros(problem.T, dtype=int)
    if problem.certain:
        return of_xi
    return np.concatenate([of_xi, problem.zeta_period])


@dataclass(frozen=True, eq=False)
class QuadraticPolicy(Policy):
    """p = P xi + L zeta + gamma + sum over a <= b of higher_ab eta_a eta_b.

    eta is (xi, zeta), or xi alone for certain loads. The pairs (a, b) are in the order of `numpy.triu_indices`.
    """

    name: ClassVar[str] = "quadratic"

    @property
    def _eta_size(self) -> int:
        """The n for which `higher` has n (n + 1) / 2 columns."""
        return int(np.sqrt(2 * self.higher.shape[1]))

    def features(self, z: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        eta = np.hstack([z, zeta])
        a, b = np.triu_indices(self._eta_size)
        return np.column_stack([super().features(z, zeta), eta[:, a] * eta[:, b]])

    def error_period(self, problem: Problem) -> np.ndarray:
        periods = super().error_period(problem)
        _, later_factor = np.triu_indices(self._eta_size)
        periods[self.constant_column + 1 :] = periods[later_factor]
        return periods

    def half_ranges(self, Y: np.ndarray, problem: Problem, region: Region, slack: Pair) -> Pair:
        forms = self._quadratic_forms(Y)
        # The forms act on (1, eta). The 1 is a ball of its own, xi is the next, and each period's errors follow.
        ball = np.concatenate([[0], np.ones(self.P.shape[1], dtype=int), 1 + problem.zeta_period])
        ball = ball[: self._eta_size + 1]
        from_errors_outside_eta = np.abs(Y[:, self._eta_size : self.constant_column]).sum(axis=1)
        slack_below, slack_above = slack
        down = s_lemma_bound(-forms, ball, slack_below) + from_errors_outside_eta
        up = s_lemma_bound(forms, ball, slack_above) + from_errors_outside_eta
        return down, up

    def worst_case(self, Y: np.ndarray, problem: Problem, region: Region) -> Pair:
        """A local maximum, climbed to from the worst case of the affine part.

        Adding c |eta|^2 makes the form convex, for c the norm of its quadratic part. Each step then moves to the
        point of the balls that is best for the gradient, which never lowers the value.
        """
        T = problem.T
        size = self._eta_size
        forms = self._quadratic_forms(Y)
        linear = forms[:, 1:, 0]
        quadratic = forms[:, 1:, 1:]
        convexity = np.linalg.norm(quadratic, axis=(1, 2))[:, None]
        eta = np.hstack(super().worst_case(Y, problem, region))
        for _ in range(ASCENT_STEPS):
            gradient = linear + np.einsum("iab,ib->ia", quadratic, eta[:, :size])
            eta[:, :size] = gradient + convexity * eta[:, :size]
            xi = unit(eta[:, :T])
            zeta = unit(eta[:, T:].reshape(len(Y), T, problem.K))
            eta = np.hstack([xi, zeta.reshape(len(Y), T * problem.K)])
        return eta[:, :T], eta[:, T:]

    def _quadratic_forms(self, Y: np.ndarray) -> np.ndarray:
        """Each constraint, less its constant, as the symmetric matrix (m, 1 + n, 1 + n) of a form in (1, eta)."""
        size = self._eta_size
        a, b = np.triu_indices(size)
        forms = np.zeros((len(Y), size + 1, size + 1))
        forms[:, 0, 1:] = Y[:, :size]
        forms[:, a + 1, b + 1] = Y[:, self.constant_column + 1 :]
        return (forms + forms.transpose(0, 2, 1)) / 2


def s_lemma_bound(forms: np.ndarray, ball: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """An upper bound (m,) on x' Q x for each form Q, where each ball of x has length at most 1.

    By the S-lemma, as in Theorem 1 of Cui, Zamzam and Bernstein, x' Q x <= sum(lambda) for any multipliers with

        lambda >= 0,    diag(lambda[ball]) - Q positive semidefinite.

    The multipliers are found here and checked by an eigenvalue, so the bound does not depend on a solver's word.

    Parameters
    ----------
    forms : (m, n, n) array
        The symmetric matrices Q.
    ball : (n,) array of int
        The ball that each entry of x belongs to, from 0.
    slack : (m,) array
        A bound that is well below this is left loose.
    """
    member = np.eye(ball.max() + 1)[ball]  # (n, balls)
    # Block diagonal dominance gives multipliers at once: the sum of the norms of the blocks in each ball's rows.
    dominant = np.sqrt(member.T @ forms**2 @ member).sum(axis=2)
    bound = dominant.sum(axis=1)

    tight = np.flatnonzero((bound > WORTH_TIGHTENING * slack) & (bound > 0))
    size = bound[tight]
    scaled_forms = forms[tight] / size[:, None, None]
    strictly_feasible = dominant[tight] / size[:, None] + 0.1
    multipliers = _least_multipliers(scaled_forms, ball, strictly_feasible, slack[tight] / size)

    least_eigenvalue = np.linalg.eigvalsh(_diagonal(multipliers[:, ball]) - scaled_forms)[:, 0]
    shortfall = np.maximum(-least_eigenvalue, 0)
    proven = (np.abs(multipliers) + shortfall[:, None]).sum(axis=1)
    bound[tight] = size * np.minimum(1, proven)
    return bound


def _least_multipliers(forms: np.ndarray, ball: np.ndarray, start: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """The multipliers (m, balls) of least sum, by a barrier method from a strictly feasible `start`.

    Damped Newton steps minimise

        weight sum(lambda) - log det(diag(lambda[ball]) - Q) - sum(log lambda),

    while the weight grows. The duality gap is about (n + balls) / weight.
    """
    member = np.eye(ball.max() + 1)[ball]
    multipliers = start.copy()
    weight = np.full(len(forms), FIRST_WEIGHT)
    active = np.arange(len(forms))
    for _ in range(MAX_NEWTON_STEPS):
        if not len(active):
            break
        current = multipliers[active]
        inverse = np.linalg.inv(_diagonal(current[:, ball]) - forms[active])
        gradient = weight[active, None] - np.einsum("iaa->ia", inverse) @ member - 1 / current
        regularisation = 1e-14 * weight[active, None] ** 2
        hessian = member.T @ inverse**2 @ member + _diagonal(1 / current**2 + regularisation)
        step = np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
        decrement = np.sqrt(np.abs((step * gradient).sum(axis=1)))
        multipliers[active] = current - step / (1 + decrement[:, None])
        weight[active] *= np.where(decrement < CENTRED, WEIGHT_GROWTH, 1)

        above_slack = multipliers[active].sum(axis=1) - slack[active]
        decided = np.abs(above_slack) * weight[active] > DECIDED * (len(ball) + member.shape[1])
        active = active[(weight[active] < LAST_WEIGHT) & ~decided]
    return multipliers


def _diagonal(entries: np.ndarray) -> np.ndarray:
    """Diagonal matrices (m, n, n) from their entries (m, n)."""
    return entries[:, :, None] * np.eye(entries.shape[1])
