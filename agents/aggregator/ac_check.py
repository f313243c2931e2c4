"""The AC check: how much worse each network constraint gets in AC than the linear model says, over a whole offer.

For a constraint c <= limit, that is the linearisation error

    err = max of c in AC  -  max of c in the linear model,

where both maxima are over every dispatch in the offer and every error in the uncertainty set. The first has no closed
form. It is searched for, period by period, in three stages:

1. Solve AC at the linear model's worst cases of the constraints that are near their limits.
2. Some constraints are then still in doubt: near ones with little slack left, and *cancelled* ones, whose linear
   response to the dispatch the policy removes. Group them under a few leaders. For each leader, linearise AC again at
   its point from stage 1, and solve at the worst cases of the new tangent. A leader that was not near has no point of
   its own, and takes that of the tightest constraint.
3. The worst case of a cancelled leader is decided by AC's curvature, and may lie anywhere. Climb to it from the best of
   some scattered points.

Where regulators may or may not be at their stops (`regime_mix.py`), AC is also solved at the worst cases of each
regime's tangent. No error then counts as negative, since a constraint may be highest at a kink that no point has met.

This is a heuristic search, not a proof: `tdflex validate` tests its result. A worst case with no AC solution fails the
check in stage 1. In the later stages, such a point is passed over.

AC here is the aggregator's own power flow, with ideal regulators and with capacitors that stay as they are. The limits
allow for real controls already (`period_model.py`). All values are in p.u., m counts one period's network constraints,
and each is one-sided, as in `period_constraints.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.period_constraints import AcPoints, PeriodConstraints, one_sided
from tdflex.agents.aggregator.period_model import PeriodModel
from tdflex.agents.aggregator.window import Window

# Stage 1.
NEAR_SHARE = 0.3  # a constraint is near its limit if its slack is under this share of its half range
LEAST_HALF_RANGE_PU = 1e-3  # added to a half range, so that a constraint that hardly moves can still count as near
SAME_POINT_SHARE = 0.9995  # one power flow serves every constraint that it takes to this share of its largest rise
MAX_FLOWS = 48  # at worst cases, in each period
UNSOLVED_SHARE = 0.2  # of its half range, by which a constraint counts as broken where AC has no solution

# Stage 2.
DOUBT_SHARE = 0.05  # of its half range: what stage 1 may have missed of a constraint's worst case
CANCELLED_BELOW = 4  # a constraint is cancelled if the dispatch moves it by less than so many times its curvature
DOUBT_CURVATURES = 2  # what may have been missed of a cancelled constraint, in multiples of its curvature
SAME_TANGENT_SHARE = 0.9  # as SAME_POINT_SHARE, for the constraints that one new linearisation serves
MAX_TANGENTS = 4  # in each period
MAX_FLOWS_PER_TANGENT = MAX_FLOWS // MAX_TANGENTS

# Stage 3.
SCATTERED_PAIRS = 12  # of opposite random directions to start from
MAX_CLIMBS = 4
STEP_SHARES = np.array([0, 0.06, 0.15, 0.3, 0.45, 0.7, 1])[:, None]  # of a step uphill, that are tried
DOUBT_GAINS = 2  # what further steps may still add, in multiples of the last one's gain
LEAST_GAIN_PU = 1e-6  # a step that gains less ends the climb


@dataclass(frozen=True, eq=False)
class AcCheck:
    """The result for one offer. Each array is (T, 2, m): periods, the lower and the upper limit, and constraints.

    Attributes
    ----------
    slack
        From the linear model's worst case to the limit, taken without its back-off.
    error
        By how much AC's worst case is worse than the linear model's. The limit holds in AC if this is within the slack.
        For a constraint that is far from its limit, it is only the difference at some point that was solved anyway.
        Where AC has no solution, it is a penalty that exceeds the slack.
    half_range
        Half the range of the constraint's values in the linear model.
    """

    slack: np.ndarray
    error: np.ndarray
    half_range: np.ndarray


def check_in_ac(window: Window, offers: Sequence[Offer]) -> list[AcCheck]:
    """The check of each of these offers, which were solved in the window's linear model."""
    shape = (len(offers), *window.backoff_shape)
    slack = np.empty(shape)
    error = np.empty(shape)
    half_range = np.empty(shape)
    single_schedules = not any(offer.policy.P.any() for offer in offers)
    for t in range(window.T):
        at_forecast = _errors_at_forecast(window, offers, t) if single_schedules else None
        for k, offer in enumerate(offers):
            constraints = PeriodConstraints(window, offer, t)
            if at_forecast is not None and _far_from_every_limit(constraints, at_forecast[k]):
                found = at_forecast[k]
            else:
                found = worst_case_errors(constraints)
            slack[k, t] = constraints.slack.reshape(2, -1)
            error[k, t] = found.reshape(2, -1)
            half_range[k, t] = constraints.half_range.reshape(2, -1)
    return [AcCheck(slack[k], error[k], half_range[k]) for k in range(len(offers))]


