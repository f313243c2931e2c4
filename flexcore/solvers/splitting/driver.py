"""Running the splitting of `iteration.py`: when to add constraints, retune and stop.

An iterate becomes an offer by meeting its equalities exactly, and multiplying P by the largest factor s, up to
MAX_GROWTH, that every constraint of the problem allows. The solver stops when that offer is proven to be nearly the
largest:

    least dual bound so far - log det(s D P) <= gap r,

for r independent periods.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.offer import Offer
from flexcore.offers.regions import NormBall
from flexcore.solvers.polishing import RANK_TOLERANCE, meet_equalities, power_within_equalities, symmetric_rotation
from flexcore.solvers.scaling import ScaledProblem
from flexcore.solvers.screening import violated_constraints
from flexcore.solvers.splitting.anderson import Anderson
from flexcore.solvers.splitting.iteration import Iteration
from flexcore.solvers.splitting.tuning import Tuning
from flexcore.solvers.splitting.warm import WarmStart

MAX_ITERATIONS = 6000
ACCELERATE_EVERY = 5  # iterations
CHECK_EVERY = 10

# A review looks for violated constraints and retunes, which costs a factorisation. The next one comes so many
# iterations later, or after a fifth as many as have passed if that is more.
REVIEW_AFTER = 40
REVIEW_AFTER_ADDING = 20
REVIEW_DIVISOR = 5

SINGLE_PRECISION_GAP = 1e-3  # the least gap per period for which the iterations run in single precision
CONFLICT_SHARE = 0.02  # of the largest dual variable, from which a constraint is named as a cause of an empty region
MAX_GROWTH = 2  # of P, by the factor s


@dataclass(frozen=True, eq=False)
class _Progress:
    """The last step, judged by the enforced constraints alone.

    It has the `factor` s, the scaled `log_det` that s leaves, and a mask of the slots that are `violated` without it.
    """

    factor: float
    log_det: float
    violated: np.ndarray


class SplittingSolver:
    """Solves for the affine offer of a `shape`, to within `gap` per period of the largest log det.

    It raises SolverError for what it cannot express or finish, which is then the conic solver's job.
    """

    def __init__(self, scaled: ScaledProblem, shape: type[NormBall], gap: float) -> None:
        D = scaled.D.tocoo()
        if not scaled.bounded.all():
            raise SolverError("some control lacks two bounds of its own")
        if (scaled.period[D.col] != D.row + 1).any():
            raise SolverError("some control changes the substation's power in another period")
        self._periods = _independent_periods(scaled)
        is_oblique = (self._periods != _dispatchable_periods(scaled)).any()  # equalities tie some periods to others
        if not self._periods.any() or (is_oblique and not shape.rotation_invariant):
            raise SolverError("the region is flat")

        self._scaled = scaled
        self._shape = shape
        dtype = np.float32 if gap >= SINGLE_PRECISION_GAP else np.float64
        self._state = Iteration(scaled, self._periods, shape, dtype)
        self._gap = gap
        self._allowed_gap = gap * self._state.rank
        self._upper_bound = np.inf
        self._iterations = 0

    def solve(self, warm: WarmStart | None = None, max_iterations: int = MAX_ITERATIONS) -> Offer:
        """The offer, with the gap that is proven. Raises EmptyRegionError if the dual variables prove there is none."""
        with np.errstate(over="raise", invalid="raise"):
            try:
                self._start(warm)
                return self._iterate(max_iterations)
            except (FloatingPointError, np.linalg.LinAlgError) as error:
                raise SolverError(f"its iterations broke down ({error})") from None

    def warm_start(self) -> WarmStart | None:
        """The state after `solve`, for the next problem."""
        return WarmStart.of(self._state, self._tuning)

    def _start(self, warm: WarmStart | None) -> None:
        state = self._state
        if warm is not None:
            state.add_coupling(self._scaled.add(warm.constraints_in(self._scaled.problem)))
        self._tuning = Tuning(state, self._gap)
        Z = np.zeros_like(state.V)
        duals = np.zeros_like(state.V)
        if warm is not None:
            warm.restore(state, self._tuning, Z, duals)
            self._tuning.set_backoff(self._tuning.price)
        self._restart(Z, duals)

    def _restart(self, Z: np.ndarray, duals: np.ndarray) -> None:
        self._tuning.restart(Z, duals)
        self._anderson = Anderson(self._state.weight)

    def _iterate(self, max_iterations: int) -> Offer:
        """Each test is made only if the cheaper one before it is passed, or a review is due."""
        state = self._state
        next_review = CHECK_EVERY
        while self._iterations < max_iterations:
            self._take_steps()
            review_due = self._iterations >= next_review
            progress = self._progress()
            # Multiplying P by a factor s near 1 costs about r (1 - s) of log det.
            far_from_feasible = progress.factor < 1 - self._allowed_gap / state.rank
            if far_from_feasible and not review_due:
                continue

            Z, duals = state.values_and_duals()
            self._update_upper_bound(duals)
            nearly_optimal = self._upper_bound - progress.log_det <= self._allowed_gap
            if not (nearly_optimal or review_due):
                continue

            X = self._polished_coefficients()
            # Until `_finish` rotates P, the candidate's E is not D P. Only its constraints' ranges are used.
            candidate = self._scaled.offer(X, self._shape)
            violated = violated_constraints(self._scaled, candidate)
            if nearly_optimal:
                offer = self._finish(X, candidate)
                if offer is not None:
                    return offer

            if review_due or len(violated):
                wait = REVIEW_AFTER_ADDING if len(violated) else REVIEW_AFTER
                next_review = self._iterations + max(wait, self._iterations // REVIEW_DIVISOR)
                self._tuning.update(duals, progress.violated)
                if len(violated):
                    Z, duals = self._enforce(violated, Z, duals)
                self._restart(Z, duals)
        raise SolverError(f"it had not converged after {max_iterations} iterations")

    def _take_steps(self) -> None:
        state = self._state
        for step in range(CHECK_EVERY):
            if step % ACCELERATE_EVERY == 0:
                state.V = self._anderson.next_start(state.V)
            state.step()
        self._iterations += CHECK_EVERY

    def _progress(self) -> _Progress:
        state = self._state
        norms = state.group_norms(state.Y)
        is_inequality = state.radius > 0
        half_range_by_xi = norms[: state.xi_group_count].sum(axis=0)
        left_for_xi = 1 - norms[state.xi_group_count :].sum(axis=0)
        factor = _largest_factor(half_range_by_xi[is_inequality], left_for_xi[is_inequality])
        E = (state.layout.D @ state.X[:, state.xi_columns])[state.xi_rows]  # triangular or diagonal
        log_det = float(np.log(np.maximum(factor * E.diagonal(), 1e-300)).sum())
        return _Progress(factor, log_det, violated=is_inequality & (norms.sum(axis=0) > 1))

    def _update_upper_bound(self, duals: np.ndarray) -> None:
        bound = self._state.dual_bound(duals)
        if bound.log_det == -np.inf:
            layout = self._state.layout
            dual_norms = bound.dual_norms[layout.constraint_slot]
            largest_first = np.argsort(-dual_norms)
            conflicting = largest_first[dual_norms[largest_first] > CONFLICT_SHARE * dual_norms.max()]
            raise EmptyRegionError(rows=tuple(layout.constraints.index[conflicting]))
        self._upper_bound = min(self._upper_bound, bound.log_det)

    def _enforce(self, violated: np.ndarray, Z: np.ndarray, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add the problem's constraints at these positions. Returns Z and the dual variables with rows for them."""
        state = self._state
        added = self._scaled.add(violated)
        state.add_coupling(added)
        self._tuning.add_coupling(len(added))
        values = added.A @ state.X[state.layout.control_slot] + state.offsets[len(Z) :]
        return np.vstack([Z, values]), np.vstack([duals, np.zeros_like(values)])

    def _polished_coefficients(self) -> np.ndarray:
        """The last X (n, T + KT + 1) in double precision, exactly causal, and meeting every equality."""
        state = self._state
        scaled = self._scaled
        layout = state.layout
        known = scaled.period[:, None] >= state.error_period * scaled.causal
        allowed = known & (scaled.dispatchable[:, None] | (state.error_period > 0))
        X = state.X[layout.control_slot].astype(float) * allowed

        D = scaled.D[np.flatnonzero(scaled.flexible)]
        wanted_DX = D @ X
        wanted_DX[:, state.xi_columns] *= self._shape.free_entries(self._periods)[scaled.flexible][:, self._periods]
        wanted_DX[:, state.zeta_columns] = -scaled.B[scaled.flexible][:, : state.error_count]

        equalities = np.flatnonzero(layout.constraints.is_equality)
        if len(equalities):
            matrix = sp.vstack([D, layout.constraints.A[equalities]]).toarray()
            values = np.vstack([wanted_DX, -state.offsets[layout.constraint_slot[equalities]]])
            required = np.ones(values.shape, dtype=bool)
            # A dependent period's power follows from the equalities, but it must still be free of errors.
            required[: D.shape[0]] = self._periods[scaled.flexible, None] | (state.error_period > 0)
            X = meet_equalities(X, allowed, matrix, values, required)
        else:
            missing = wanted_DX - D @ X
            X[:, state.xi_columns] += _least_change(scaled.without_tolerance(D), missing[:, state.xi_columns])
            X[:, state.zeta_columns] += _least_change(D, missing[:, state.zeta_columns])

        coefficients = np.zeros((len(X), state.columns[-1] + 1))
        coefficients[:, state.columns] = X
        return coefficients

    def _finish(self, X: np.ndarray, candidate: Offer) -> Offer | None:
        """The `candidate` with P multiplied by s, if that meets the stopping rule. Its coefficients X are changed."""
        scaled = self._scaled
        problem = scaled.problem
        by_xi = problem.constraint_coefficients(candidate.policy.P, None)
        half_range_by_xi = np.concatenate([candidate.region.support(Y) for Y in by_xi])
        left_for_xi = half_range_by_xi - candidate.excess  # an excess is the half range less what is left for it
        matters = (half_range_by_xi > candidate.rounding) | (candidate.excess > candidate.rounding)
        factor = _largest_factor(half_range_by_xi[matters], left_for_xi[matters])
        P = X[:, : problem.T]  # a view
        P *= factor * (1 - 1e-12)

        E = (scaled.D @ P)[np.ix_(self._periods, self._periods)]
        gap = self._upper_bound - np.linalg.slogdet(E).logabsdet
        if not gap <= self._allowed_gap:  # which is also true of NaN
            return None
        if self._shape.rotation_invariant:
            P[:] = P @ symmetric_rotation(scaled, X)
        offer = scaled.offer(X, self._shape)
        return replace(offer, solver="splitting", iterations=self._iterations, gap=float(gap))


