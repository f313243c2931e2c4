"""The hull offer: an ellipsoid joined with anchor trajectories that are worth dispatching."""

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

SLOPES = (0.01, 4)  # by how many price levels the feeder's whole range may move prices: from next to none to steep
NOISES = (0.03, 0.4)  # shares of the price level by which prices are varied, from slight to large
FIRM_LEVELS = 300  # a reserve price of this many price levels is never worth paying where an error can be answered
FIRM_SPARE = 1e-3  # room that a shared answer leaves around its schedule, and for making it exactly firm
LAST_WEIGHT = 0.98  # of a window's last price in choosing a shared answer: it will be planned again before it comes
EVENNESS = 1e-3  # far below any price that matters, and far above the solver's tolerance
SAME = 6  # digits to which two anchors must agree to be one


@dataclass(frozen=True, eq=False)
class PriceScenario:
    """Each period's price is `prices` + slope (p0 - assumed)."""

    prices: np.ndarray
    slope: float = 0.0
    assumed: np.ndarray | float = 0.0


def price_scenarios(
    prices: np.ndarray, assumed: np.ndarray | None, range_mw: float, count: int, seen: Sequence[np.ndarray] = ()
) -> list[PriceScenario]:
    """What to respond to: the expected `prices`, those `seen` at the same hours of earlier days, and variations.

    If they are for an `assumed` draw, the feeder moves them by an amount that it does not know, so half the outlooks
    try slopes from none to steep. Variations come in mirrored pairs.
    """
    level, rng = price_level(prices), np.random.default_rng(0)
    per_share, base = (0.0, 0.0) if assumed is None else (level / range_mw, assumed)
    earlier = [each for each in seen if not np.array_equal(each, prices)][
        : count - 1 if assumed is None else count // 4
    ]
    pairs = (count - 1 - len(earlier)) // 2 if assumed is None else count // 4 - (len(earlier) + 1) // 2
    slopes = np.geomspace(*SLOPES, 0 if assumed is None else count - 2 * pairs - len(earlier) - 1)
    found = [PriceScenario(prices, share * per_share, base) for share in (0, *slopes)] + [
        PriceScenario(each) for each in earlier
    ]
    for share in np.geomspace(*NOISES, pairs):
        noise = share * level * rng.normal(size=len(prices))
        found += [PriceScenario(prices + way * noise, share * per_share, base) for way in (1, -1)]
    return found


def point_offer(problem: Problem, gamma: np.ndarray, L: np.ndarray | None = None) -> Offer:
    """The single trajectory of the set-points gamma + L zeta. It is not certified."""
    N, T = problem.N, problem.T
    policy = Policy(np.zeros((N, T)), np.zeros((N, problem.K * T)) if L is None else L, gamma)
    return Offer(problem, Ellipsoid(np.zeros((T, T)), problem.D @ gamma + problem.b), policy)


def firm_recourse(problem: Problem, costs: Costs, prices: np.ndarray) -> np.ndarray | None:
    """A causal L that passes no error on, and leaves the cheapest schedule free to be cheap; None if none is found.

    The ellipsoid's L has every device answer errors, which makes PV hold power back.
    """
    if problem.certain:
        return None
    firm = replace(costs, reserve_price=FIRM_LEVELS * price_level(prices))
    weighted = prices * np.linspace(1, LAST_WEIGHT, problem.T)
    if not (found := solve_robust_schedule(problem, firm, weighted, spare=FIRM_SPARE, evenness=EVENNESS)):
        return None
    L = found[1].policy.L
    left, shares = problem.D @ L + problem.B.toarray(), np.linalg.norm(L, axis=1) * np.sign(problem.D.sum(axis=0))
    shares[found[0].pinned.controls] = 0
    answered = problem.D @ shares
    if (np.linalg.norm(left, axis=1) > FIRM_SPARE / 10 * answered).any():
        return None
    return L - (shares / np.where(answered > 0, answered, 1)[problem.period - 1])[:, None] * left[problem.period - 1]


def best_responses(
    problem: Problem, costs: Costs, L: np.ndarray | None, wanted: Sequence[PriceScenario]
) -> list[Offer | None]:
    """The certified best response to each outlook, where there is one. All answer errors by `L`, if it is given."""
    first, *rest = wanted
    if not (found := solve_robust_schedule(problem, costs, first.prices, L, slope=first.slope, assumed=first.assumed)):
        return [None] * len(wanted)
    return [found[1], *(found[0].best(each.prices, each.slope, each.assumed) for each in rest)]


def distinct(anchors: Sequence[Offer]) -> list[int]:
    """The positions of those that differ from all before them, in their trajectory or the error that they pass on."""
    marks = np.array(
        [[*each.region.e, *passed_on(each.problem, each.policy.L)] for each in anchors] or np.zeros((0, 1))
    )
    rounded = np.round(marks / np.abs(marks).max(initial=1e-12), SAME)
    return sorted(np.unique(rounded, axis=0, return_index=True)[1].tolist())


def with_anchors(offer: Offer, anchors: Sequence[Offer], costs: Costs) -> Offer:
    """The hull of an affine ellipsoid and of anchors, with what each costs. With no reserve price they share one L."""
    problem, policy, costs = offer.problem, offer.policy, costs.padded(offer.problem.N)
    kept = [anchors[k].policy for k in distinct(anchors)] or [replace(policy, P=0 * policy.P)]
    gammas, firm = np.array([each.gamma for each in kept]), costs.reserve_price is None
    P, higher = (
        np.hstack([policy.P, (gammas - policy.gamma).T]),
        np.hstack([each.L - policy.L for each in kept[: 1 if firm else None]]),
    )
    mixed = (HullPolicy if firm else PricedHullPolicy)(P, policy.L, policy.gamma, higher, problem.T)
    reserve_mw = np.array([passed_on(problem, each.L) for each in (*kept, policy)]) * (not firm)
    # On the ellipsoid, stored energy is linear in xi. Wear and discomfort count at the most that they can come to.
    most = costs.price @ np.maximum(
        costs.M @ policy.gamma + costs.offset + np.linalg.norm(costs.M @ policy.P, axis=1), 0
    )
    cost = np.array([*map(costs.of, gammas), costs.linear @ policy.gamma + most])
    region = Hull(offer.region.E, offer.region.e, (problem.D @ gammas.T).T + problem.b)
    return replace(
        offer, region=region, policy=mixed, terms=Terms(reserve_mw, cost, costs.linear @ policy.P, costs.reserve_price)
    )


def hull_of(
    problem: Problem, ellipsoid: Offer | None, prices: np.ndarray, reserve_price: float | None, count: int
) -> Offer:
    """For a bare problem, whose operator's prices are about these. With a reserve price it needs no `ellipsoid`."""
    costs, anchors = Costs.none(problem.N, reserve_price), list[Offer]()
    answers = (
        [None]
        if reserve_price is not None or not ellipsoid
        else [firm_recourse(problem, costs, prices), ellipsoid.policy.L]
    )
    for L in answers:
        if not anchors and (L is not None or reserve_price is not None):
            anchors = list(filter(None, best_responses(problem, costs, L, price_scenarios(prices, None, 1.0, count))))
    if not (ellipsoid or anchors):
        raise EmptyRegionError("no schedule keeps the limits under every load error, even if all of it is passed on")
    return with_anchors(ellipsoid or anchors[0], anchors, costs)
