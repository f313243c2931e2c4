"""Douglas-Rachford iterations for the affine offer, and the bound that their dual variables prove.

The problem is that of Theorem 2 in Cui, Zamzam and Bernstein, in the variables of `ScaledProblem`, which have no units.
The unknown is X = [P, L, gamma], with a row for each control. Each constraint has a row of Y = A X + offsets, where
offsets = [0, theta, offset]. The columns fall into groups g: those of xi (one group for an ellipsoid, and one for each
entry for a box), those of each period's zeta, and the constant.

    maximise    log det E,  where E = D P,
    subject to  E lower triangular for an ellipsoid, or diagonal for a box,
                D L = -B,
                P_j = 0 and gamma_j = 0 for the controls j of a tolerance,
                sum_g |Y_ig| <= radius_i,
                Y_ig = 0 for the errors of periods after constraint i's, if the policy is causal.

A triangular E loses nothing, since xi may be rotated. It makes the objective sum_t log E_tt, which is concave.

The last two lines define the *robust set* of matrices Y. The bounds' rows of Y are X itself, so that set makes X causal
too. The splitting is between it and all the rest, in the norm |Y|^2 = sum_i weight_i |Y_i|^2. One step from the state
V is

    1.  Z = the projection of V on the robust set,
    2.  target = 2 Z - V,
    3.  X = argmin of -log det(D P) + |A X + offsets - target|^2 / 2,  subject to all but the robust set,
    4.  V = V + RELAXATION (A X + offsets - Z).

Step 1 uses radii that a small back-off has shrunk, so that iterates keep the true ones sooner. At a fixed point X is
optimal for those radii, and weight (V - Z) are the dual variables of the constraints. `dual_bound` uses the full radii,
so it bounds the true problem.
"""

from dataclasses import dataclass

import numpy as np

from flexcore.offers.regions import NormBall
from flexcore.solvers.constraints import Constraints
from flexcore.solvers.scaling import ScaledProblem
from flexcore.solvers.splitting.factors import Factors
from flexcore.solvers.splitting.layout import Layout
from flexcore.solvers.splitting.proximal import soft_threshold, volume_term

RELAXATION = 1.7  # 1 is the plain method, and anything between 0 and 2 converges
DUAL_ROUNDING = 1e-9  # share of the dual variables' size by which sigma must be negative to prove a region empty


@dataclass(frozen=True, eq=False)
class DualBound:
    """A proven upper bound on the scaled `log_det`, which is -inf if the region is empty.

    `dual_norms` (slots,) says how large a part each constraint has in the proof.
    """

    log_det: float
    dual_norms: np.ndarray


