"""A problem without its units, its fixed controls and its redundant constraints, as all solvers take it."""

import numpy as np
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError
from flexcore.offers.offer import Offer
from flexcore.offers.policies import Policy
from flexcore.offers.regions import NormBall
from flexcore.problems.matrices import first_entries, rescaled, row_max
from flexcore.problems.problem import ROUNDING, Problem
from flexcore.solvers.constraints import Constraints

OUT_OF_REACH = 0.05  # share of a constraint's size by which a side that cannot bind is put beyond its reach


class ScaledProblem:
    """The problem in the variables x (n,), where p = centre + scale x on the n controls that are free to move.

    A control with two bounds has x in [-1, 1]. One with a single bound has x = 0 there.

    Constraints that couple devices, which are mostly voltages, are many and rarely bind. So the solvers use constraint
    generation: they solve, `add` some that the solution violates (see `screening.py`), and solve again.

    Parameters
    ----------
    causal : bool
        Whether a control may respond only to the errors of its own and earlier periods.
    firm : bool
        Whether the controls must cancel all error at the substation.

    Attributes
    ----------
    free : (n,) array of int
        The positions of the free controls. `scale`, `period`, `device`, `dispatchable` and `bounded` (on both sides)
        are for these.
    centre : (N,) array
        For all controls, in their units.
    reach_mw : (T,) array
        The most that the controls can move p0 from its value at x = 0, for x in [-1, 1]. A tolerance may dwarf the
        devices, so it counts only where they cannot move. `per_reach` is the reciprocal, or 1 where there is no reach.
    flexible : (T,) array of bool
        The periods in which the controls can move p0 at all, if only in response to errors.
    D : (T, n) sparse matrix
    B : (T, KT) array
        The effects of x and zeta on p0, as shares of `reach_mw`. `D_mw` is the first in MW.
    bounds : Constraints
        One for each free control.
    local : Constraints
        The others that involve one device.
    coupling : Constraints
        Those of the rest that are enforced so far. Equalities are among them from the start.
    considered : (m,) array of bool
        The problem's constraints that are in one of these three groups, or were found redundant.

    Raises
    ------
    EmptyRegionError
        If a single constraint or period shows that the region is empty. So does `add`.
    """

    def __init__(self, problem: Problem, causal: bool, firm: bool = True) -> None:
        self.problem = problem
        self.causal = causal

        self.free = _free_controls(problem)
        self.period = problem.period[self.free]
        self.device = problem.device[self.free]
        self.dispatchable = problem.dispatchable[self.free]
        low, high = problem.bounds
        two_sided = np.isfinite(high - low)
        finite_low = np.where(np.isfinite(low), low, 0)
        finite_high = np.where(np.isfinite(high), high, 0)
        self.bounded = two_sided[self.free]
        self.centre = (finite_low + finite_high) / np.where(two_sided, 2, 1)
        self.scale = np.where(two_sided, (finite_high - finite_low) / 2, _guess_size(problem))[self.free]

        self.D_mw = self.on_free_controls(problem.D)
        by_devices_mw = abs(self.without_tolerance(self.D_mw)).sum(axis=1)
        self.reach_mw = np.where(by_devices_mw > 0, by_devices_mw, abs(self.D_mw).sum(axis=1))
        self.flexible = self.reach_mw > 0
        self.per_reach = 1 / np.where(self.flexible, self.reach_mw, 1)
        self.D = rescaled(self.D_mw, rows=self.per_reach)
        self.B = problem.B.toarray() * self.per_reach[:, None]
        if firm:
            self._check_errors_can_be_cancelled()

        self.considered = np.zeros(len(problem.lower), dtype=bool)
        self.considered[problem.bound_constraints] = True
        self.bounds = self._bounds()
        self._no_constraints = self.bounds.where(np.zeros(len(self.bounds), dtype=bool))
        local = _involves_one_device(problem) & ~self.considered[: problem.W.shape[0]]
        self.local = self._consider(np.flatnonzero(local))
        equalities = (problem.lower == problem.upper) & ~self.considered
        self.coupling = self._consider(np.flatnonzero(equalities))
        if not len(self.free):  # no solver will add the other constraints, which the only schedule must still keep
            self.add(np.arange(len(problem.lower)))

    def on_free_controls(self, matrix: sp.csr_array) -> sp.csr_array:
        """The coefficients (m, n) of x, from those (m, N) of p."""
        return rescaled(matrix[:, self.free], columns=self.scale)

    def without_tolerance(self, matrix: sp.csr_array) -> sp.csr_array:
        """The coefficients (m, n) of x, with zeros for the controls that are not dispatchable."""
        return rescaled(matrix, columns=self.dispatchable)

    def add(self, index: np.ndarray) -> Constraints:
        """Enforce the problem's constraints at these positions, and return those that are new and not redundant."""
        added = self._consider(index[~self.considered[index]])
        self.coupling += added
        return added

    def offer(self, X: np.ndarray, shape: type[NormBall], policy: type[Policy] = Policy) -> Offer:
        """The offer in which x has the coefficients X = [P, L, gamma, higher], of shape (n, T + KT + 1 + higher)."""
        problem = self.problem
        T = problem.T
        constant_column = T + problem.K * T
        unscaled = np.zeros((problem.N, X.shape[1]))
        unscaled[self.free] = X * self.scale[:, None]
        P = unscaled[:, :T]
        L = unscaled[:, T:constant_column]
        gamma = unscaled[:, constant_column] + self.centre
        higher = unscaled[:, constant_column + 1 :]
        region = shape(shape.shape_matrix(problem.D @ P), problem.D @ gamma + problem.b)
        return Offer(problem, region, policy(P, L, gamma, higher))

    def _check_errors_can_be_cancelled(self) -> None:
        """An error reaches the substation if no control that moves p0 in that period may respond to it."""
        problem = self.problem
        last_known = row_max(self.D, self.period) if self.causal else problem.T * self.flexible
        uncancelled = (self.B != 0) & (last_known[:, None] < problem.zeta_period)
        if uncancelled.any():
            periods = ", ".join(str(t + 1) for t in np.flatnonzero(uncancelled.any(axis=1)))
            raise EmptyRegionError(f"the flexibility region is empty: no device can move in period {periods}")

    def _bounds(self) -> Constraints:
        problem = self.problem
        n = len(self.free)
        sides = np.isfinite(problem.bounds).T[self.free]
        offset_if_one_sided = np.where(sides[:, 1], 1.0, -1.0)
        bounded_control, _ = first_entries(problem.W, problem.bound_constraints)
        index = np.zeros(problem.N, dtype=int)
        index[bounded_control] = problem.bound_constraints
        return Constraints(
            A=sp.eye_array(n, format="csr"),
            theta=sp.csr_array((n, problem.K * problem.T)),
            offset=np.where(self.bounded, 0.0, offset_if_one_sided),
            radius=np.ones(n),
            sides=sides,
            index=index[self.free],
        )

    def _consider(self, index: np.ndarray) -> Constraints:
        """Normalise the problem's constraints at these positions, less those that no x within its bounds can break."""
        if not len(index):
            return self._no_constraints
        problem = self.problem
        self.considered[index] = True
        W, Theta = problem.take(index)
        A = self.on_free_controls(W)
        at_centre = W @ self.centre
        lower = problem.lower[index] - at_centre
        upper = problem.upper[index] - at_centre

        # How far the errors and the controls can move each constraint from its value at the centre.
        squares_by_period = Theta.power(2) @ np.eye(problem.T)[problem.zeta_period - 1]
        by_errors = np.sqrt(squares_by_period).sum(axis=1)
        abs_A = abs(A)
        by_controls = abs_A @ np.ones(len(self.free))
        unlimited = (abs_A @ np.where(self.bounded, 0.0, 1.0)) > 0
        size = by_errors + by_controls
        rounding = ROUNDING * (size + abs(W) @ np.abs(self.centre))

        # The controls can offset the errors at best, so no policy keeps a limit that lies beyond this.
        assured = np.where(unlimited, np.inf, by_controls) - by_errors + rounding
        infeasible = (lower > assured) | (upper < -assured)
        if infeasible.any():
            raise EmptyRegionError(rows=tuple(index[infeasible]))

        reach = np.where(unlimited, np.inf, size)
        sides = np.column_stack([lower > rounding - reach, upper < reach - rounding])
        kept = np.flatnonzero(sides.any(axis=1) & (by_controls > 0))
        lower, upper = _finite_limits(lower[kept], upper[kept], sides[kept], size[kept])
        is_inequality = upper - lower > rounding[kept]
        divisor = np.where(is_inequality, (upper - lower) / 2, size[kept])
        return Constraints(
            A=rescaled(A[kept], rows=1 / divisor),
            theta=rescaled(Theta[kept], rows=1 / divisor),
            offset=-(lower + upper) / 2 / divisor,
            radius=is_inequality.astype(float),
            sides=sides[kept],
            index=index[kept],
        )


