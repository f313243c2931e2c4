"""The aggregator agent: it sends an offer for each window, and turns the dispatch into set-points for each period."""

import numpy as np

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.regions import Region
from flexcore.offers.terms import Terms
from tdflex.agents.aggregator.fallback import least_harm_schedule
from tdflex.agents.aggregator.hull_method import HullMethod
from tdflex.agents.aggregator.method import OfferMethod, OfferRequest
from tdflex.agents.aggregator.plan import Plan
from tdflex.agents.aggregator.volume_method import VolumeMethod
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.local_offer import AnyOffer
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.messages.schema import (
    Dispatch,
    LoadErrors,
    MessageError,
    OfferLog,
    OfferMessage,
    Prices,
    SetPoints,
    States,
    blaming,
    expect_shape,
)
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.model.feeder_model import FeederModel

# By `offer.shape`. `tdflex offer` and `tdflex validate` use their certified offers, so each is a VolumeMethod.
OFFER_METHODS: dict[str, type[VolumeMethod]] = {"ellipsoid": VolumeMethod, "box": VolumeMethod, "hull": HullMethod}
DAYS_OF_PRICES = 56  # that are remembered: earlier days add next to nothing to a hull's anchors


class Aggregator:
    """One feeder's aggregator. By default, its `method` is the one for the shape in the `rules`."""

    def __init__(self, model: FeederModel, rules: OfferRules, method: OfferMethod | None = None) -> None:
        self.model = model
        self.rules = rules
        self.method: OfferMethod = method or OFFER_METHODS[rules.shape](model, rules)
        self.plan: Plan | None = None
        self._past_prices = np.zeros(0)
        self._stopwatch = Stopwatch()  # for disaggregating

        # Of the last offer:
        self._offered_periods = 0
        self._committed_periods = 0
        self._fallback: Region | None = None

    def offer(self, states: States, commit: int, prices: Prices | None = None) -> tuple[AnyOffer, OfferLog]:
        """The offer for a window of which `commit` periods will be carried out, or a fallback if there is none."""
        expect_shape(states, "states", (len(self.model.devices),))
        request = OfferRequest(states.step, states.states, prices, self._past_prices)
        self._committed_periods = commit
        self._fallback = None
        try:
            message, log = self.method.offer(request)
        except (EmptyRegionError, SolverError) as error:
            message, log = self._fall_back(request, reason=str(error))
        self._offered_periods = message.T
        return message, log.model_copy(update={"seconds": dict(request.stopwatch.seconds)})

    def accept(self, dispatch: Dispatch) -> None:
        """Take the dispatch for the last offer. One outside it is an error."""
        expect_shape(dispatch, "p0_mw", (self._offered_periods,))
        expect_shape(dispatch, "price_per_mwh", (self._offered_periods,))
        if self._fallback is None:
            with self._stopwatch.on("disaggregating"):
                self.plan = self.method.disaggregate(dispatch)
        else:
            with blaming(dispatch):
                self._fallback.locate(dispatch.p0_mw)
        prices = np.append(self._past_prices, dispatch.price_per_mwh[: self._committed_periods])
        periods_per_day = max(round(24 / self.model.hours), 1)
        self._past_prices = prices[-DAYS_OF_PRICES * periods_per_day :]

    def setpoints(self, errors: LoadErrors) -> SetPoints:
        """The devices' set-points for each sample of this period's forecast errors."""
        plan = self.plan
        fleet = self.model.fleet
        if plan is None or not plan.covers(errors.step):
            raise MessageError(errors, f"no dispatch covers step {errors.step}")
        expect_shape(errors, "zeta", (max(len(errors.zeta), 1), self.model.uncertainty.K))
        with self._stopwatch.on("disaggregating"):
            controls = plan.controls(errors.step, errors.zeta, fleet.width)
            p_mw = fleet.p_mw(controls)
            q_mvar = fleet.q_mvar(controls)
        seconds = self._stopwatch.seconds
        self._stopwatch = Stopwatch()
        t = errors.step - plan.step
        return SetPoints(
            step=errors.step,
            p_mw=p_mw,
            q_mvar=q_mvar,
            dispatch_mw=plan.dispatch_mw[t],
            reserve_mw=plan.reserve_mw[t],
            seconds=seconds,
        )

    def _fall_back(self, request: OfferRequest, reason: str) -> tuple[OfferMessage, OfferLog]:
        """Offer one trajectory: the rest of the last plan while that lasts, and then the schedule of least harm."""
        step = request.step
        if self.plan and self.plan.guaranteed_periods(step) >= self._committed_periods:
            log = OfferLog(step=step, fallback="last_plan", reason=reason)
        else:
            self.plan = self._plan_of_least_harm(request)
            log = OfferLog(step=step, fallback="least_harm", reason=reason)

        remaining = slice(step - self.plan.step, None)
        self._fallback = Ellipsoid.single_point(self.plan.dispatch_mw[remaining])
        terms = None
        if self.rules.reserve_price is not None:
            terms = Terms.of_reserve(self.plan.reserve_mw[remaining])
        return OfferMessage.of(step, self._fallback, terms, self.model.hours), log

    def _plan_of_least_harm(self, request: OfferRequest) -> Plan:
        with request.stopwatch.on("linearising"):
            window = Window.of(self.model, request.step, request.states, self.rules.horizon)
        schedule = least_harm_schedule(window)
        policy = schedule.policy
        return Plan.of_schedule(window, policy.gamma, policy.L, schedule.region.e, self.rules, least_harm=True)

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that carries from one window to the next. Its keys are stored in run folders, so they never change."""
        saved = {"seen": self._past_prices, **self.method.state_dict()}
        if self.plan:
            saved |= self.plan.state_dict()
        return saved

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        self._past_prices = saved.get("seen", self._past_prices)  # the first release stored none
        self.plan = Plan.from_state_dict(saved)
        self.method.load_state_dict(saved)
