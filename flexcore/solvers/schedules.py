"""Linear programs over the set-points of a single trajectory."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.offer import Offer
from flexcore.offers.policies import Policy
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit
from flexcore.solvers.constraints import Constraints
from flexcore.solvers.scaling import ScaledProblem
from flexcore.solvers.screening import violated_constraints

LP_TOLERANCE = 1e-9
LP_BACKOFF = 1e-7  # share of a constraint's radius that is kept clear, so that the solver's tolerance breaks no limit
OPTIMAL = 0  # this and the next two are statuses of scipy's linprog
INFEASIBLE = 2
UNBOUNDED = 3

MAX_NAMED_CONTROLS = 8  # in a message
OUTLINE_RESOLUTION = 1e-5  # share of an outline's width below which a corner is left out

# In `least_harm`, an excess over what is tolerated counts 100 times a violation, and distance only breaks ties.
EXCESS_WEIGHT = 1e8
VIOLATION_WEIGHT = 1e6
NEGLIGIBLE_VIOLATION = 1e-7  # in the constraint's unit


class Schedules:
    """The schedules p = gamma + L zeta that keep every limit under every error, for a given recourse L (N, KT).

    In the variables of `ScaledProblem`, each constraint is linear in the set-points x:

        |a x + offset| <= radius - sum_t |a L_t + theta_t|.

    Without an L, the forecast errors are taken to be zero. Constraints that couple devices are enforced once a solution
    violates them.
    """

    def __init__(self, problem: Problem, L: np.ndarray | None = None) -> None:
        if L is None:
            self.problem = problem.scale_errors(0)
            self.L = no_recourse(problem)
            self.backoff = 0.0
        else:
            self.problem = problem
            self.L = L
            self.backoff = LP_BACKOFF
        self.scaled = ScaledProblem(self.problem, causal=False, firm=False)

    def limits(self, constraints: Constraints) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest A x (m,) that keep each constraint under every error."""
        scaled = self.scaled
        scaled_L = self.L[scaled.free] / scaled.scale[:, None]
        by_zeta = constraints.A @ scaled_L + constraints.theta.toarray()
        by_period = by_zeta.reshape(len(constraints), self.problem.T, self.problem.K)
        half_range = np.linalg.norm(by_period, axis=2).sum(axis=1)
        radius_left = np.maximum(constraints.radius * (1 - self.backoff) - half_range, 0)
        return constraints.interval(radius_left)

    def offer(self, x: np.ndarray) -> Offer:
        """The single trajectory with the scaled set-points x (n,). It is not certified."""
        scaled = self.scaled
        gamma = scaled.centre.copy()
        gamma[scaled.free] += scaled.scale * x
        return _single_trajectory(self.problem, gamma, self.L)

    def enforce(self, offer: Offer) -> bool:
        """Add constraints that `offer` violates, and say whether there were any."""
        violated = violated_constraints(self.scaled, offer)
        self.scaled.add(violated)
        return len(violated) > 0

    def cheapest(self, prices: np.ndarray) -> Offer | None:
        """The schedule that minimises `prices` (T,) times p0; None if that is unbounded.

        Raises EmptyRegionError if there is no schedule.
        """
        scaled = self.scaled
        if not len(scaled.free):
            return self.offer(np.zeros(0))
        cost = (self.problem.D.T @ prices)[scaled.free] * scaled.scale
        cost /= max(np.abs(cost).max(), 1e-300)
        while True:
            result = self._solve_lp(cost)
            if result.status == INFEASIBLE:
                raise EmptyRegionError()
            if result.status == OPTIMAL:
                offer = self.offer(result.x)
                if not self.enforce(offer):
                    return offer
            elif not scaled.considered.all():  # one of the others may bound it
                scaled.add(np.flatnonzero(~scaled.considered))
            elif result.status == UNBOUNDED:
                return None
            else:
                raise SolverError(f"a linear program failed: {result.message}")

    def _solve_lp(self, cost: np.ndarray) -> Any:
        """Minimise cost x, subject to the constraints that are enforced so far."""
        constraints = self.scaled.local + self.scaled.coupling
        lowest, highest = self.limits(constraints)
        A = sp.vstack([constraints.A, -constraints.A], format="csr")
        h = np.concatenate([highest, -lowest])
        bounds = np.column_stack(self.limits(self.scaled.bounds))
        return _linprog(cost, A, h, bounds)


