"""What coordination is measured against: no coordination, and central control. Both meet the same loads and sun, and
pay for reserve, wear, discomfort and stored energy as the coordinated run does.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from flexcore.errors import SolverError, TdflexError
from flexcore.offers.offer import Offer
from flexcore.solvers.robust_schedule import RobustScheduleProblem, solve_robust_schedule
from tdflex.agents.aggregator.fallback import harmless_as_can_be
from tdflex.agents.aggregator.hull import Expectation
from tdflex.agents.aggregator.period_model import Period
from tdflex.agents.aggregator.probing import probe
from tdflex.agents.aggregator.rules import OfferRules
from tdflex.agents.aggregator.storage_mode import leaning_by
from tdflex.agents.aggregator.tightening import Margins, tighten
from tdflex.agents.aggregator.window import Window
from tdflex.agents.feeder.agent import Feeder
from tdflex.agents.feeder.outcomes import Draw
from tdflex.agents.messages.coupling import AcReport
from tdflex.agents.messages.schema import SetPoints, StepReport, SystemPeriod
from tdflex.agents.operator.agent import Operator, fixed
from tdflex.agents.operator.boundary_iteration import BoundaryIteration
from tdflex.agents.operator.opf import OpfSolution


@dataclass(frozen=True, eq=False)
class Plan:
    """One feeder's controls (N,) and their answer to errors (N, KT), and the power (T,) that the operator plans for.

    Devices that are `left_alone` take what the sun gives, inside the error set or not.
    """

    window: Window
    controls: np.ndarray
    answer: np.ndarray
    p0_mw: np.ndarray
    fallback: str | None = None
    left_alone: bool = False

    def orders(self, t: int, drawn: Draw, reserve_mw: float) -> SetPoints:
        window, fleet = self.window, self.window.model.fleet
        K, told = drawn.zeta.shape[1], drawn.zeta / np.maximum(np.linalg.norm(drawn.zeta, axis=1, keepdims=True), 1)
        controls = (
            window.by_period(self.controls)[t] + told @ window.by_period(self.answer[:, K * t : K * (t + 1)].T)[:, t]
        )
        p_mw, q_mvar = fleet.p_mw(controls), fleet.q_mvar(controls)
        for d, device in enumerate(fleet.devices if self.left_alone else ()):
            if device.follows_pv_availability:
                p_mw[:, d] = np.minimum(device.p_max_kw / 1e3 * drawn.conditions.pv_pu[:, d], device.largest_mw)
        return SetPoints(
            step=window.step + t, p_mw=p_mw, q_mvar=q_mvar, dispatch_mw=self.p0_mw[t], reserve_mw=reserve_mw
        )


States = Mapping[str, np.ndarray]
Control = Callable[[Operator, Mapping[str, Window], States, int, OfferRules], tuple[OpfSolution, dict[str, Plan]]]


def uncoordinated(
    operator: Operator, windows: Mapping[str, Window], states: States, step: int, rules: OfferRules
) -> tuple[OpfSolution, dict[str, Plan]]:
    """Devices follow their own rules, and the operator meets the forecast of what that draws."""
    plans = {}
    for name, window in windows.items():
        controls = window.model.uncoordinated(states[name], step, window.T)
        p0_mw = window.p0_mw(controls[:, None])[:, 0]
        if not np.isfinite(p0_mw).all():
            raise TdflexError(f"step {step}: the power flow of feeder {name} does not converge")
        plans[name] = Plan(window, *window.usual(states[name]), p0_mw, left_alone=True)
    return operator.clear(step, {name: fixed(plan.p0_mw) for name, plan in plans.items()}), plans


def centralized(
    operator: Operator, windows: Mapping[str, Window], states: States, step: int, rules: OfferRules
) -> tuple[OpfSolution, dict[str, Plan]]:
    """The operator sets every device and its answer to errors, within every limit under every error."""
    expected = {
        name: Expectation.of(told, windows[name].T)
        for name, told in operator.price_forecasts(step, knowing=True).items()
    }
    windows = {
        name: leaning_by(windows[name], states[name], each.prices, each.stored_value) for name, each in expected.items()
    }
    margins = {name: Margins.none(window) for name, window in windows.items()}

    def choices_of(name: str) -> RobustScheduleProblem | Offer:
        """Where no schedule keeps the limits, the one that does the least harm."""
        window, prices = windows[name], expected[name].prices
        costs = window.fleet.costs(window.model.hours, expected[name].stored_value, rules.reserve_price)
        if found := solve_robust_schedule(
            window.problem(margins[name].pu), costs, prices
        ):  # with the rows that matter most
            return found[0]
        return harmless_as_can_be(window, states[name], load_errors=True)

    options = {name: choices_of(name) for name in windows}
    while True:
        sets = {
            name: each.conic() if isinstance(each, RobustScheduleProblem) else fixed(each.region.e)
            for name, each in options.items()
        }
        clearing, plans, settled = operator.clear(step, sets), {}, True
        for (name, each), z in zip(list(options.items()), clearing.z, strict=True):
            offer, fallback = (each.offer(z), None) if isinstance(each, RobustScheduleProblem) else (each, "least_harm")
            gamma = offer.policy.gamma if fallback else np.clip(offer.policy.gamma, *offer.problem.bounds)
            plans[name] = Plan(windows[name], gamma, offer.policy.L, offer.region.e, fallback)
            if not isinstance(each, RobustScheduleProblem):
                continue
            if each.enforce(offer):
                settled = False
            elif rules.ac_correction:
                try:
                    margins[name] = tighten(margins[name], probe(windows[name], [offer]))
                except SolverError:
                    settled, options[name] = False, harmless_as_can_be(windows[name], states[name], load_errors=True)
                    continue
                if not margins[name].held:
                    settled, options[name] = False, choices_of(name)
        if settled:
            return clearing, plans


CONTROLS: dict[str, Control] = {"uncoordinated": uncoordinated, "centralized": centralized}


def simulate(
    control: Control,
    operator: Operator,
    feeders: Mapping[str, Feeder],
    windows: Sequence[range],
    rules: OfferRules,
    in_ac: bool = False,
) -> Iterator[tuple[SystemPeriod, AcReport | None, dict[str, tuple[float, float, StepReport, str | None]]]]:
    """For each step: the system's period and AC flow, and each feeder's planned power, price, report and fallback."""
    known: dict[str, dict[int, Period]] = {name: {} for name in feeders}
    for committed in windows:
        step, states = (
            committed.start,
            {name: feeder.states(committed.start).states for name, feeder in feeders.items()},
        )
        models = {
            name: Window.of(feeder.model, step, states[name], rules.horizon, known[name])
            for name, feeder in feeders.items()
        }
        known = {name: dict(enumerate(window.periods, step)) for name, window in models.items()}
        clearing, plans = control(operator, models, states, step, rules)
        reserve_mw = {name: np.zeros(len(plan.p0_mw)) for name, plan in plans.items()}
        for name, plan in plans.items() if rules.reserve_price is not None else ():
            reserve_mw[name] = plan.window.reserve_mw(plan.controls[None], plan.answer[None], rules.ac_correction)[0]
        for t, system in enumerate(
            operator.carry_out(step, clearing, [plan.p0_mw for plan in plans.values()], len(committed))
        ):
            results, ac = {}, _settle(operator, feeders, plans, step, t) if in_ac else None
            for name, plan in plans.items():
                report = feeders[name].apply(plan.orders(t, feeders[name].draw(step + t), reserve_mw[name][t]))
                price = float(clearing.price_per_mwh[t, operator.position[name]])
                results[name] = float(plan.p0_mw[t]), price, report, plan.fallback
            yield system, ac, results


def _settle(
    operator: Operator, feeders: Mapping[str, Feeder], plans: Mapping[str, Plan], start: int, t: int
) -> AcReport | None:
    """The rounds of the coordinated run, with the plans in the aggregators' place."""
    settling, v_pu = BoundaryIteration(operator, start + t), dict[str, float]()
    for number in count():
        trials = {name: feeder.trial(start + t, v_pu.get(name)) for name, feeder in feeders.items()}
        told = settling.answer(
            {name: feeders[name].demand(plans[name].orders(t, drawn, 0.0), number) for name, drawn in trials.items()}
        )
        if told.last:
            break
        v_pu = told.v_pu
    return settling.report
