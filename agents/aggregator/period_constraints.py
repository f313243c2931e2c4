"""One period's network constraints under an offer's policy, evaluated in the linear model and in AC.

Here every constraint is one-sided, c <= limit. The m constraints of a period count twice: first negated, for their
lower limits, and then as they are. So arrays have 2m entries, and the worst case is always the highest value.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.period_model import PeriodModel, linearise
from tdflex.agents.aggregator.window import Window


def one_sided(values: np.ndarray) -> np.ndarray:
    """Values (S, m) of the constraints as (S, 2m)."""
    return np.hstack([-values, values])


@dataclass(frozen=True, eq=False)
class AcPoints:
    """S points of an offer, and one period's AC flow at each.

    Attributes
    ----------
    z : (S, dim) array
    zeta : (S, KT) array
        The points: coordinates of the dispatch, and the errors of the whole window.
    controls : (S, controls) array
    errors : (S, K) array
        The policy's set-points and the errors in this period.
    values : (S, 2m) array
        The constraints in AC; NaN where the power flow has no solution.
    """

    z: np.ndarray
    zeta: np.ndarray
    controls: np.ndarray
    errors: np.ndarray
    values: np.ndarray

    @property
    def highest(self) -> np.ndarray:
        """(2m,): each constraint's highest value over the points that have a solution."""
        return np.fmax.reduce(self.values)


class PeriodConstraints:
    """The network constraints of period t of a window, for one offer.

    Attributes
    ----------
    limit : (2m,) array
        The limits of the period's model, with no back-offs.
    linear_highest, half_range : (2m,) arrays
        The linear model's worst case over the offer and the uncertainty set, and half the range of its values.
    slack : (2m,) array
        `limit` less `linear_highest`.
    tangents : tuple of PeriodModel
        The tangent in each regime of the regulators, if the period has several.
    """

    def __init__(self, window: Window, offer: Offer, t: int) -> None:
        problem = offer.problem
        self.offer = offer
        self.block = problem.blocks[t]
        self.model = window.model
        self._step = window.step + t
        self._period = window.periods[t]
        self.tangents = self._period.tangents
        # The limits are drawn in by this already, so it is taken off every value that does not come from the mix.
        self._kink_allowance = 0.0 if self._period.kink_allowance is None else self._period.kink_allowance.ravel()
        self._own_errors = problem.K * t + np.arange(problem.K)  # this period's entries of zeta

        in_problem = slice(problem.block_starts[t], problem.block_starts[t + 1])
        lowest, highest = (end[in_problem] for end in offer.ranges)
        self.limit = np.append(-self._period.linear.lower, self._period.linear.upper)
        self.linear_highest = np.append(-lowest, highest)
        self.half_range = np.tile(highest - lowest, 2) / 2
        self.slack = self.limit - self.linear_highest

    def coefficients(self, W: Any, Theta: np.ndarray) -> np.ndarray:
        """The constraints W p + Theta zeta_t under the policy, as one-sided coefficients Y of its features."""
        policy = self.offer.policy
        Y = W @ policy.X[self.block.controls]
        Y[:, policy.zeta_columns.start + self._own_errors] += Theta
        return np.vstack([-Y, Y])

    def ac_coefficients(self, points: AcPoints, index: int) -> np.ndarray:
        """The `coefficients` of AC's own tangent at one of the `points`. It costs as much as many power flows."""
        tangent = linearise(self.model, self._step, points.controls[index], points.errors[index]).linear
        return self.coefficients(tangent.W, tangent.Theta)

    def in_regime(self, tangent: PeriodModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `coefficients` of one of the `tangents`, and the slack (2m,) and the half range (2m,) that they give."""
        W: Any = tangent.linear.W
        Y = self.coefficients(W, tangent.linear.Theta)
        centre = self.offer.policy.gamma[self.block.controls]
        at_centre = W @ centre + tangent.constant - self._period.constant
        half_range = self._largest_rise(Y)
        highest = one_sided(at_centre[None])[0] + half_range - self._kink_allowance
        return Y, self.limit - highest, half_range

    def worst_cases(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The z and zeta at which each row of coefficients is largest."""
        return self.offer.policy.worst_case(Y, self.offer.problem, self.offer.region)

    def solve_ac(self, z: np.ndarray, zeta: np.ndarray) -> AcPoints:
        """This period's power flow at the points z (S, dim) and zeta (S, KT)."""
        controls = self.offer.policy.setpoints(z, zeta, self.block.controls)
        errors = zeta[:, self._own_errors]
        flows = self.model.flows(self._step, controls, errors)
        values = one_sided(self._period.ac_values(self.model.grid, flows)) - self._kink_allowance
        return AcPoints(z, zeta, controls, errors, values)

    def linear_values(self, points: AcPoints) -> np.ndarray:
        """What the linear model gives (S, 2m) at the same points."""
        return one_sided((self.block.W @ points.controls.T).T + points.errors @ self.block.Theta.T)

    def representatives(
        self, Y: np.ndarray, candidates: np.ndarray, share: float, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A few of the `candidates`, whose worst cases are also nearly the worst for all the others.

        Neighbouring nodes are worst at almost the same point, so one power flow serves many constraints. A point covers
        a constraint if it takes it to `share` of its largest rise. The first candidate that is not yet covered becomes
        a representative, until all are covered or there are `most`.

        Returns
        -------
        chosen : array of int
            The representatives, as rows of Y.
        represented_by : (2m,) array of int
            For each candidate, the position in `chosen` of the one that takes it farthest; 0 for other constraints.
        """
        problem = self.offer.problem
        region = self.offer.region
        by_z = Y[candidates, self.offer.policy.z_columns]
        by_zeta = Y[candidates, self.offer.policy.zeta_columns]
        by_period = by_zeta.reshape(len(candidates), problem.T, problem.K)
        largest_rise = self._largest_rise(Y[candidates])

        chosen: list[int] = []
        best_share = np.full(len(candidates), -np.inf)
        represented_by = np.zeros(len(Y), dtype=int)
        while len(chosen) < most and (best_share < share).any():
            first = int(np.argmax(best_share < share))
            z = region.extreme(by_z[[first]])[0]
            zeta = unit(by_period[first]).ravel()
            rise = by_z @ z + by_zeta @ zeta
            reached_share = (rise + 1e-30) / (largest_rise + 1e-30)  # 1 for a constraint that nothing moves
            represented_by[candidates[reached_share > best_share]] = len(chosen)
            best_share = np.maximum(best_share, reached_share)
            chosen.append(first)
        return candidates[chosen], represented_by

    def _largest_rise(self, Y: np.ndarray) -> np.ndarray:
        """How far the dispatch and the errors can raise each row of coefficients, by the policy's affine terms."""
        policy = self.offer.policy
        by_period = Y[:, policy.zeta_columns].reshape(len(Y), self.offer.problem.T, self.offer.problem.K)
        return self.offer.region.support(Y[:, policy.z_columns]) + np.linalg.norm(by_period, axis=2).sum(axis=1)