def no_recourse(problem: Problem) -> np.ndarray:
    """The L (N, KT) with which no control responds to any error."""
    return np.zeros((problem.N, problem.K * problem.T))


def check_bounded(problem: Problem) -> None:
    """Raise InputError if the substation's power can grow without limit."""
    low, high = problem.bounds
    lacks_bound = np.isinf(low) | np.isinf(high)
    if not lacks_bound.any():
        return
    schedules = Schedules(problem)
    for t in np.flatnonzero(abs(problem.D) @ lacks_bound):
        for sign, way in ((1, "fall"), (-1, "rise")):
            if schedules.cheapest(sign * np.eye(problem.T)[t]) is not None:
                continue
            controls = problem.D[[t]].indices
            suspects = controls[lacks_bound[controls]][:MAX_NAMED_CONTROLS]
            numbers = ", ".join(str(control + 1) for control in suspects)
            raise InputError(
                f"the problem is unbounded: the substation's power can {way} without limit in period {t + 1}. "
                f"Add rows that limit control {numbers} (columns of W)"
            )


def exact_outline(problem: Problem, first: int, second: int) -> np.ndarray:
    """The corners (n, 2) in MW of the exact region's projection on two periods, counted from 0, for no forecast error.

    It starts from the four points that lie farthest along the axes. A linear program then looks for a point beyond
    each edge, until every edge is one of the projection's own.
    """
    schedules = Schedules(problem)

    def farthest(direction: np.ndarray) -> np.ndarray:
        prices = np.zeros(problem.T)
        prices[[first, second]] = -direction
        offer = schedules.cheapest(prices)
        if offer is None:
            raise InputError("the problem is unbounded")
        return offer.region.e[[first, second]]

    anticlockwise = np.array([(1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0)])
    corners = [farthest(direction) for direction in anticlockwise]
    resolution_mw = max(OUTLINE_RESOLUTION * np.ptp(corners, axis=0).max(), LP_TOLERANCE * np.abs(corners).max())
    edge = 0
    while edge < len(corners):
        start = corners[edge]
        along = corners[(edge + 1) % len(corners)] - start
        if np.linalg.norm(along) > resolution_mw:
            outwards = unit(np.array([along[1], -along[0]]))
            point = farthest(outwards)
            if (point - start) @ outwards > resolution_mw:
                corners.insert(edge + 1, point)
                continue
        edge += 1
    return np.array(corners)


def least_harm(
    problem: Problem, wanted: np.ndarray, tolerated: np.ndarray | None = None, accepted: np.ndarray | None = None
) -> np.ndarray:
    """Set-points within the devices' limits that violate the network's as little as they can.

    No control responds to forecast errors. Let excess_i(p) be how far constraint i then lies outside its limits at
    the worst error, and t(i) its period. The devices' constraints are those of `problem.W`, and the network's those
    of its blocks. The linear program is

        minimise    EXCESS_WEIGHT sum(w) + VIOLATION_WEIGHT sum(v) + T |p - wanted|_1 / sum of the controls' ranges
        over        p (N,),  v >= accepted (T,),  w >= 0 (T,),
        subject to  excess_i(p) <= 0                       for the devices,
                    excess_i(p) <= v_t(i)                  for the network,
                    excess_i(p) <= tolerated_i + w_t(i)    for the network.

    Parameters
    ----------
    wanted : (N,) array
        The set-points to stay near.
    tolerated : (m,) array, optional
        The excess that each constraint is to stay within, with the highest weight. By default there is no such limit.
    accepted : (T,) array, optional
        The violation that each period may keep, so that no control moves to lessen it further. By default it is zero.

    Returns
    -------
    (N,) array
    """
    wanted = np.clip(wanted, *problem.bounds)  # a control with no range has no variable that could move it there
    if tolerated is None:
        tolerated = np.full(len(problem.upper), np.inf)
    if accepted is None:
        accepted = np.zeros(problem.T)
    L = no_recourse(problem)
    at_wanted = _single_trajectory(problem, wanted, L)
    enforced = np.arange(problem.W.shape[0])
    while True:
        p, allowed_excess = _solve_least_harm(at_wanted, enforced, tolerated, accepted)
        beyond_allowed = _single_trajectory(problem, p, L).excess - allowed_excess
        beyond_allowed[enforced] = 0
        added = []
        for period in range(1, problem.T + 1):
            in_period = np.flatnonzero(problem.constraint_period == period)
            worst = in_period[beyond_allowed[in_period].argmax()]
            if beyond_allowed[worst] > NEGLIGIBLE_VIOLATION:
                added.append(worst)
        if not added:
            return np.clip(p, *problem.bounds)
        enforced = np.append(enforced, added)


