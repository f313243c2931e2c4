"""A hull's anchors for one window, each kept within the limits in AC."""

from dataclasses import replace

import numpy as np

from flexcore.errors import InputError, SolverError
from flexcore.offers.offer import Offer
from flexcore.solvers.anchors import cheap_response, find_anchors, with_anchors
from tdflex.agents.aggregator.probing import probe
from tdflex.agents.aggregator.rules import OfferRules
from tdflex.agents.aggregator.tightening import Margins, tighten
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.schema import Prices, expect_shape
from tdflex.agents.messages.stopwatch import Stopwatch


def add_anchors(
    offer: Offer, window: Window, states: np.ndarray, prices: Prices | None, rules: OfferRules, watch: Stopwatch
) -> Offer:
    """The hull of this ellipsoid and of the best responses to the operator's prices."""
    if prices is None:
        raise InputError("a hull offer needs the operator's indicative prices")
    expect_shape(prices, "assumed_mw", (max(len(prices.price_per_mwh), window.T),))
    expect_shape(prices, "price_per_mwh", prices.assumed_mw.shape)
    outlook = prices.price_per_mwh[: window.T], prices.assumed_mw[: window.T]
    usual = np.zeros(offer.problem.N)
    window.by_period(usual)[:] = window.model.uncoordinated(states, window.step, window.T)
    untightened, anchors = window.problem().with_tolerance(rules.tolerance_mw), list[Offer]()
    with watch.on("finding anchors"):
        for L in (cheap_response(untightened, outlook[0]), offer.policy.L):
            if L is not None and not anchors:
                anchors = _anchors(window, L, outlook, usual, rules, watch)
    return with_anchors(replace(offer, problem=untightened), anchors)


def _anchors(
    window: Window,
    L: np.ndarray,
    outlook: tuple[np.ndarray, np.ndarray],
    usual: np.ndarray,
    rules: OfferRules,
    watch: Stopwatch,
) -> list[Offer]:
    # Anchors lie far from the centre and get margins of their own, so that the ellipsoid stays as it is.
    margins = Margins.none(window)
    while True:
        problem = window.problem(margins.pu).with_tolerance(rules.tolerance_mw)
        anchors = find_anchors(problem, L, *outlook, usual, rules.anchors)
        if not (anchors and rules.ac_correction):
            return anchors
        with watch.on("AC correction"):
            try:
                margins = tighten(margins, probe(window, anchors))
            except SolverError:  # the ellipsoid is still an offer without them
                return []
        if margins.held:
            return anchors
