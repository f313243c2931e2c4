"""What coordination is measured against: no coordination, and central control. Both meet the same loads."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from flexcore.errors import EmptyRegionError, TdflexError
from flexcore.offers.offer import Offer
from flexcore.solvers.anchors import schedule_set
from flexcore.solvers.schedules import Schedules
from tdflex.agents.aggregator.fallback import harmless_as_can_be
from tdflex.agents.aggregator.offer_steps import OfferRules
from tdflex.agents.aggregator.tightening import Tightening
from tdflex.agents.aggregator.window import Window
from tdflex.agents.feeder.agent import Feeder
from tdflex.agents.messages.schema import SetPoints, StepReport, SystemPeriod
from tdflex.agents.operator.agent import Operator, fixed
from tdflex.agents.operator.opf import Clearing

# For each feeder, its set-points (T, devices), the substation power (T,) that the operator plans for, and any fallback.
Plans = dict[str, tuple[np.ndarray, np.ndarray, str | None]]
Control = Callable[[Operator, Mapping[str, Feeder], int, OfferRules], tuple[Clearing, Plans]]


def uncoordinated(
    operator: Operator, feeders: Mapping[str, Feeder], step: int, rules: OfferRules
) -> tuple[Clearing, Plans]:
    """Devices follow their own rules, and the operator meets the forecast of what that draws."""
    plans: Plans = {}
    for name, feeder in feeders.items():
        model = feeder.model
        p_mw = model.uncoordinated(feeder.states(step).states, step, model.periods(step, rules.horizon))
        p0_mw = np.array([model.flows(step + t, p[None]).p0_mw[0] for t, p in enumerate(p_mw)])
        if not np.isfinite(p0_mw).all():
            raise TdflexError(f"step {step}: the power flow of feeder {name} does not converge")
        plans[name] = p_mw, p0_mw, None
    return operator.clear(step, {name: fixed(p0_mw) for name, (_, p0_mw, _) in plans.items()}), plans


def centralized(
    operator: Operator, feeders: Mapping[str, Feeder], step: int, rules: OfferRules
) -> tuple[Clearing, Plans]:
    """The operator sets every device, within every limit at the forecast load. Load errors reach the substation."""
    states = {name: feeder.states(step).states for name, feeder in feeders.items()}
    tightenings = {
        name: Tightening(Window.of(feeder.model, step, states[name], rules.horizon)) for name, feeder in feeders.items()
    }
    schedules = {name: _schedules(tightening, states[name]) for name, tightening in tightenings.items()}
    while True:
        sets = {n: schedule_set(s) if isinstance(s, Schedules) else fixed(s.region.e) for n, s in schedules.items()}
        clearing, plans, settled = operator.clear(step, sets), {}, True
        for (name, each), z in zip(list(schedules.items()), clearing.z, strict=True):
            offer, fallback = (each.offer(z), None) if isinstance(each, Schedules) else (each, "least_harm")
            plans[name] = tightenings[name].window.by_period(offer.policy.gamma), offer.region.e, fallback
            if not isinstance(each, Schedules):
                continue
            if each.enforce(offer):
                settled = False
            elif rules.ac_correction and not tightenings[name].holds([offer]):
                settled, schedules[name] = False, _schedules(tightenings[name], states[name])
        if settled:
            return clearing, plans


def _schedules(tightening: Tightening, states: np.ndarray) -> Schedules | Offer:
    """What the operator may choose from; where no schedule keeps the limits, the one that does the least harm."""
    problem, window = tightening.problem().scale_errors(0), tightening.window
    try:
        schedules = Schedules(problem)
        schedules.cheapest(np.zeros(problem.T))
    except EmptyRegionError:
        return harmless_as_can_be(window, states, load_errors=False)
    return schedules


CONTROLS: dict[str, Control] = {"uncoordinated": uncoordinated, "centralized": centralized}


def simulate(
    control: Control, operator: Operator, feeders: Mapping[str, Feeder], windows: Sequence[range], rules: OfferRules
) -> Iterator[tuple[SystemPeriod, dict[str, tuple[float, float, StepReport, str | None]]]]:
    """For each step: the system's period, and each feeder's planned power, price, report and fallback."""
    for window in windows:
        clearing, plans = control(operator, feeders, window.start, rules)
        for t, system in enumerate(operator.commit(window.start, clearing, len(window))):
            results = {}
            for name, feeder in feeders.items():
                p_mw, p0_mw, fallback = plans[name]
                same = np.tile(p_mw[t], (len(feeder.load_errors(window[t]).zeta), 1))
                report = feeder.apply(SetPoints(step=window[t], p_mw=same, dispatch_mw=p0_mw[t]))
                price = float(clearing.price_per_mwh[t, operator.position[name]])
                results[name] = float(p0_mw[t]), price, report, fallback
            yield system, results
