"""From a feeder's state to a certified offer that holds in AC."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offers.offer import Offer
from flexcore.solvers.anchors import cheap_response, find_anchors, with_anchors
from flexcore.solvers.diagnosis import conflict, explain
from flexcore.solvers.solve import Solver
from tdflex.agents.aggregator.carryover import Carryover
from tdflex.agents.aggregator.loss_correction import Proposal
from tdflex.agents.aggregator.tightening import Tightening
from tdflex.agents.aggregator.window import LOPSIDED, Period, Window
from tdflex.agents.messages.schema import Prices, expect_shape
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.model.feeder_model import FeederModel

LEVEL = LOPSIDED / 20  # share of the peak load by which a carried tilt may be out


@dataclass(frozen=True)
class OfferRules:
    """The scenario's `offer` keys, the window's length, and whether the policy is causal."""

    horizon: int
    shape: str = "ellipsoid"
    policy: str = "affine"
    solver: str = "auto"
    tolerance_mw: float = 0.0
    gap: float = 0.005
    anchors: int = 16
    ac_correction: bool = True
    causal: bool = True


class Offering:
    """Makes one feeder's offers, each starting from the last."""

    def __init__(self, model: FeederModel, rules: OfferRules) -> None:
        self.model, self.rules, self.watch = model, rules, Stopwatch()
        shape = "ellipsoid" if rules.shape == "hull" else rules.shape
        self.solver = Solver(shape, rules.policy, rules.solver, rules.causal, rules.gap)
        self.carryover: Carryover | None = None
        self._linearised: dict[int, Period] = {}

    def window(self, step: int, states: np.ndarray) -> Window:
        with self.watch.on("linearising"):
            return Window.of(self.model, step, states, self.rules.horizon, self._linearised)

    def propose(self, step: int, states: np.ndarray, prices: Prices | None = None, remedies: bool = True) -> Proposal:
        """Raises EmptyRegionError with the limits that conflict and, on request, what would mend that."""
        rules, carryover, found = self.rules, self.carryover, None
        self.carryover = None  # a window without an offer hands nothing on
        with self.watch.on("AC correction"):
            if carryover is not None and carryover.overlaps(step):
                with suppress(EmptyRegionError, SolverError):  # the last window's margins must not cost an offer
                    found = self._warm(step, states, carryover)
            window, offer = found or self._cold(step, states, remedies)
            self._linearised = dict(enumerate(window.periods, step))
            if rules.shape == "hull":
                offer = self._hull(offer, window, states, prices)
            offer.certify(rules.causal)
            proposal = Proposal(window, offer, rules.ac_correction)
            _ = proposal.region  # its AC flows belong to this task
        return proposal

    def _tightening(self, window: Window) -> Tightening:
        return Tightening(window, self.rules.tolerance_mw, easing=self.rules.shape != "hull")

    def _cold(self, step: int, states: np.ndarray, remedies: bool) -> tuple[Window, Offer]:
        tightening = self._tightening(self.window(step, states))
        self._linearised = {}  # a large feeder's take much memory
        offer = self._solve(tightening, remedies)
        if self.rules.ac_correction and (not tightening.holds([offer]) or tightening.window.levelling(offer).any()):
            tightening = tightening.recentred(offer)
            offer = self._settle(tightening, remedies, offer)
            self.carryover = Carryover.of(tightening.window, offer, tightening.wanted, tightening.window.tilt_mw)
        return tightening.window, offer

    def _warm(self, step: int, states: np.ndarray, carryover: Carryover) -> tuple[Window, Offer]:
        with self.watch.on("linearising"):
            window, margins = carryover.window(self.model, step, states, self._linearised)
        self._linearised, tightening = {}, self._tightening(window)
        tightening.start_from(margins)
        offer = self._solve(tightening, remedies=False)
        tilt_mw = window.levelling(offer)
        level = np.abs(tilt_mw - window.tilt_mw).max() <= LEVEL * self.model.peak_load_mw
        if not (tightening.holds([offer]) and level):
            tightening.window = replace(window, tilt_mw=tilt_mw)
            offer = self._settle(tightening, False, offer)
        if tightening.binding or tilt_mw.any():  # otherwise the centre may be arbitrary, and mid-range serves better
            self.carryover = Carryover.of(window, offer, tightening.wanted, tilt_mw)
        return tightening.window, offer

    def _settle(self, tightening: Tightening, remedies: bool, offer: Offer) -> Offer:
        while not tightening.holds([offer := self._solve(tightening, remedies, offer)]):
            pass
        return offer

    def _solve(self, tightening: Tightening, remedies: bool, earlier: Offer | None = None) -> Offer:
        with self.watch.on("solving offers"):
            try:
                offer = self.solver.solve(problem := tightening.problem())
            except EmptyRegionError as error:
                if not remedies:
                    raise EmptyRegionError(conflict(problem, error)) from None
                rules, bare = self.rules, tightening.window.problem(tightening.margins)
                spare = 0.02 * rules.ac_correction
                raise EmptyRegionError(
                    explain(bare, error, rules.causal, self.model.delta, rules.tolerance_mw, spare)
                ) from None
        if earlier is None:
            return offer
        spent = earlier.solve_seconds + offer.solve_seconds
        return replace(offer, solve_seconds=spent, iterations=earlier.iterations + offer.iterations)

    def _hull(self, offer: Offer, window: Window, states: np.ndarray, prices: Prices | None) -> Offer:
        if prices is None:
            raise InputError("a hull offer needs the operator's indicative prices")
        expect_shape(prices, "assumed_mw", (max(len(prices.price_per_mwh), window.T),))
        expect_shape(prices, "price_per_mwh", prices.assumed_mw.shape)
        outlook = prices.price_per_mwh[: window.T], prices.assumed_mw[: window.T]
        usual = np.resize(0.0, offer.problem.N)
        window.by_period(usual)[:] = self.model.uncoordinated(states, window.step, window.T)
        untightened, anchors = Tightening(window, self.rules.tolerance_mw).problem(), list[Offer]()
        with self.watch.on("finding anchors"):
            for L in (cheap_response(untightened, outlook[0]), offer.policy.L):
                if L is not None and not anchors:
                    anchors = self._anchors(window, L, outlook, usual)
        return with_anchors(replace(offer, problem=untightened), anchors)

    def _anchors(
        self, window: Window, L: np.ndarray, outlook: tuple[np.ndarray, np.ndarray], usual: np.ndarray
    ) -> list[Offer]:
        # Anchors lie far from the centre and get margins of their own, so that the ellipsoid stays as it is.
        tightening = Tightening(window, self.rules.tolerance_mw)
        while True:
            anchors = find_anchors(tightening.problem(), L, *outlook, usual, self.rules.anchors)
            with self.watch.on("AC correction"):
                try:
                    if not (anchors and self.rules.ac_correction) or tightening.holds(anchors):
                        return anchors
                except SolverError:  # the ellipsoid is still an offer without them
                    return []
