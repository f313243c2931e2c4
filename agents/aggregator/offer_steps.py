"""From a feeder's state to a certified offer that holds in AC. `make_offer` is the whole path."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.offer import Offer
from flexcore.problems.uncertainty import LOAD_CLASSES
from flexcore.solvers.diagnosis import conflict, explain
from flexcore.solvers.solve import BriefSolver, Solver
from tdflex.agents.aggregator.carryover import Carryover
from tdflex.agents.aggregator.hull import Expectation, add_anchors
from tdflex.agents.aggregator.loss_correction import FeederOffer
from tdflex.agents.aggregator.period_model import Period
from tdflex.agents.aggregator.probing import probe
from tdflex.agents.aggregator.rules import OfferRules
from tdflex.agents.aggregator.storage_mode import leaning_by
from tdflex.agents.aggregator.tightening import Margins, tighten
from tdflex.agents.aggregator.window import LOPSIDED, Window
from tdflex.agents.messages.schema import Prices
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.model.feeder_model import FeederModel

log = logging.getLogger("tdflex")

LEVEL = LOPSIDED / 20  # share of the peak load by which a carried tilt may be out: a small part of what it corrects
REMEDY_SPARE = 0.02  # a remedy goes further by this share, since the problem that it mends will still be tightened


@dataclass(frozen=True, eq=False)
class Request:
    """One window's offer. `known` are periods that are linearised already, by step; they are used up."""

    model: FeederModel
    rules: OfferRules
    step: int
    states: np.ndarray
    expected: Expectation | None  # for a hull
    remedies: bool  # whether an empty region's error says what would mend it, which takes many solves
    solver: Solver
    known: dict[int, Period]
    watch: Stopwatch

    @property
    def priced(self) -> bool:
        return self.expected is not None and self.rules.reserve_price is not None


def make_offer(request: Request, carried: Carryover | None) -> tuple[FeederOffer, Carryover | None]:
    """The offer, starting from what the last window `carried` over if anything, and what this one hands on."""
    rules, watch, expected, offer, handed_on = request.rules, request.watch, request.expected, None, None

    with watch.on("linearising"):
        window, margins = _linear_model(request, carried)
        if expected:
            window = leaning_by(window, request.states, expected.prices, expected.stored_value)

    try:
        firm = _solve(request, window, margins)
        with watch.on("AC correction"):
            if rules.ac_correction:
                margins = tighten(margins, probe(window, [firm]))
                tilt_mw = window.levelling(firm)
                if carried:
                    level = np.abs(tilt_mw - window.tilt_mw).max() <= LEVEL * window.size_mw
                    settled = margins.held and level
                    window = window if settled else replace(window, tilt_mw=tilt_mw)
                elif not (settled := margins.held and not tilt_mw.any()):
                    window, margins = _recentre(request, window, margins, firm)
                corrected = not settled
                while not settled:
                    firm = _solve(request, window, margins, after=firm)
                    margins = tighten(margins, probe(window, [firm]))
                    settled = margins.held
                # Where nothing binds, the centre may be arbitrary, and mid-range serves the next window better.
                if (margins.binding or tilt_mw.any()) if carried else corrected:
                    handed_on = Carryover.of(window, firm, margins.wanted, tilt_mw if carried else window.tilt_mw)
        offer = firm
    except (EmptyRegionError, SolverError) as error:
        if not request.priced:
            raise
        log.info("step %d: the anchors alone are the offer, as no firm ellipsoid was found: %s", request.step, error)

    if expected:
        offer = add_anchors(offer, window, request.states, expected, rules, watch)
    assert offer
    offer.certify(rules.causal)

    with watch.on("AC correction"):
        proposal = FeederOffer(window, offer, rules.ac_correction, rules)
        _ = proposal.region, proposal.terms  # what is published: their AC flows belong to this task
    return proposal, handed_on


def _linear_model(request: Request, carried: Carryover | None) -> tuple[Window, Margins]:
    model, step, states, easing = request.model, request.step, request.states, request.rules.shape != "hull"
    if carried:
        window, margins_pu = carried.window(model, step, states, request.known)
    else:
        window = Window.of(model, step, states, request.rules.horizon, request.known)
    request.known.clear()  # a large feeder's take much memory
    margins = Margins.none(window, easing)
    return window, Margins.carried(margins_pu, easing) if carried and margins_pu.shape == margins.pu.shape else margins


def _solve(request: Request, window: Window, margins: Margins, after: Offer | None = None) -> Offer:
    """Its time and iterations count on from those of the offer that it comes `after`."""
    rules, bare = request.rules, window.problem(margins.pu)
    with request.watch.on("solving offers"):
        try:
            offer = request.solver.solve(problem := bare.with_tolerance(rules.tolerance_mw))
        except EmptyRegionError as error:
            if request.priced or not request.remedies:
                raise EmptyRegionError(conflict(problem, error)) from None
            errors = request.model.uncertainty
            delta = errors.delta if errors.axes == LOAD_CLASSES and not errors.learned else None
            spare = REMEDY_SPARE * rules.ac_correction
            raise EmptyRegionError(explain(bare, error, rules.causal, delta, rules.tolerance_mw, spare)) from None
    if after is None:
        return offer
    spent = after.solve_seconds + offer.solve_seconds
    return replace(offer, solve_seconds=spent, iterations=after.iterations + offer.iterations)


def _recentre(request: Request, window: Window, margins: Margins, offer: Offer) -> tuple[Window, Margins]:
    """Linearised at the offer's centre, with the tilt and the margins that it needs there."""
    window = window.about(window.by_period(offer.policy.gamma))
    window = replace(window, tilt_mw=window.levelling(offer))
    there = replace(offer, problem=window.problem().with_tolerance(request.rules.tolerance_mw))
    return window, tighten(Margins.none(window, margins.easing), probe(window, [there]))


class Offering:
    """Makes one feeder's offers, each starting from the last."""

    def __init__(self, model: FeederModel, rules: OfferRules) -> None:
        self.model, self.rules, self.watch = model, rules, Stopwatch()
        shape = "ellipsoid" if rules.shape == "hull" else rules.shape
        kind = BriefSolver if rules.shape == "hull" and rules.reserve_price is not None else Solver
        self.solver = kind(shape, rules.policy, rules.solver, rules.causal, rules.gap)
        self.carryover: Carryover | None = None
        self._linearised: dict[int, Period] = {}

    def window(self, step: int, states: np.ndarray) -> Window:
        with self.watch.on("linearising"):
            return Window.of(self.model, step, states, self.rules.horizon, self._linearised)

    def propose(
        self,
        step: int,
        states: np.ndarray,
        prices: Prices | None = None,
        remedies: bool = True,
        seen: Sequence[np.ndarray] = (),
    ) -> FeederOffer:
        """Raises EmptyRegionError with the limits that conflict and, on request, what would mend that.

        `seen` are the prices at the window's hours on earlier days, the latest first.
        """
        T = self.model.periods(step, self.rules.horizon)
        expected = Expectation.of(prices, T, seen) if self.rules.shape == "hull" else None
        request = Request(
            self.model, self.rules, step, states, expected, remedies, self.solver, self._linearised, self.watch
        )
        carried, self.carryover, made = self.carryover, None, None  # a window without an offer hands nothing on
        if carried and carried.overlaps(step):
            with suppress(EmptyRegionError, SolverError):  # the last window's margins must not cost an offer
                made = make_offer(replace(request, remedies=False), carried)
        proposal, self.carryover = made or make_offer(request, None)
        self._linearised = dict(enumerate(proposal.window.periods, step))
        return proposal
