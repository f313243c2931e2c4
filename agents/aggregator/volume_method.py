"""The paper's offer method: the certified ellipsoid, or box, of the largest volume, corrected until it holds in AC."""

from contextlib import suppress

import numpy as np

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.sets import Point
from flexcore.solvers.solve import Solver
from flexcore.solvers.splitting.warm import WarmStart
from tdflex.agents.aggregator.ac_warm_start import AcWarmStart
from tdflex.agents.aggregator.checkpoint_keys import part_of, with_prefix
from tdflex.agents.aggregator.feeder_offer import FeederOffer, correct_for_losses
from tdflex.agents.aggregator.largest_offer import LargestOfferProblem
from tdflex.agents.aggregator.method import OfferRequest
from tdflex.agents.aggregator.period_model import PeriodModel
from tdflex.agents.aggregator.plan import Plan
from tdflex.agents.aggregator.tightening import solve_with_ac_backoffs
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.messages.schema import Dispatch, OfferLog, OfferMessage, blaming
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.feeders.files.error_text import listed

MadeOffer = tuple[FeederOffer, AcWarmStart | None]


class VolumeMethod:
    """An `OfferMethod` for one feeder. Each window starts from what the last one found.

    To make certified offers in another way, subclass it and override `make_offer`, as `HullMethod` does.

    Attributes
    ----------
    solver : Solver
        It keeps the splitting solver's warm start.
    ac_warm_start : AcWarmStart or None
        The AC correction that the last window needed, if any.
    last_offer : FeederOffer or None
        The offer for the latest window, if it had one.
    """

    needs_prices = False

    def __init__(self, model: FeederModel, rules: OfferRules) -> None:
        self.model = model
        self.rules = rules
        self.solver = self._new_solver()
        self.ac_warm_start: AcWarmStart | None = None
        self.last_offer: FeederOffer | None = None
        self._last_step = 0
        self._period_models: dict[int, PeriodModel] = {}  # the last window's, by step
        self._remedies_given = False  # finding what would mend an empty region takes many solves, so it is done once

    def make_offer(self, request: OfferRequest, warm_start: AcWarmStart | None) -> MadeOffer:
        """A certified offer for one window, tightened until it also holds in AC, and the next window's warm start."""
        window = self.linearise(request, warm_start)
        remedies = warm_start is None and not self._remedies_given
        largest = LargestOfferProblem(window, self.rules, self.solver, warm_start, request.stopwatch, remedies)
        solve_with_ac_backoffs([largest], self.rules.ac_correction, request.stopwatch)
        window = largest.window  # the loop may have linearised it again
        largest.offer.certify(self.rules.causal)
        feeder_offer = correct_for_losses(largest.offer, window, self.rules, request.stopwatch)
        return feeder_offer, largest.next_warm_start()

    def next_offer(self, request: OfferRequest) -> FeederOffer:
        """`make_offer` from the last window's warm start, or afresh if there is none or it leads to no offer.

        Raises EmptyRegionError with the limits that conflict and, the first time, what would mend that.
        """
        self.solver.advance(request.step - self._last_step)
        self._last_step = request.step
        warm_start = self.ac_warm_start
        self.ac_warm_start = None  # a window without an offer hands nothing on
        self.last_offer = None

        if warm_start and warm_start.overlaps(request.step):
            with suppress(EmptyRegionError, SolverError):  # the last window's back-offs must not cost an offer
                self.last_offer, self.ac_warm_start = self.make_offer(request, warm_start)
        if self.last_offer is None:
            try:
                self.last_offer, self.ac_warm_start = self.make_offer(request, None)
            except EmptyRegionError:
                self._remedies_given = True
                raise
        self._period_models = self.last_offer.window.periods_by_step()
        return self.last_offer

    def offer(self, request: OfferRequest) -> tuple[OfferMessage, OfferLog]:
        made = self.next_offer(request)
        message = OfferMessage.of(request.step, made.region, made.stated_terms, self.model.hours)
        log = OfferLog(
            step=request.step,
            reason=listed(made.window.fleet.unreachable),
            solver=made.offer.solver,
            gap=made.offer.gap,
            iterations=made.offer.iterations,
        )
        return message, log

    def disaggregate(self, dispatch: Dispatch) -> Plan:
        made = self.last_offer
        assert made is not None
        with blaming(dispatch):
            bought = made.coordinates_bought(Point(dispatch.p0_mw, dispatch.coordinates))
        return Plan(
            step=dispatch.step,
            policy=made.offer.policy,
            z=made.policy_coordinates(dispatch.p0_mw[None], bought[None])[0],
            dispatch_mw=dispatch.p0_mw,
            reserve_mw=made.terms.reserve_at(bought),
            zeta=np.zeros((made.window.T, self.model.uncertainty.K)),
            certified=True,
        )

    def _new_solver(self) -> Solver:
        rules = self.rules
        return Solver(rules.shape, rules.policy, rules.solver, rules.causal, rules.gap)

    def linearise(self, request: OfferRequest, warm_start: AcWarmStart | None) -> Window:
        """The window's linear model: about the last offer's centre if there is a warm start, or else mid-range."""
        known = self._period_models
        self._period_models = {}  # a large feeder's take much memory; `next_offer` keeps those of the final window
        with request.stopwatch.on("linearising"):
            if warm_start:
                return warm_start.window(self.model, request.step, request.states, known)
            return Window.of(self.model, request.step, request.states, self.rules.horizon, known)

    def state_dict(self) -> dict[str, np.ndarray]:
        """Its keys are stored in run folders, so they never change."""
        saved = {"last_step": np.asarray(self._last_step), "advised": np.asarray(self._remedies_given)}
        if self.solver.warm:
            saved |= with_prefix("warm", self.solver.warm.state_dict())
        if self.ac_warm_start:
            saved |= with_prefix("carryover", self.ac_warm_start.state_dict())
        return saved

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        self._last_step = int(saved["last_step"])
        self._remedies_given = bool(saved["advised"])
        of_solver = part_of(saved, "warm")
        if of_solver:
            self.solver.warm = WarmStart.from_state_dict(of_solver)
        of_ac = part_of(saved, "carryover")
        if of_ac:
            self.ac_warm_start = AcWarmStart.from_state_dict(of_ac)