def _free_controls(problem: Problem) -> np.ndarray:
    """The positions of the controls whose bounds lie apart, less a tolerance that has no error to respond to.

    Bounds that cross leave the region empty.
    """
    low, high = problem.bounds
    size = np.minimum(np.abs(low), np.abs(high))
    rounding = ROUNDING * np.where(np.isfinite(size), size, 0)
    crossed = low - high > rounding
    if crossed.any():
        bounded_control, _ = first_entries(problem.W, problem.bound_constraints)
        raise EmptyRegionError(rows=tuple(problem.bound_constraints[crossed[bounded_control]]))
    has_use = problem.dispatchable | (not problem.certain)
    return np.flatnonzero((high - low > rounding) & has_use)


def _involves_one_device(problem: Problem) -> np.ndarray:
    """For each row of W, whether the first and the last device that it involves are the same."""
    _, device = np.unique(problem.device, return_inverse=True)
    last = row_max(problem.W, device)
    first = device.max() - row_max(problem.W, device.max() - device)
    return first == last


def _finite_limits(
    lower: np.ndarray, upper: np.ndarray, sides: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move each side that cannot bind to just past the constraint's reach, so that it is scaled by its effect."""
    lower = np.where(sides[:, 0], lower, np.minimum(-size, upper) - OUT_OF_REACH * size)
    upper = np.where(sides[:, 1], upper, np.maximum(size, lower) + OUT_OF_REACH * size)
    return lower, upper


def _guess_size(problem: Problem) -> np.ndarray:
    """A scale (N,) for controls that lack bounds: the least value at which each alone reaches a limit, or else 1."""
    guess = np.full(problem.N, np.inf)
    if np.isfinite(problem.bounds).all():
        return guess
    W = problem.W.tocoo()
    limits = np.abs([problem.lower[: W.shape[0]], problem.upper[: W.shape[0]]])
    larger_limit = np.where(np.isfinite(limits), limits, 0).max(axis=0)
    larger_limit[larger_limit == 0] = np.inf  # a limit of zero says nothing of size
    np.minimum.at(guess, W.col, larger_limit[W.row] / np.abs(W.data))
    return np.where(np.isfinite(guess), guess, 1.0)
