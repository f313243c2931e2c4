"""The largest ellipsoid or box of one window, as a problem for the loop in `tightening.py`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexcore.errors import EmptyRegionError
from flexcore.offers.offer import Offer
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import LOAD_CLASSES
from flexcore.solvers.diagnosis import conflict, explain
from flexcore.solvers.solve import Solver
from tdflex.agents.aggregator.ac_check import AcCheck, check_in_ac
from tdflex.agents.aggregator.ac_warm_start import AcWarmStart
from tdflex.agents.aggregator.backoffs import BackOffs
from tdflex.agents.aggregator.sensitivity_offset import TRACKING_SHARE, sensitivity_offset_mw
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.messages.stopwatch import Stopwatch

OFFSET_TOLERANCE = TRACKING_SHARE / 20  # share of the peak load by which a warm start's sensitivity offset may be out
REMEDY_SPARE = 0.02  # a remedy goes further by this share, since the problem that it mends will still be tightened


class LargestOfferProblem:
    """Maximise log det E under back-offs. It is a `BackedOffProblem`.

    The first check may also correct the linear model itself: its point of linearisation, and its sensitivity offset.
    Later checks change the back-offs alone.

    Parameters
    ----------
    window : Window
        With a `warm_start`, it is the one that the warm start gave.
    remedies : bool
        Whether the error of an empty region also says what would mend it, which takes many solves.
    may_relax : bool
        Whether back-offs may be negative, as in `BackOffs`.

    Attributes
    ----------
    offer : Offer
        The last solution. Its time and iterations are those of all rounds.
    window : Window
        The linear model in which that is certified.
    """

    offer: Offer

    def __init__(
        self,
        window: Window,
        rules: OfferRules,
        solver: Solver,
        warm_start: AcWarmStart | None,
        stopwatch: Stopwatch,
        remedies: bool,
        may_relax: bool = True,
    ) -> None:
        self.window = window
        self._rules = rules
        self._solver = solver
        self._stopwatch = stopwatch
        self._remedies = remedies
        self._warm = warm_start is not None
        self._solves = 0
        self._offset_needed_mw = np.zeros(window.T)
        self._backoffs = BackOffs.none(window, may_relax)
        if warm_start:
            carried_pu = warm_start.backoffs_pu_at(window)
            if carried_pu.shape == window.backoff_shape:
                self._backoffs = BackOffs.from_earlier_window(carried_pu, may_relax)

    def solve(self) -> list[Offer]:
        problem = self.window.problem(self._backoffs.pu)
        with self._stopwatch.on("solving offers"):
            try:
                offer = self._solver.solve(problem.with_tolerance(self._rules.tolerance_mw))
            except EmptyRegionError as error:
                raise EmptyRegionError(self._why_empty(problem, error)) from None
        if self._solves:
            seconds = self.offer.solve_seconds + offer.solve_seconds
            offer = replace(offer, solve_seconds=seconds, iterations=self.offer.iterations + offer.iterations)
        self._solves += 1
        self.offer = offer
        return [offer]

    def tighten(self, checks: Sequence[AcCheck]) -> bool:
        if not checks:
            return True
        self._backoffs = self._backoffs.tightened(checks)
        if self._solves > 1:
            return self._backoffs.final
        self._offset_needed_mw = sensitivity_offset_mw(self.window, self.offer)
        if self._warm:
            return self._review_warm_model()
        return self._review_mid_range_model()

    def next_warm_start(self) -> AcWarmStart | None:
        """What the next window should start from, once the solution is final; None if it should start afresh.

        Where nothing binds, the offer's centre may be arbitrary, and mid-range serves the next window better.
        """
        if self._warm and not (self._backoffs.binding or self._offset_needed_mw.any()):
            return None
        if not self._warm and self._solves == 1:  # the model at mid-range needed no correction
            return None
        return AcWarmStart.of(self.window, self.offer, self._backoffs.needed_pu, self._offset_needed_mw)

    def _review_warm_model(self) -> bool:
        """Whether the first offer stands. If not, the model keeps its points of linearisation and gets a new offset."""
        offset_error_mw = np.abs(self._offset_needed_mw - self.window.sensitivity_offset_mw).max()
        if self._backoffs.final and offset_error_mw <= OFFSET_TOLERANCE * self.window.peak_load_mw:
            return True
        self.window = replace(self.window, sensitivity_offset_mw=self._offset_needed_mw)
        return False

    def _review_mid_range_model(self) -> bool:
        """Whether the first offer stands. If not, the model is linearised again at that offer's centre.

        The offset and the back-offs belong to a model, so both are measured again in the new one.
        """
        if self._backoffs.final and not self._offset_needed_mw.any():
            return True
        window = self.window.linearised_at(self.window.by_period(self.offer.policy.gamma))
        self._offset_needed_mw = sensitivity_offset_mw(window, self.offer)
        self.window = replace(window, sensitivity_offset_mw=self._offset_needed_mw)
        in_new_model = replace(self.offer, problem=self.window.problem().with_tolerance(self._rules.tolerance_mw))
        checks = check_in_ac(self.window, [in_new_model])
        self._backoffs = BackOffs.none(self.window, self._backoffs.may_relax).tightened(checks)
        return False

    def _why_empty(self, problem: Problem, error: EmptyRegionError) -> str:
        """The limits that conflict and, if wanted, the largest delta or the smallest tolerance that would do."""
        rules = self._rules
        if not self._remedies:
            return conflict(problem.with_tolerance(rules.tolerance_mw), error)
        uncertainty = self.window.model.uncertainty
        delta_is_the_whole_set = uncertainty.axes == LOAD_CLASSES and not uncertainty.learned
        delta = uncertainty.delta if delta_is_the_whole_set else None
        spare = REMEDY_SPARE if rules.ac_correction else 0.0
        return explain(problem, error, rules.causal, delta, rules.tolerance_mw, spare)