def worst_case_errors(constraints: PeriodConstraints) -> np.ndarray:
    """The linearisation error (2m,) of one period's constraints, by the three stages above."""
    Y = constraints.coefficients(constraints.block.W, constraints.block.Theta)
    near = _near_their_limits(constraints.slack, constraints.half_range)
    first = _at_linear_worst_cases(constraints, Y, near)
    error = first.error

    cancelled = _cancelled_by_policy(constraints, Y, first.curvature)
    doubtful = _still_in_doubt(constraints, near, cancelled, first)
    leaders, led_by = constraints.representatives(Y, doubtful, SAME_TANGENT_SHARE, MAX_TANGENTS)
    for number, leader in enumerate(leaders):
        point = first.point_of[leader]
        if first.unsolved[point]:
            continue
        Y_ac = constraints.ac_coefficients(first.points, point)
        group = doubtful[led_by[doubtful] == number]
        highest_in_ac = _at_tangent_worst_cases(constraints, Y_ac, group)
        error = np.fmax(error, highest_in_ac - constraints.linear_highest)

        slack_left = constraints.slack[leader] - error[leader]
        if cancelled[leader] and slack_left < DOUBT_CURVATURES * first.curvature[leader]:
            highest_in_ac = _climb(constraints, leader, Y[leader], Y_ac[leader])
            error = np.fmax(error, highest_in_ac - constraints.linear_highest)

    for tangent in constraints.tangents:
        highest_in_ac = _at_regime_worst_cases(constraints, tangent)
        error = np.maximum(np.fmax(error, highest_in_ac - constraints.linear_highest), 0)
    return error


# Single schedules, such as a hull's anchors, are mostly far from every limit. One flow for each then settles them.


def _errors_at_forecast(window: Window, offers: Sequence[Offer], t: int) -> np.ndarray:
    """(offers, 2m): AC less the linear model in period t, for each schedule with no forecast error."""
    period = window.periods[t]
    controls = np.array([offer.policy.gamma[offer.problem.blocks[t].controls] for offer in offers])
    ac = period.ac_values(window.model.grid, window.model.flows(window.step + t, controls))
    linear = (period.linear.W @ controls.T).T
    return one_sided(ac - linear)


def _far_from_every_limit(constraints: PeriodConstraints, error: np.ndarray) -> bool:
    """Whether no constraint is near its limit, given the `error` at the forecast.

    A recourse may cancel a constraint's half range in the linear model only, so the range without one counts too.
    """
    if constraints.tangents:  # one flow shows only one regime
        return False
    without_recourse = np.tile(np.linalg.norm(constraints.block.Theta, axis=1), 2)
    half_range = np.maximum(constraints.half_range, without_recourse)
    return bool((constraints.slack - np.abs(error) > NEAR_SHARE * (half_range + LEAST_HALF_RANGE_PU)).all())


# Stage 1.


@dataclass(frozen=True, eq=False)
class _FirstStage:
    """What AC shows at the linear model's worst cases.

    Attributes
    ----------
    points : AcPoints
    unsolved : (S,) array of bool
        The points at which the power flow has no solution.
    point_of : (2m,) array of int
        For a constraint that is near its limit, the point that stands for its worst case. For the others, the first.
    error : (2m,) array
        The linearisation error so far.
    curvature : (2m,) array
        The spread of AC less the linear model over the points: how far the constraint is from being linear.
    """

    points: AcPoints
    unsolved: np.ndarray
    point_of: np.ndarray
    error: np.ndarray
    curvature: np.ndarray


