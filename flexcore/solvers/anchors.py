"""A hull's anchors: schedules that are cheapest at the prices that may come, and the offer that joins them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexcore.errors import EmptyRegionError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.hull import Hull
from flexcore.offers.hull_policy import HullPolicy, PricedHullPolicy
from flexcore.offers.offer import Offer
from flexcore.offers.policies import Policy
from flexcore.offers.terms import Terms, passed_on
from flexcore.problems.costs import Costs
from flexcore.problems.problem import Problem
from flexcore.solvers.robust_schedule import price_level, solve_robust_schedule

SLOPE_RANGE = (0.01, 4)  # by how many price levels the feeder's flexibility may move prices: from next to none to steep
NOISE_RANGE = (0.03, 0.4)  # shares of the price level by which prices are varied, from slight to large
SAME_DIGITS = 6  # to which two anchors must agree to be one

# Choosing the recourse that firm anchors share.
FIRM_PRICE_LEVELS = 300  # a reserve price of so many price levels is never worth paying where an error can be absorbed
FIRM_SPARE = 1e-3  # share that is added to each half range, which leaves room for making the recourse exactly firm
LAST_PRICE_WEIGHT = 0.98  # of a window's last period: it will be planned again before it comes
EVENNESS = 1e-3  # the weight of sharing the recourse evenly: far below any price, and far above the solver's tolerance


@dataclass(frozen=True, eq=False)
class PriceScenario:
    """Each period's price per MWh is `prices` + `slope` (p0 - `assumed`), with powers in MW."""

    prices: np.ndarray
    slope: float = 0.0
    assumed: np.ndarray | float = 0.0