def _solve_least_harm(
    at_wanted: Offer, enforced: np.ndarray, tolerated: np.ndarray, accepted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The p (N,) of `least_harm` with only the `enforced` constraints, and the excess (m,) that its v and w allow.

    The variables are (up, down, v, w) >= 0, where p = wanted + control_range (up - down).
    """
    problem = at_wanted.problem
    N = problem.N
    T = problem.T
    count = len(enforced)
    control_range = np.maximum(np.ptp(problem.bounds, axis=0), 1e-12)
    move_cost = T * control_range / control_range.sum()
    cost = np.concatenate([move_cost, move_cost, np.full(T, VIOLATION_WEIGHT), np.full(T, EXCESS_WEIGHT)])

    # Each group of rows has the upper sides above the lower ones.
    W, _ = problem.take(enforced)
    W = W * control_range
    by_moves = sp.block_array([[W, -W], [-W, W]])
    of_network = enforced >= problem.W.shape[0]
    period = problem.constraint_period - 1
    in_period = sp.csr_array((of_network.astype(float), (np.arange(count), period[enforced])), shape=(count, T))
    by_slack = -sp.vstack([in_period, in_period])
    A = sp.block_array([[by_moves, by_slack, None], [by_moves, None, by_slack]], format="csr")

    lowest, highest = at_wanted.ranges
    headroom = np.concatenate([(problem.upper - highest)[enforced], (lowest - problem.lower)[enforced]])
    tolerance = np.where(of_network, tolerated[enforced], np.inf)
    h = np.append(headroom, headroom + np.tile(tolerance, 2))

    least = np.concatenate([np.zeros(2 * N), accepted, np.zeros(T)])
    result = _linprog(cost, A, h, bounds=np.column_stack([least, np.full(len(least), np.inf)]))
    if result.status != OPTIMAL:
        raise SolverError(f"no schedule within the devices' own limits was found: {result.message}")
    up, down, v, w = np.split(result.x, np.cumsum([N, N, T]))
    p = at_wanted.policy.gamma + control_range * (up - down)
    return p, np.minimum(v[period], tolerated + w[period])


def _single_trajectory(problem: Problem, gamma: np.ndarray, L: np.ndarray) -> Offer:
    point = Ellipsoid.single_point(problem.D @ gamma + problem.b)
    return Offer(problem, point, Policy(np.zeros((problem.N, problem.T)), L, gamma))


def _linprog(cost: np.ndarray, A: sp.csr_array, h: np.ndarray, bounds: Any) -> Any:
    """Minimise cost x with HiGHS, subject to `bounds` and A x <= h. Entries of h may be infinite."""
    from scipy.optimize import linprog  # slow to import, and most federates never get here

    finite = np.isfinite(h)
    options = {"primal_feasibility_tolerance": LP_TOLERANCE, "dual_feasibility_tolerance": LP_TOLERANCE}
    return linprog(cost, A_ub=A[finite], b_ub=h[finite], bounds=bounds, options=options)