def _near_their_limits(slack: np.ndarray, half_range: np.ndarray) -> np.ndarray:
    """The constraints that are near their limits, the tightest first. That one is always among them."""
    relative_slack = slack / (half_range + LEAST_HALF_RANGE_PU)
    count = max(1, int((relative_slack < NEAR_SHARE).sum()))
    return np.argsort(relative_slack, kind="stable")[:count]


def _at_linear_worst_cases(constraints: PeriodConstraints, Y: np.ndarray, near: np.ndarray) -> _FirstStage:
    """Solve AC at the worst cases of the `near` constraints.

    Three more points show the curvature: both ends of the voltage with the widest range, and the offer's centre.
    """
    m = len(constraints.slack) // 2
    chosen, point_of = constraints.representatives(Y, near, SAME_POINT_SHARE, MAX_FLOWS)
    range_if_limited = np.where(np.isfinite(constraints.slack), constraints.half_range, -1)
    widest = range_if_limited[: len(constraints.model.grid.nodes)].argmax()
    target = np.append(chosen, [widest, widest + m, widest])  # the constraint that each point is for
    z, zeta = constraints.worst_cases(Y[target])
    z[-1] = 0  # the last point is the centre instead
    zeta[-1] = 0
    points = constraints.solve_ac(z, zeta)

    linear = constraints.linear_values(points)
    unsolved = np.isnan(points.values).any(axis=1)
    ac = np.where(unsolved[:, None], linear, points.values)
    curvature = np.ptp(ac - linear, axis=0)

    # A point with no AC solution counts as breaking its constraint by far, so that the next offer is smaller.
    broken = target[unsolved]
    ac[unsolved, broken] += (
        np.maximum(constraints.slack[broken], 0) + UNSOLVED_SHARE * constraints.half_range[broken] + LEAST_HALF_RANGE_PU
    )

    # Few constraints have a point at their own worst case. So each gets the error at the point that comes nearest to
    # that, or more if some point has already passed the linear model's highest value by more.
    nearest_point = linear.argmax(axis=0)
    error_at_nearest = (ac - linear)[nearest_point, np.arange(2 * m)]
    error = np.maximum(error_at_nearest, ac.max(axis=0) - constraints.linear_highest)
    return _FirstStage(points, unsolved, point_of, error, curvature)


# Stage 2. AC's worst case is not quite the linear model's. For instance, a recourse that cancels a load error's effect
# on a voltage at the offer's centre no longer does so at its edge.