def price_scenarios(
    prices: np.ndarray,
    assumed_mw: np.ndarray | None,
    flexibility_mw: float,
    count: int,
    earlier_days: Sequence[np.ndarray] = (),
) -> list[PriceScenario]:
    """Up to `count` scenarios for anchors to respond to. The choice is a heuristic.

    They are, in this order: the expected prices; those with slopes; the prices of earlier days; and random variations
    of the expected prices, in mirrored pairs.

    Parameters
    ----------
    prices : (T,) array
        The expected prices per MWh.
    assumed_mw : (T,) array or None
        The draw for which they hold, if the feeder moves them. It does not know by how much, so about half of the
        scenarios then try slopes, from none to steep. With None there are no slopes.
    flexibility_mw : float
        How far the feeder's power can move. It sets the scale of the slopes.
    earlier_days : sequence of (T,) arrays
        The prices at the same hours of earlier days, the latest first.
    """
    level = price_level(prices)
    seen = [day for day in earlier_days if not np.array_equal(day, prices)]
    assumed: np.ndarray | float
    if assumed_mw is None:
        assumed = 0.0
        unit_slope = 0.0
        seen = seen[: count - 1]
        pairs = (count - 1 - len(seen)) // 2
        slopes = 0
    else:
        assumed = assumed_mw
        unit_slope = level / flexibility_mw
        seen = seen[: count // 4]
        pairs = count // 4 - (len(seen) + 1) // 2
        slopes = count - 1 - len(seen) - 2 * pairs

    scenarios = [PriceScenario(prices, 0.0, assumed)]
    scenarios += [PriceScenario(prices, share * unit_slope, assumed) for share in np.geomspace(*SLOPE_RANGE, slopes)]
    scenarios += [PriceScenario(day) for day in seen]
    rng = np.random.default_rng(0)
    for share in np.geomspace(*NOISE_RANGE, pairs):
        noise = share * level * rng.normal(size=len(prices))
        scenarios.append(PriceScenario(prices + noise, share * unit_slope, assumed))
        scenarios.append(PriceScenario(prices - noise, share * unit_slope, assumed))
    return scenarios


def point_offer(problem: Problem, gamma: np.ndarray, L: np.ndarray | None = None) -> Offer:
    """The single trajectory of the schedule p = gamma + L zeta, by default with no recourse. It is not certified."""
    if L is None:
        L = np.zeros((problem.N, problem.K * problem.T))
    policy = Policy(np.zeros((problem.N, problem.T)), L, gamma)
    return Offer(problem, Ellipsoid.single_point(problem.D @ gamma + problem.b), policy)


def recourses_to_try(
    problem: Problem, costs: Costs, prices: np.ndarray, ellipsoid: Offer | None
) -> list[np.ndarray | None]:
    """The recourses L for a hull's anchors to share, to be tried in turn until one gives an anchor.

    None stands for no shared recourse: with a reserve price, each anchor has its own.
    """
    if costs.reserve_price is not None or ellipsoid is None:
        return [None]
    cheap = firm_recourse(problem, costs, prices)
    if cheap is None:
        return [ellipsoid.policy.L]
    return [cheap, ellipsoid.policy.L]


def firm_recourse(problem: Problem, costs: Costs, prices: np.ndarray) -> np.ndarray | None:
    """A causal L (N, KT) with D L + B = 0, which leaves the cheapest schedule free to be cheap; None if none is found.

    The ellipsoid's L is firm too, but has every device respond to errors, which makes PV hold power back. This one is
    that of the cheapest schedule at a prohibitive reserve price. What the solver's tolerance leaves of D L + B is then
    shared out among the controls that respond already.
    """
    if problem.certain:
        return None
    prohibitive = replace(costs, reserve_price=FIRM_PRICE_LEVELS * price_level(prices))
    weighted_prices = prices * np.linspace(1, LAST_PRICE_WEIGHT, problem.T)
    found = solve_robust_schedule(problem, prohibitive, weighted_prices, spare=FIRM_SPARE, evenness=EVENNESS)
    if found is None:
        return None
    schedules, cheapest = found
    L = cheapest.policy.L

    residual = problem.D @ L + problem.B.toarray()  # (T, KT)
    response = np.linalg.norm(L, axis=1) * np.sign(
        problem.D.sum(axis=0)
    )  # (N,), signed to raise the substation's power
    response[schedules.pinned.controls] = 0
    response_mw = problem.D @ response  # (T,)
    if (np.linalg.norm(residual, axis=1) > FIRM_SPARE / 10 * response_mw).any():
        return None
    period = problem.period - 1
    share = response / np.where(response_mw > 0, response_mw, 1)[period]
    return L - share[:, None] * residual[period]


def best_responses(
    problem: Problem, costs: Costs, L: np.ndarray | None, scenarios: Sequence[PriceScenario]
) -> list[Offer | None]:
    """The cheapest certified schedule for each price scenario, or None where there is none.

    All have the recourse `L` if it is given. `RobustScheduleProblem` states the program.
    """
    if costs.reserve_price is not None:  # the tolerance must not be a free way to pass errors on
        problem = problem.with_tolerance_unused()
    first, *rest = scenarios
    found = solve_robust_schedule(problem, costs, first.prices, L, slope=first.slope, assumed=first.assumed)
    if found is None:
        return [None] * len(scenarios)
    schedules, first_response = found
    return [first_response, *(schedules.best(each.prices, each.slope, each.assumed) for each in rest)]


def distinct(anchors: Sequence[Offer]) -> list[int]:
    """The positions of those that differ from all before them, in their trajectory or the error that they pass on."""
    if not anchors:
        return []
    powers_mw = np.array([np.append(each.region.e, passed_on(each.problem, each.policy.L)) for each in anchors])
    rounded = np.round(powers_mw / np.abs(powers_mw).max(initial=1e-12), SAME_DIGITS)
    _, first_of_each = np.unique(rounded, axis=0, return_index=True)
    return sorted(first_of_each.tolist())


def with_anchors(core: Offer, anchors: Sequence[Offer], costs: Costs) -> Offer:
    """The hull of an ellipsoid with an affine policy and of `anchors`, with what each costs.

    Without a reserve price the anchors must share one recourse. If there are none, the ellipsoid's centre is one.
    """
    problem = core.problem
    own = core.policy
    costs = costs.padded(problem.N)
    schedules = [anchors[k].policy for k in distinct(anchors)] or [own]
    gammas = np.array([each.gamma for each in schedules])
    P = np.hstack([own.P, (gammas - own.gamma).T])

    if costs.reserve_price is None:
        policy = HullPolicy(P, own.L, own.gamma, schedules[0].L - own.L, problem.T)
        reserve_mw = np.zeros((len(schedules) + 1, problem.T))
    else:
        higher = np.hstack([each.L - own.L for each in schedules])
        policy = PricedHullPolicy(P, own.L, own.gamma, higher, problem.T)
        of_devices = problem.dispatchable[:, None]  # what a tolerance absorbs is passed on too, and needs reserve
        reserve_mw = np.array([passed_on(problem, each.L * of_devices) for each in (*schedules, own)])

    cost = np.array([*(costs.of(gamma) for gamma in gammas), _cost_on_ellipsoid(own, costs)])
    terms = Terms(reserve_mw, cost, costs.linear @ own.P, costs.reserve_price)
    region = Hull(core.region.E, core.region.e, anchors=(problem.D @ gammas.T).T + problem.b)
    return replace(core, region=region, policy=policy, terms=terms)


def _cost_on_ellipsoid(policy: Policy, costs: Costs) -> float:
    """The ellipsoid's cost at its centre, with wear and discomfort at the most that they come to anywhere on it.

    The rest, the worth of stored energy, is linear in xi, and becomes the slope of the terms.
    """
    largest_charges = costs.M @ policy.gamma + costs.offset + np.linalg.norm(costs.M @ policy.P, axis=1)
    return float(costs.linear @ policy.gamma + costs.price @ np.maximum(largest_charges, 0))


def hull_of(
    problem: Problem, ellipsoid: Offer | None, prices: np.ndarray, reserve_price: float | None, count: int
) -> Offer:
    """A hull of up to `count` anchors for a problem with no network behind it, at about these `prices` (T,).

    With a reserve price it needs no `ellipsoid`.
    """
    costs = Costs.none(problem.N, reserve_price)
    scenarios = price_scenarios(prices, None, 1.0, count)
    anchors: list[Offer] = []
    for L in recourses_to_try(problem, costs, prices, ellipsoid):
        anchors = [each for each in best_responses(problem, costs, L, scenarios) if each]
        if anchors:
            break
    if not (ellipsoid or anchors):
        raise EmptyRegionError("no schedule keeps the limits under every load error, even if all of it is passed on")
    core = replace(ellipsoid or anchors[0], problem=problem)
    return with_anchors(core, anchors, costs)