def _least_change(D: sp.csr_array, missing: np.ndarray) -> np.ndarray:
    """The smallest X with D X = `missing`. The rows of D are orthogonal, as each control acts in one period."""
    squared_norms = D.power(2).sum(axis=1)
    return D.T @ (missing / np.where(squared_norms > 0, squared_norms, 1)[:, None])


def _dispatchable_periods(scaled: ScaledProblem) -> np.ndarray:
    """A mask (T,) of the periods in which some device can move the substation's power."""
    return abs(scaled.D) @ scaled.dispatchable > 0


def _independent_periods(scaled: ScaledProblem) -> np.ndarray:
    """A mask (T,) of periods whose powers can be chosen freely, and which then fix the others' through the equalities.

    They are the pivots of a QR decomposition.
    """
    constraints = scaled.local + scaled.coupling
    if not constraints.is_equality.any():
        return _dispatchable_periods(scaled)
    D = power_within_equalities(scaled, constraints.where(constraints.is_equality))
    R, pivots = scipy.linalg.qr(D.T, mode="r", pivoting=True)
    rank = np.sum(np.abs(R.diagonal()) > RANK_TOLERANCE)
    return np.isin(np.arange(len(D)), pivots[:rank])


def _largest_factor(half_range: np.ndarray, available: np.ndarray) -> float:
    """The largest s up to MAX_GROWTH with s half_range <= available; 0 if not even that is small enough."""
    if (available < 0).any():
        return 0.0
    largest_use = (half_range / np.maximum(available, 1e-20)).max(initial=0)
    return float(1 / max(largest_use, 1 / MAX_GROWTH))
