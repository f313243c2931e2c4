"""A hull's anchors for one window, each kept within the limits in AC."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offers.offer import Offer
from flexcore.problems.costs import Costs
from flexcore.solvers.anchors import (
    PriceScenario,
    best_responses,
    distinct,
    firm_recourse,
    point_offer,
    price_scenarios,
    with_anchors,
)
from tdflex.agents.aggregator.probing import probe
from tdflex.agents.aggregator.rules import OfferRules
from tdflex.agents.aggregator.tightening import Margins, passes, tighten
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.schema import Prices, expect_shape
from tdflex.agents.messages.stopwatch import Stopwatch


@dataclass(frozen=True, eq=False)
class Expectation:
    """A window's prices (T,) as the operator expects them, and as they were at the same hours of earlier days.

    `assumed_mw` is the draw that they hold for, if the feeder moves them. `final` ones will not change.
    """

    prices: np.ndarray
    assumed_mw: np.ndarray | None
    final: bool
    stored_value: float
    seen: Sequence[np.ndarray] = ()

    @classmethod
    def of(cls, told: Prices | None, T: int, seen: Sequence[np.ndarray] = ()) -> "Expectation":
        if told is None:
            raise InputError("a hull offer needs the operator's indicative prices")
        expect_shape(told, "assumed_mw", (max(len(told.price_per_mwh), T),))
        expect_shape(told, "price_per_mwh", told.assumed_mw.shape)
        prices = told.price_per_mwh[:T]
        value = float(prices.mean()) if told.stored_value is None else told.stored_value
        return cls(prices, told.assumed_mw[:T] if told.moved else None, told.final, value, [each[:T] for each in seen])


def add_anchors(
    ellipsoid: Offer | None,
    window: Window,
    states: np.ndarray,
    expected: Expectation,
    rules: OfferRules,
    watch: Stopwatch,
) -> Offer:
    """The hull of the ellipsoid, the uncoordinated schedule and the best responses to what prices may be.

    With a reserve price, each anchor answers errors in its own way, and no ellipsoid is needed. Without, all are firm.
    """
    priced, problem = rules.reserve_price is not None, window.problem().with_tolerance(rules.tolerance_mw)
    costs = window.fleet.costs(window.model.hours, expected.stored_value, rules.reserve_price)
    (usual, following), anchors = window.usual(states), list[Offer]()
    range_mw = max(float((abs(problem.D) @ np.ptp(problem.bounds, axis=0)).max()) / 2, 1e-12)
    with watch.on("finding anchors"):
        answers = (
            [None] if priced or not ellipsoid else [firm_recourse(problem, costs, expected.prices), ellipsoid.policy.L]
        )
        for L in answers:
            if anchors or (L is None and not priced):
                continue
            more = problem.N - len(usual)  # the substation's tolerance
            alone = point_offer(
                problem, np.pad(usual, (0, more)), np.pad(following, ((0, more), (0, 0))) if L is None else L
            )
            with watch.on("AC correction"):
                feasible = (
                    rules.anchors > 1 and alone.holds and (not rules.ac_correction or passes(probe(window, [alone])[0]))
                )
            count = 1 if expected.final else rules.anchors - feasible
            wanted = price_scenarios(expected.prices, expected.assumed_mw, range_mw, count, expected.seen)
            anchors = [alone] * feasible + _responses(window, costs, L, wanted, rules, watch)
    if not (ellipsoid or anchors):
        raise EmptyRegionError("no schedule keeps the limits under every error, even if all of it is passed on")
    return with_anchors(replace(ellipsoid or anchors[0], problem=problem), anchors, costs)


def _responses(
    window: Window,
    costs: Costs,
    L: np.ndarray | None,
    wanted: Sequence[PriceScenario],
    rules: OfferRules,
    watch: Stopwatch,
) -> list[Offer]:
    """Anchors lie far from the centre and get margins of their own, so that the ellipsoid stays as it is."""
    margins, kept = Margins.none(window), list[Offer]()
    bare = window.problem().with_tolerance(rules.tolerance_mw)
    while wanted:
        # Where errors may be bought off, the tolerance is no free way to pass them on.
        problem = window.problem(margins.pu).with_tolerance(0.0 if L is None else rules.tolerance_mw)
        found = [
            (outlook, each)
            for outlook, each in zip(wanted, best_responses(problem, costs, L, wanted), strict=True)
            if each
        ]
        found = [found[k] for k in distinct([each for _, each in found])]
        held = [True] * len(found)
        if found and rules.ac_correction:
            with watch.on("AC correction"):
                findings = probe(window, [each for _, each in found])
            held = [passes(each) for each in findings]
        for (_, each), holds in zip(found, held, strict=True):
            more = bare.N - problem.N
            kept += [
                point_offer(bare, np.pad(each.policy.gamma, (0, more)), np.pad(each.policy.L, ((0, more), (0, 0))))
            ] * holds
        if wanted := [outlook for (outlook, _), holds in zip(found, held, strict=True) if not holds]:
            try:
                margins = tighten(margins, [each for each, holds in zip(findings, held, strict=True) if not holds])
            except SolverError:  # what holds is still an offer without them
                break
    return kept
