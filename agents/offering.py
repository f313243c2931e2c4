"""From a feeder's state to a certified offer that holds in AC."""

from dataclasses import dataclass, replace

import numpy as np

from agents.messages import Prices, expect_shape
from agents.model import FeederModel
from agents.proposal import Proposal
from agents.stopwatch import Stopwatch
from agents.tightening import Tightening
from agents.window import Window
from flexcore.anchors import cheap_response, find_anchors, with_anchors
from flexcore.diagnosis import conflict, explain
from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.offer import Offer
from flexcore.solve import Solver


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

    def window(self, step: int, states: np.ndarray) -> Window:
        with self.watch.on("linearising"):
            return Window.of(self.model, step, states, self.rules.horizon)

    def propose(self, step: int, states: np.ndarray, prices: Prices | None = None, remedies: bool = True) -> Proposal:
        """Raises EmptyRegionError with the limits that conflict and, on request, what would mend that."""
        rules, window = self.rules, self.window(step, states)
        tightening = Tightening(window, rules.tolerance_mw, easing=rules.shape != "hull")
        with self.watch.on("AC correction"):
            offer = self._solve(tightening, remedies)
            if rules.ac_correction and not (tightening.holds([offer]) and window.levelled(offer) is window):
                tightening = tightening.recentred(offer)
                while not tightening.holds([offer := self._solve(tightening, remedies, offer)]):
                    pass
            if rules.shape == "hull":
                offer = self._hull(offer, tightening.window, states, prices)
            offer.certify(rules.causal)
            proposal = Proposal(tightening.window, offer, rules.ac_correction)
            _ = proposal.region  # its AC flows belong to this task
        return proposal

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
