"""A hull's anchors for one window, each kept within the limits in AC."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.offer import Offer
from flexcore.problems.costs import Costs
from flexcore.problems.problem import Problem
from flexcore.solvers.anchors import (
    PriceScenario,
    best_responses,
    distinct,
    point_offer,
    price_scenarios,
    recourses_to_try,
    with_anchors,
)
from tdflex.agents.aggregator.ac_check import AcCheck, check_in_ac
from tdflex.agents.aggregator.backoffs import BackOffs, holds_in_ac
from tdflex.agents.aggregator.price_forecast import PriceForecast
from tdflex.agents.aggregator.tightening import solve_with_ac_backoffs
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.messages.stopwatch import Stopwatch


def add_anchors(
    ellipsoid: Offer | None, window: Window, forecast: PriceForecast, rules: OfferRules, stopwatch: Stopwatch
) -> Offer:
    """The hull of the ellipsoid, the uncoordinated schedule and the best responses to what prices may be.

    Without a reserve price, all anchors are firm and share one recourse. With one, each has its own, and `ellipsoid`
    may be None.
    """
    problem = window.problem().with_tolerance(rules.tolerance_mw)
    costs = window.fleet.costs(window.model.hours, forecast.stored_value, rules.reserve_price)
    anchors: list[Offer] = []
    with stopwatch.on("finding anchors"):
        for L in recourses_to_try(problem, costs, forecast.prices, ellipsoid):
            anchors = _uncoordinated_anchor(window, problem, L, rules, stopwatch)
            count = 1 if forecast.final else rules.anchors - len(anchors)
            scenarios = price_scenarios(
                forecast.prices, forecast.assumed_mw, _flexibility_mw(problem), count, forecast.earlier_days
            )
            responses = AnchorProblem(window, problem, costs, L, scenarios, rules.tolerance_mw)
            solve_with_ac_backoffs([responses], rules.ac_correction, stopwatch)
            anchors += responses.anchors
            if anchors:
                break
    if not (ellipsoid or anchors):
        raise EmptyRegionError("no schedule keeps the limits under every error, even if all of it is passed on")
    core = replace(ellipsoid or anchors[0], problem=problem)
    return with_anchors(core, anchors, costs)


class AnchorProblem:
    """The best response to each of the price `scenarios`, under back-offs. It is a `BackedOffProblem`.

    Anchors lie far from the centre, so they get back-offs of their own, and the ellipsoid stays as it is. One that
    holds in AC is kept. Only the scenarios whose response does not are solved again.

    Parameters
    ----------
    problem : Problem
        The window's, with the substation's tolerance and no back-offs. The `anchors` are offers for it.
    L : (N, KT) array or None
        The recourse that all anchors share. With None, each has its own, and buys reserve for the rest.
    """

    def __init__(
        self,
        window: Window,
        problem: Problem,
        costs: Costs,
        L: np.ndarray | None,
        scenarios: Sequence[PriceScenario],
        tolerance_mw: float,
    ) -> None:
        self.window = window
        self.anchors: list[Offer] = []
        self._problem = problem
        self._costs = costs
        self._L = L
        self._tolerance_mw = tolerance_mw
        self._backoffs = BackOffs.none(window)
        self._scenarios = list(scenarios)  # those that have no anchor yet
        self._responses: list[Offer] = []  # to each of them

    def solve(self) -> list[Offer]:
        """Scenarios with no response, or with the same as an earlier one's, are dropped."""
        problem = self.window.problem(self._backoffs.pu).with_tolerance(self._tolerance_mw)
        found = best_responses(problem, self._costs, self._L, self._scenarios)
        scenarios = [scenario for scenario, response in zip(self._scenarios, found, strict=True) if response]
        responses = [response for response in found if response]
        kept = distinct(responses)
        self._scenarios = [scenarios[k] for k in kept]
        self._responses = [responses[k] for k in kept]
        return self._responses

    def tighten(self, checks: Sequence[AcCheck]) -> bool:
        failed = [k for k, check in enumerate(checks) if not holds_in_ac(check)]
        for k, response in enumerate(self._responses):
            if k not in failed:
                self.anchors.append(point_offer(self._problem, response.policy.gamma, response.policy.L))
        if not failed:
            return True
        self._scenarios = [self._scenarios[k] for k in failed]
        try:
            self._backoffs = self._backoffs.tightened([checks[k] for k in failed])
        except SolverError:
            return True  # the anchors that hold are still an offer without the rest
        return False


def _uncoordinated_anchor(
    window: Window, problem: Problem, L: np.ndarray | None, rules: OfferRules, stopwatch: Stopwatch
) -> list[Offer]:
    """The uncoordinated schedule with the recourse L, or with its own if that is None; nothing if it breaks a limit."""
    if rules.anchors == 1:  # the only one is for the expected prices
        return []
    gamma, own_L = window.uncoordinated_schedule()
    anchor = _as_anchor(problem, gamma, own_L if L is None else L)
    with stopwatch.on("AC correction"):
        if not anchor.holds:
            return []
        if rules.ac_correction and not holds_in_ac(check_in_ac(window, [anchor])[0]):
            return []
    return [anchor]


def _as_anchor(problem: Problem, gamma: np.ndarray, L: np.ndarray) -> Offer:
    """The fleet's schedule gamma + L zeta as an offer. If L leaves out the tolerance, that is not used."""
    gamma = np.pad(gamma, (0, problem.N - len(gamma)))
    L = np.pad(L, ((0, problem.N - len(L)), (0, 0)))
    return point_offer(problem, gamma, L)


def _flexibility_mw(problem: Problem) -> float:
    """Half the range of the substation's power that the devices' bounds allow, in the widest period."""
    range_mw = abs(problem.D) @ (np.ptp(problem.bounds, axis=0) * problem.dispatchable)
    return max(float(range_mw.max()) / 2, 1e-12)