def _cancelled_by_policy(constraints: PeriodConstraints, Y: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """(2m,) of bool: the constraints that the dispatch hardly moves in the linear model, beside their curvature."""
    policy = constraints.offer.policy
    if not policy.P.any():  # a single schedule has no dispatch to search over
        return np.zeros(len(Y), dtype=bool)
    rise_with_dispatch = constraints.offer.region.support(Y[:, policy.z_columns])
    return rise_with_dispatch < CANCELLED_BELOW * curvature


def _still_in_doubt(
    constraints: PeriodConstraints, near: np.ndarray, cancelled: np.ndarray, first: _FirstStage
) -> np.ndarray:
    """The near or cancelled constraints whose slack in AC is less than stage 1 may have missed, the tightest first."""
    if not constraints.half_range.any():  # nothing varies, so stage 1 has seen the only point there is
        return np.zeros(0, dtype=int)
    doubt = DOUBT_SHARE * constraints.half_range + np.abs(first.error)
    doubt = np.maximum(doubt, DOUBT_CURVATURES * first.curvature * cancelled)
    slack_in_ac = constraints.slack - first.error
    candidates = np.union1d(near, np.flatnonzero(cancelled))
    doubtful = candidates[slack_in_ac[candidates] < doubt[candidates]]
    return doubtful[np.argsort(slack_in_ac[doubtful], kind="stable")]


def _at_tangent_worst_cases(constraints: PeriodConstraints, Y_ac: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Every constraint's highest AC value (2m,) at the points that the tangent `Y_ac` says are worst for `group`."""
    chosen, _ = constraints.representatives(Y_ac, group, SAME_POINT_SHARE, MAX_FLOWS_PER_TANGENT)
    z, zeta = constraints.worst_cases(Y_ac[chosen])
    return constraints.solve_ac(z, zeta).highest


# Stage 3.


def _climb(constraints: PeriodConstraints, target: int, y_linear: np.ndarray, y_ac: np.ndarray) -> np.ndarray:
    """Every constraint's highest AC value (2m,) on the way to the maximum of constraint `target`.

    This is the Frank-Wolfe method. Each step linearises AC at the best point so far, finds the worst case of that
    tangent, and searches along the line to it. A line search is needed since a constraint that curves down is highest
    inside the offer. The climb ends when the limit is out of its reach.
    """
    points = _scattered_points(constraints, y_linear, y_ac)
    highest = points.highest
    gain = highest[target] - np.fmin.reduce(points.values[:, target])
    for _ in range(MAX_CLIMBS):
        within_reach = constraints.limit[target] - highest[target] < DOUBT_GAINS * gain  # false if AC has no solution
        if not within_reach:
            break
        best = int(np.nanargmax(points.values[:, target]))
        tangent = constraints.ac_coefficients(points, best)[[target]]
        z_end, zeta_end = constraints.worst_cases(tangent)
        z = points.z[best] + STEP_SHARES * (z_end - points.z[best])
        zeta = points.zeta[best] + STEP_SHARES * (zeta_end - points.zeta[best])
        points = constraints.solve_ac(z, zeta)

        before = highest[target]
        highest = np.fmax(highest, points.highest)
        gain = highest[target] - before
        if gain < LEAST_GAIN_PU:
            break
    return highest


def _scattered_points(constraints: PeriodConstraints, y_linear: np.ndarray, y_ac: np.ndarray) -> AcPoints:
    """The worst cases of a constraint's coefficients in the linear model, of those in AC, and of random ones.

    The random ones lie twice as far from the linear model's as AC's do. Their directions are those of random
    sensitivities to this period's controls and errors, since only these can move a constraint.
    """
    rng = np.random.default_rng(0)
    K = constraints.offer.problem.K
    X = constraints.offer.policy.X[constraints.block.controls]
    error_weight = np.linalg.norm(X) / np.sqrt(K)  # so that the errors count about as much as the controls
    W = rng.normal(size=(SCATTERED_PAIRS, len(X)))
    Theta = error_weight * rng.normal(size=(SCATTERED_PAIRS, K))
    both_ways = constraints.coefficients(W, Theta)  # being one-sided, each direction comes with its opposite
    deviations = np.linalg.norm(y_ac - y_linear) * unit(both_ways)
    z, zeta = constraints.worst_cases(np.vstack([y_linear, y_ac, y_linear + 2 * deviations]))
    return constraints.solve_ac(z, zeta)


# Regulators at their stops.


def _at_regime_worst_cases(constraints: PeriodConstraints, tangent: PeriodModel) -> np.ndarray:
    """Every constraint's highest AC value (2m,) at the worst cases of those that one regime has near their limits.

    The regime's `tangent` may be from far away, so AC is linearised again at the worst case of the tightest.
    """
    Y, slack, half_range = constraints.in_regime(tangent)
    near = _near_their_limits(slack, half_range)
    chosen, _ = constraints.representatives(Y, near, SAME_POINT_SHARE, MAX_FLOWS)
    points = constraints.solve_ac(*constraints.worst_cases(Y[chosen]))
    may_bind = slack[near[0]] < NEAR_SHARE * (half_range[near[0]] + LEAST_HALF_RANGE_PU)
    if not may_bind or np.isnan(points.values[0]).any():
        return points.highest
    Y_ac = constraints.ac_coefficients(points, 0)
    return np.fmax(points.highest, _at_tangent_worst_cases(constraints, Y_ac, near))
