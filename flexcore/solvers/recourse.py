"""The recourse of a single schedule, as variables and constraints of the program in `robust_schedule.py`.

The numbers in brackets are those of the constraints there.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexcore.problems.uncertainty import unit
from flexcore.solvers.assembly import Expressions, ProgramBuilder
from flexcore.solvers.constraints import Constraints
from flexcore.solvers.scaling import ScaledProblem

# A control whose entry of D is under this share of the largest, such as reactive power, does not respond. That assumes
# that all the devices' controls have one unit.
LEAST_SENSITIVITY = 0.3
RECOURSE_COST = 1e-4  # share of the price level for each MW of recourse, so that there is none that nothing pays for
LEAST_RESERVE_COST = RECOURSE_COST / 10  # so that r is no larger than it must be, even where reserve is free
NEGLIGIBLE_GAIN = 1e-10  # the solver's noise


@dataclass(frozen=True, eq=False)
class RecourseVariables:
    """The variables a (R, J), s (J,), r (T,) and u (U,)."""

    gains: np.ndarray
    magnitudes: np.ndarray
    reserves: np.ndarray
    half_ranges: np.ndarray


class Recourse:
    """The form of the recourse: which J controls respond to errors, and along which R directions.

    Control j responds to its own period's error zeta_t (K,) alone, by

        l_j zeta_t,    l_j = sign_j sum_k a_kj d_kt.

    That keeps nearly all that a longer memory would save, and makes a far smaller program. Each axis of zeta that
    moves a device's own limit, such as PV availability, is a direction d_k with k >= 1. The first direction d_0 is
    that in which the remaining axes move p0 the most. The directions are orthonormal, so |l_j| = |a_j|, unless those
    axes have no effect and d_0 is zero.

    Attributes
    ----------
    controls : (J,) array of int
        Positions among the free controls.
    sign : (J,) array
        The way in which each must move to lower p0.
    directions : (R, T, K) array
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        problem = scaled.problem
        T = problem.T
        K = problem.K
        self._scaled = scaled

        sensitivity = np.asarray(problem.D[:, scaled.free].sum(axis=0))
        largest = np.abs(sensitivity[scaled.dispatchable]).max(initial=0)
        is_sensitive = np.abs(sensitivity) >= LEAST_SENSITIVITY * largest
        self.controls = np.flatnonzero(is_sensitive | ~scaled.dispatchable)
        self.sign = -np.sign(sensitivity[self.controls])
        self._period = scaled.period[self.controls] - 1
        self._D_mw = sp.coo_array(scaled.D_mw[:, self.controls])

        periods = np.arange(T)
        self._B_mw = problem.B.toarray().reshape(T, T, K)[periods, periods]  # (T, K): each period's own error on p0
        device_axes = np.unique(scaled.local.theta.indices % K)
        is_other_axis = ~np.isin(np.arange(K), device_axes)
        directions = [unit(self._B_mw * is_other_axis)]
        for axis in device_axes:
            directions.append(np.tile(np.eye(K)[axis], (T, 1)))
        self.directions = np.array(directions)

    @property
    def effect_mw(self) -> np.ndarray:
        """(J,): how far each control moves p0 for each unit of x."""
        return np.bincount(self._D_mw.col, weights=np.abs(self._D_mw.data), minlength=len(self.controls))

    def L(self, gains: np.ndarray) -> np.ndarray:
        """The recourse (N, KT) in the controls' units, for values (R, J) of the variables a."""
        scaled = self._scaled
        problem = scaled.problem
        gains = np.where(np.abs(gains) > NEGLIGIBLE_GAIN, gains, 0)
        unscaled = gains * self.sign * scaled.scale[self.controls]
        L = np.zeros((problem.N, problem.T, problem.K))
        responses = np.einsum("rj,rjk->jk", unscaled, self.directions[:, self._period])
        L[scaled.free[self.controls], self._period] = responses
        return L.reshape(problem.N, -1)

    def add_to(
        self, program: ProgramBuilder, x: np.ndarray, constraints: Constraints, backoff: float, spare: float
    ) -> RecourseVariables:
        """Add the recourse's variables, and (2) to (6). `constraints` are all that `scaled` enforces, in its order."""
        problem = self._scaled.problem
        theta = constraints.theta.toarray().reshape(len(constraints), problem.T, problem.K)
        is_exact = self._has_exact_half_range(constraints, theta)
        A = sp.coo_array(constraints.A[:, self.controls])
        variables = self._add_variables(program, int(is_exact.sum()))

        # Of a bounded half range, the errors' direct part is a constant.
        direct = np.where(is_exact, 0, np.linalg.norm(theta, axis=2).sum(axis=1))
        lowest, highest = constraints.interval(constraints.radius * (1 - backoff) - direct)
        for side in add_limits(program, x, constraints, lowest, highest):
            self._add_half_ranges(side, variables, A, is_exact, 1 + spare)
        self._add_sign_constraints(program, variables)
        self._add_reserve_cones(program, variables)
        self._add_half_range_cones(program, variables, A, theta, is_exact)
        self._add_magnitude_cones(program, variables)
        return variables

    def set_costs(
        self, program: ProgramBuilder, variables: RecourseVariables, level: float, reserve_price: float
    ) -> None:
        """Set the costs of s and r, for prices of about the size `level`."""
        program.set_cost(variables.magnitudes, RECOURSE_COST * level * self.effect_mw)
        program.set_cost(variables.reserves, (reserve_price + LEAST_RESERVE_COST * level) / self._scaled.per_reach)

    def _has_exact_half_range(self, constraints: Constraints, theta: np.ndarray) -> np.ndarray:
        """Which constraints (m,) get a cone (5): those of one period that couple devices or that errors move directly.

        The others, such as a battery's energy, take the triangle inequality. For a control's bounds it is exact too.
        """
        scaled = self._scaled
        period_of_control = np.eye(scaled.problem.T)[scaled.period - 1]
        has_controls = abs(constraints.A) @ period_of_control > 0  # (m, T)
        has_errors = theta.any(axis=2)
        in_one_period = (has_controls | has_errors).sum(axis=1) == 1
        couples_devices = np.arange(len(constraints)) >= len(scaled.bounds) + len(scaled.local)
        return in_one_period & (couples_devices | theta.any(axis=(1, 2)))

    def _add_variables(self, program: ProgramBuilder, exact_count: int) -> RecourseVariables:
        R = len(self.directions)
        J = len(self.controls)
        gains = program.variables(R, J)
        magnitudes = program.variables(J) if R > 1 else gains[0]  # by (3), a single gain is its own magnitude
        reserves = program.variables(self._scaled.problem.T)
        half_ranges = program.variables(exact_count)
        return RecourseVariables(gains, magnitudes, reserves, half_ranges)

    def _add_half_ranges(
        self, side: Expressions, variables: RecourseVariables, A: sp.coo_array, is_exact: np.ndarray, factor: float
    ) -> None:
        """Add to one side of (2) `factor` times u_i, or times sum_j |A_ij| s_j, for A of shape (m, J)."""
        side[is_exact].add(variables.half_ranges, factor)
        bounded = ~is_exact[A.row]
        side[A.row[bounded]].add(variables.magnitudes[A.col[bounded]], factor * np.abs(A.data[bounded]))

    def _add_sign_constraints(self, program: ProgramBuilder, variables: RecourseVariables) -> None:
        """(3): along the first direction, no control adds to the error at the substation.

        With one direction, |a| is then a itself, and no cones (6) are needed.
        """
        program.at_most(np.zeros(len(self.controls))).add(variables.gains[0], -1.0)

    def _add_reserve_cones(self, program: ProgramBuilder, variables: RecourseVariables) -> None:
        """(4): the reserve covers the error that reaches the substation."""
        per_reach = self._scaled.per_reach
        D = self._D_mw
        passed_on = program.norm_at_most(variables.reserves, self._B_mw * per_reach[:, None])
        self._add_responses(passed_on[D.row], variables, D.col, D.data * per_reach[D.row])

    def _add_half_range_cones(
        self,
        program: ProgramBuilder,
        variables: RecourseVariables,
        A: sp.coo_array,
        theta: np.ndarray,
        is_exact: np.ndarray,
    ) -> None:
        """(5): u_i is at least the norm of what multiplies zeta_t in a constraint of one period."""
        own_theta = theta[is_exact].sum(axis=1)  # the other periods' are zero
        by_zeta = program.norm_at_most(variables.half_ranges, own_theta)
        exact = is_exact[A.row]
        cone = np.searchsorted(np.flatnonzero(is_exact), A.row[exact])
        self._add_responses(by_zeta[cone], variables, A.col[exact], A.data[exact])

    def _add_magnitude_cones(self, program: ProgramBuilder, variables: RecourseVariables) -> None:
        """(6): s_j is at least the norm of control j's gains."""
        if len(self.directions) > 1:
            gains_by_control = variables.gains.T
            program.norm_at_most(variables.magnitudes, np.zeros(gains_by_control.shape)).add(gains_by_control)

    def _add_responses(
        self, vectors: Expressions, variables: RecourseVariables, controls: np.ndarray, coefficients: np.ndarray
    ) -> None:
        """Add coefficient times l_j to each of the `vectors` (count, K), with j and the coefficient given for each."""
        signed = coefficients * self.sign[controls]
        by_gain = signed[:, None] * self.directions[:, self._period[controls]]  # (R, count, K)
        vectors.add(variables.gains[:, controls, None], by_gain)


def add_limits(
    program: ProgramBuilder, x: np.ndarray, constraints: Constraints, lowest: np.ndarray, highest: np.ndarray
) -> tuple[Expressions, Expressions]:
    """(2): A x <= highest and -A x <= -lowest. Returns both left-hand sides, to which half ranges can be added."""
    A = sp.coo_array(constraints.A)
    upper_side = program.at_most(highest)
    upper_side.add_product(A, x)
    lower_side = program.at_most(-lowest)
    lower_side.add_product(A, x, factor=-1.0)
    return upper_side, lower_side