class Iteration:
    """The state of the splitting. Arrays over controls and constraints are in the slots of `layout`.

    Parameters
    ----------
    periods : (T,) array of bool
        The r periods whose powers can be chosen independently. Each has a column of P and a row of E. D has rows for
        these, and for any others in which a tolerance absorbs errors.
    dtype
        The precision of the large arrays.

    Attributes
    ----------
    columns : array of int
        Where X's columns are among a whole policy's. Other periods have no xi, and certain loads no zeta.
    error_period : array of int
        For each column, the period of its error, or 0.
    xi_rows : (r,) array of int
        The rows of D that E has.
    V : (slots, columns) array
    X, Y, M : arrays
        From the last step: X, A X + offsets, and the multipliers (rows of D, columns) on D X. Y shares its memory
        with a work array, and lasts until the next call of `group_norms`.
    weight, radius : (slots,) array
    threshold : (slots,) array
        By how much the last projection shortened each constraint's groups. Times `weight`, it is the multiplier.
    backoff : float
    backoff_factor : (slots,) array
        The projection shrinks each radius by the share backoff * backoff_factor, so that X is feasible before it has
        converged.
    """

    def __init__(
        self, scaled: ScaledProblem, periods: np.ndarray, shape: type[NormBall], dtype: type[np.floating]
    ) -> None:
        problem = scaled.problem
        T = problem.T
        self.scaled = scaled
        self.dtype = dtype
        has_tolerance = abs(scaled.D) @ ~scaled.dispatchable > 0
        balanced = periods | has_tolerance
        self.layout = Layout(scaled, balanced)
        self.xi_rows = np.flatnonzero(periods[balanced])
        self.rank = int(periods.sum())
        self._volume = volume_term(shape)

        self.error_count = 0 if problem.certain else problem.K * T
        zeta_period = problem.zeta_period[: self.error_count]
        self.columns = np.concatenate([np.flatnonzero(periods), T + np.arange(self.error_count), [T + problem.K * T]])
        self.error_period = np.concatenate([np.zeros(self.rank, dtype=int), zeta_period, [0]])
        self.xi_columns = slice(0, self.rank)
        self.zeta_columns = slice(self.rank, -1)
        self._required_DL = -scaled.B[balanced][:, : self.error_count]

        # Groups are in the order of their labels: negative for xi, 0 for the constant, and the period for zeta.
        column_label = np.concatenate([-1 - shape.coordinate_groups(self.rank), zeta_period, [0]])
        group_label, column_group = np.unique(column_label, return_inverse=True)
        self.xi_group_count = int((group_label < 0).sum())
        self._membership = np.eye(len(group_label), dtype=dtype)[:, column_group]  # (groups, columns)
        self._groups_without_errors = np.flatnonzero(group_label <= 0)
        self._columns_without_errors = np.flatnonzero(self.error_period == 0)
        self._known_from = np.maximum(group_label, 0) if scaled.causal else np.zeros_like(group_label)

        self.V = np.zeros((self.layout.size, len(self.columns)), dtype=dtype)
        self.weight = np.ones(self.layout.size)
        self.threshold = np.zeros(self.layout.size, dtype=dtype)
        self.backoff = 0.0
        self.add_coupling(scaled.coupling)

    # Changing the constraints and the weights.

    def add_coupling(self, added: Constraints) -> None:
        """Enforce more constraints. `restart` must follow before the next step."""
        layout = self.layout
        dtype = self.dtype
        layout.add_coupling(added)
        self.V = np.vstack([self.V, np.zeros((len(added), len(self.columns)), dtype=dtype)])
        self.weight = np.append(self.weight, np.ones(len(added)))
        self.threshold = np.append(self.threshold, np.zeros(len(added), dtype=dtype))
        self.backoff_factor = np.ones(layout.size)
        self.radius = layout.by_slot(layout.constraints.radius, padding=1).astype(dtype)
        self._work = np.empty((3, *self.V.shape), dtype=dtype)
        self._set_offsets()

        # A bound has its control's period.
        after_bounds = layout.constraints.index[len(self.scaled.free) :]
        period = np.append(self.scaled.period, self.scaled.problem.constraint_period[after_bounds])
        self._allowed = (self._known_from[:, None] <= layout.by_slot(period, padding=0)).astype(dtype)
        self._allowed[np.ix_(self._groups_without_errors, layout.tolerance_bounds)] = 0

    def _set_offsets(self) -> None:
        layout = self.layout
        constraints = layout.constraints
        of_xi = np.zeros((len(constraints), self.rank))
        of_zeta = constraints.theta[:, : self.error_count].toarray()
        self.offsets = layout.by_slot(np.column_stack([of_xi, of_zeta, constraints.offset]), padding=0)
        self._coupling_offsets = self.offsets[layout.coupling_slots].astype(self.dtype)
        # Errors move few of the devices' constraints, so a step adds only the offsets that are not zero.
        of_devices = self.offsets[: layout.device_slots]
        self._device_constants = of_devices[:, -1].astype(self.dtype)
        self._device_theta_at = np.nonzero(of_devices[:, :-1])
        self._device_theta = of_devices[self._device_theta_at].astype(self.dtype)

    def values_and_duals(self) -> tuple[np.ndarray, np.ndarray]:
        """Z and the dual variables weight (V - Z), each (slots, columns)."""
        Z = self._project(out=np.empty_like(self.V))
        return Z, (self.V - Z) * self.weight.astype(self.dtype)[:, None]

    def restart(self, Z: np.ndarray, duals: np.ndarray, weight: np.ndarray) -> None:
        """Go on from these values and dual variables, with new weights (slots,)."""
        self.threshold *= (self.weight / weight).astype(self.dtype)
        self.weight = weight
        self.V = (Z + duals / weight.astype(self.dtype)[:, None]).astype(self.dtype, copy=False)
        # Steps keep these at zero. A stored warm start may have other values.
        self.V[np.ix_(self.layout.tolerance_bounds, self._columns_without_errors)] = 0
        self._factors = Factors.of(self.layout, weight, self.xi_rows, self.dtype)

    # One step. It takes nearly all of the solver's time, so it works in place on arrays the size of V.

    def step(self) -> None:
        """Steps 1 to 4 of the module's docstring."""
        Y, Z, target = self._work
        self._project(out=Z)
        np.subtract(Z, self.V, out=target)  # the reflection 2 Z - V
        target += Z
        self._fit_policy(target, out=Y)
        change = np.subtract(Y, Z, out=Z)
        change *= self.dtype(RELAXATION)
        self.V += change
        self.Y = Y

    def _project(self, out: np.ndarray) -> np.ndarray:
        """Step 1. Each group of a row is shortened by the row's threshold: Z_ig = V_ig max(1 - tau_i / |V_ig|, 0).

        `group_norms` gives 0 for the errors that a constraint may not know, so their groups become zero.
        """
        norms = self.group_norms(self.V)
        radius = self.radius * (1 - self.backoff * self.backoff_factor).astype(self.dtype)
        self.threshold = soft_threshold(norms, radius, guess=self.threshold)
        kept_share = np.maximum(norms - self.threshold, 0) / (norms + self.dtype(1e-30))
        np.matmul(kept_share.T, self._membership, out=out)
        out *= self.V
        return out

    def _fit_policy(self, target: np.ndarray, out: np.ndarray) -> None:
        """Step 3, in the notation of `Factors`. It sets X and M, writes A X + offsets to `out`, and spoils `target`.

        W_d and W_c are the weights of the devices' and the coupling constraints. With b = target - offsets, the
        optimality conditions give

            X_0 = H^-1 A_d' W_d b_d                the fit to the devices' constraints alone,
            f_0 = Q (b_c - C X_0)                  the coupling constraints' multipliers, if D X were free,
            F   = D X_0 + D H^-1 C' f_0            what D X would then be,
            M   = S^-1 (wanted D X - F)            from `_power_multipliers`,
            f   = f_0 - Q C H^-1 D' M,
            X   = X_0 + H^-1 (C' f + D' M),        but zero where a tolerance has no coefficient.
        """
        factors = self._factors
        devices = slice(0, self.layout.device_slots)
        coupling = self.layout.coupling_slots
        k = len(self._coupling_offsets)

        target[devices, -1] -= self._device_constants
        target[self._device_theta_at] -= self._device_theta
        X = factors.fit.times(target)

        # Products with C and with D are made together, with C's k rows first.
        CD_X = factors.CD @ X
        # Its first k rows are f_0, and the others D H^-1 C' f_0. They then become f and M, in place.
        multipliers = factors.coupling_gain @ (target[coupling] - self._coupling_offsets - CD_X[:k])
        self.M = self._power_multipliers(F=CD_X[k:] + multipliers[k:])
        multipliers[k:] = self.M
        multipliers[:k] -= factors.coupling_gain[k:].T @ multipliers[k:]
        X += factors.H_inverse.times(factors.CD_transposed @ multipliers)
        X[self.layout.tolerance_controls, self.xi_columns] = 0
        self.X = X

        factors.A_d.times(X, out=out)
        out[devices, -1] += self._device_constants
        out[self._device_theta_at] += self._device_theta
        # f = W_c (target - Y) gives the coupling rows without another product with C.
        out[coupling] = target[coupling] - multipliers[:k] / self.weight[coupling, None].astype(self.dtype)

    def _power_multipliers(self, F: np.ndarray) -> np.ndarray:
        """M = S^-1 (wanted D X - F), where D P is the proximal point of log det, D L is -B, and D gamma stays free."""
        M = np.zeros(F.shape)
        root_inverse = self._factors.xi_root_inverse
        to_zero = root_inverse @ -F[self.xi_rows, self.xi_columns]
        M[self.xi_rows, self.xi_columns] = root_inverse.T @ self._volume.proximal_step(root_inverse, to_zero)

        root_inverse = self._factors.root_inverse
        to_balance = root_inverse @ (self._required_DL - F[:, self.zeta_columns])
        M[:, self.zeta_columns] = root_inverse.T @ to_balance
        return M

    # Measuring the state.

    def group_norms(self, Y: np.ndarray) -> np.ndarray:
        """|Y_ig| (groups, slots) of V or of the last Y, with zero for the errors that a constraint may not know."""
        squares = np.square(Y, out=self._work[0])
        return np.sqrt(self._membership @ squares.T) * self._allowed

    def largest_group_norms(self, duals: np.ndarray) -> np.ndarray:
        """(slots,): max_g |duals_ig| over all groups, which includes those that hold a constraint causal."""
        return np.sqrt(self._membership @ np.square(duals).T).max(axis=0)

    def dual_bound(self, duals: np.ndarray) -> DualBound:
        """Bound the optimum by weak duality, from the last step's M and approximate dual variables.

        M_P and M_L are M's columns for xi and for zeta, and its constant column is zero. So for any Lambda with
        A' Lambda = D' M, every feasible policy has

            <M_P, E> <= sigma = sum_i radius_i max_g |Lambda_ig| - <Lambda, offsets> + <M_L, B>,

        where g runs over the groups that constraint i may know, which for a tolerance are only errors. If sigma < 0,
        not even E = 0 is feasible. For an ellipsoid M_P is upper and E lower triangular, and for a box E is diagonal.
        So <M_P, E> = sum_t M_tt E_tt, and the inequality of arithmetic and geometric means gives

            log det E <= r log(sigma / r) - sum_t log M_tt.
        """
        M = self.M
        duals = self._dual_feasible(duals)
        squared_norms = self._membership @ np.square(duals).T
        dual_norms = np.sqrt(squared_norms * self._allowed).max(axis=0)
        support = dual_norms @ self.radius
        sigma = support - np.vdot(duals, self.offsets) - np.vdot(M[:, self.zeta_columns], self._required_DL)
        rounding = DUAL_ROUNDING * dual_norms.sum()
        if sigma < -rounding:
            return DualBound(-np.inf, dual_norms)
        r = self.rank
        log_det = r * np.log(max(sigma, rounding) / r) - self._volume.dual_log_det(M[self.xi_rows, self.xi_columns])
        return DualBound(float(log_det), dual_norms)

    def _dual_feasible(self, duals: np.ndarray) -> np.ndarray:
        """A copy in double precision with A' Lambda = D' M.

        The bounds' rows of A are the identity, so their duals are set to whatever that equation lacks.
        """
        layout = self.layout
        duals = duals.astype(float)
        duals[layout.bound_slot] = 0
        residual = layout.D.T @ self.M - layout.C.T @ duals[layout.coupling_slots]
        first = layout.lone_count
        for stack, stack_duals in zip(layout.stacks, layout.by_stack(duals), strict=True):
            by_control = (stack.transpose(0, 2, 1) @ stack_duals).reshape(-1, len(self.columns))
            residual[first : first + len(by_control)] -= by_control
            first += len(by_control)
        duals[layout.bound_slot] = residual[layout.control_slot]
        return duals
