"""Central control: the operator sets every device and its recourse, within every limit under every error.

Each feeder hands the operator its constraints themselves, in place of a region inside them. The operator's
optimisation over these is then the central one. This is the only scheme in which the operator's side sees a feeder's
model, so it cannot run over HELICS, and the two sides share the `ExactSet` instead of exchanging messages about it.

Its cost is no lower bound. It looks no further than the window, and does not see the curvature of the losses. Its
recourse is that of `RobustScheduleProblem`: within the period, along a few directions of the error, by the controls
that move the substation's power. Lossy batteries' storage modes are chosen beforehand. Nor need it be firm: without a
reserve price, it passes errors on to the substation for nothing.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from flexcore.errors import SolverError
from flexcore.offers.cones import ConicSet
from flexcore.offers.offer import Offer
from flexcore.offers.sets import FixedTrajectory, FlexibilitySet, Point
from flexcore.solvers.robust_schedule import RobustScheduleProblem, solve_robust_schedule
from tdflex.agents.aggregator.ac_check import AcCheck
from tdflex.agents.aggregator.backoffs import BackOffs
from tdflex.agents.aggregator.fallback import least_harm_schedule
from tdflex.agents.aggregator.method import OfferRequest
from tdflex.agents.aggregator.plan import Plan
from tdflex.agents.aggregator.price_forecast import PriceForecast
from tdflex.agents.aggregator.storage_mode import with_storage_modes
from tdflex.agents.aggregator.tightening import solve_with_ac_backoffs
from tdflex.agents.aggregator.window import Window
from tdflex.agents.baselines.base import BaselineMethod
from tdflex.agents.messages.local_offer import LocalOffer
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.messages.schema import Dispatch, OfferLog, Prices
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.operator.agent import TransmissionAgent
from tdflex.agents.operator.protocol import Clearing


class ExactSet:
    """The feasible set of one feeder's `RobustScheduleProblem`. It is a `FlexibilitySet`, and a `BackedOffProblem`.

    It starts with only the network constraints that matter at the expected prices. Each time that the operator chooses
    a point, it takes in those that the point breaks, and then the back-offs that AC calls for. If no schedule keeps the
    limits, it is the single trajectory of least harm.

    Attributes
    ----------
    chosen : Point
        The operator's latest choice. `CentralAgent` sets it after each clearing, and `solve` reads it.
    """

    chosen: Point

    def __init__(self, window: Window, forecast: PriceForecast, rules: OfferRules) -> None:
        self.window = window
        self._prices = forecast.prices
        self._rules = rules
        self._costs = window.fleet.costs(window.model.hours, forecast.stored_value, rules.reserve_price)
        self._backoffs = BackOffs.none(window)
        self._gained_constraints = False
        self._schedules: RobustScheduleProblem | None = None  # None if there is only that of least harm
        self._schedule: Offer  # the chosen one, or that of least harm
        self._build()

    @property
    def T(self) -> int:
        return self.window.T

    def conic(self) -> ConicSet:
        if self._schedules is None:
            return FixedTrajectory(self._schedule.region.e).conic()
        return self._schedules.conic()

    def point(self, z: np.ndarray) -> Point:
        if self._schedules is None:
            return Point(self._schedule.region.e)
        return Point(self._schedules.offer(z).region.e, coordinates=z)

    def solve(self) -> list[Offer]:
        """The chosen schedule, if it is ready to be checked in AC: it must first keep every linear constraint."""
        self._gained_constraints = False
        if self._schedules is None:
            return []
        assert self.chosen.coordinates is not None
        self._schedule = self._schedules.offer(self.chosen.coordinates)
        self._gained_constraints = self._schedules.enforce(self._schedule)
        if self._gained_constraints:
            return []
        return [self._schedule]

    def tighten(self, checks: Sequence[AcCheck]) -> bool:
        if not checks:
            return not self._gained_constraints
        try:
            self._backoffs = self._backoffs.tightened(checks)
        except SolverError:
            self._fall_back()
            return False
        if not self._backoffs.final:
            self._build()
        return self._backoffs.final

    def plan(self) -> Plan:
        """The plan of the final choice."""
        schedule = self._schedule
        least_harm = self._schedules is None
        gamma = schedule.policy.gamma
        if not least_harm:
            gamma = np.clip(gamma, *schedule.problem.bounds)  # the operator's solver may pass a bound by its tolerance
        return Plan.of_schedule(self.window, gamma, schedule.policy.L, schedule.region.e, self._rules, least_harm)

    def _build(self) -> None:
        """Set the schedules up under the present back-offs. Solving once finds the constraints that matter most."""
        found = solve_robust_schedule(self.window.problem(self._backoffs.pu), self._costs, self._prices)
        if found is None:
            self._fall_back()
        else:
            self._schedules, _ = found

    def _fall_back(self) -> None:
        self._schedules = None
        self._schedule = least_harm_schedule(self.window)


class Centralized(BaselineMethod):
    """The feeder's side: an `OfferMethod` whose set is the `ExactSet`."""

    needs_prices = True
    _exact_set: ExactSet

    def offer(self, request: OfferRequest) -> tuple[LocalOffer, OfferLog]:
        window = self._window(request)
        forecast = PriceForecast.of(request, window)
        self._exact_set = self._make_exact_set(window, forecast, request.stopwatch)
        return LocalOffer(step=request.step, flexibility=self._exact_set), OfferLog(step=request.step)

    def disaggregate(self, dispatch: Dispatch) -> Plan:
        """The dispatch is the point that the operator chose last, which the set has already."""
        return self._exact_set.plan()

    def _make_exact_set(self, window: Window, forecast: PriceForecast, stopwatch: Stopwatch) -> ExactSet:
        return ExactSet(with_storage_modes(window, forecast, stopwatch), forecast, self.rules)


class CentralAgent(TransmissionAgent):
    """The operator's side. It plans with all that the operator knows, and clears until every schedule holds in AC."""

    def _prices(self, step: int, expected_mw: Mapping[str, np.ndarray]) -> dict[str, Prices]:
        return self.operator.known_prices(step, expected_mw)

    def _clear(self, step: int, sets: Mapping[str, FlexibilitySet]) -> Clearing:
        # An aggregator whose method has failed offers its fallback instead, which needs no tightening.
        exact_sets = {name: each for name, each in sets.items() if isinstance(each, ExactSet)}
        clearings = []

        def clear_all() -> None:
            clearings.append(self.operator.clear(step, sets))
            for name, exact_set in exact_sets.items():
                exact_set.chosen = clearings[-1].points[name]

        solve_with_ac_backoffs(
            list(exact_sets.values()), self.rules.ac_correction, Stopwatch(), solve_jointly=clear_all
        )
        return clearings[-1]
