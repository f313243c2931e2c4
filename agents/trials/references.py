"""What coordination is measured against: no coordination, and central control. Both meet the same loads."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from flexcore.errors import EmptyRegionError, TdflexError
from flexcore.offers.offer import Offer
from flexcore.solvers.anchors import schedule_set
from flexcore.solvers.schedules import Schedules
from tdflex.agents.aggregator.fallback import harmless_as_can_be
from tdflex.agents.aggregator.probing import probe
from tdflex.agents.aggregator.rules import OfferRules
from tdflex.agents.aggregator.tightening import Margins, tighten
from tdflex.agents.aggregator.window import Window
from tdflex.agents.feeder.agent import Feeder
from tdflex.agents.messages.schema import SetPoints, StepReport, SystemPeriod
from tdflex.agents.operator.agent import Operator, fixed
from tdflex.agents.operator.opf import Clearing

# For each feeder, its controls (T, controls), the substation power (T,) that the operator plans for, and any fallback.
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
    windows = {name: Window.of(feeder.model, step, states[name], rules.horizon) for name, feeder in feeders.items()}
    margins = {name: Margins.none(window) for name, window in windows.items()}
    schedules = {name: _schedules(windows[name], margins[name], states[name]) for name in feeders}
    while True:
        sets = {n: schedule_set(s) if isinstance(s, Schedules) else fixed(s.region.e) for n, s in schedules.items()}
        clearing, plans, settled = operator.clear(step, sets), {}, True
        for (name, each), z in zip(list(schedules.items()), clearing.z, strict=True):
            offer, fallback = (each.offer(z), None) if isinstance(each, Schedules) else (each, "least_harm")
            plans[name] = windows[name].by_period(offer.policy.gamma), offer.region.e, fallback
            if not isinstance(each, Schedules):
                continue
            if each.enforce(offer):
                settled = False
            elif rules.ac_correction:
                margins[name] = tighten(margins[name], probe(windows[name], [offer]))
                if not margins[name].held:
                    settled, schedules[name] = False, _schedules(windows[name], margins[name], states[name])
        if settled:
            return clearing, plans


def _schedules(window: Window, margins: Margins, states: np.ndarray) -> Schedules | Offer:
    """What the operator may choose from; where no schedule keeps the limits, the one that does the least harm."""
    problem = window.problem(margins.pu).scale_errors(0)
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
                (controls, p0_mw, fallback), fleet = plans[name], feeder.model.fleet
                same = np.tile(controls[t], (len(feeder.load_errors(window[t]).zeta), 1))
                orders = SetPoints(
                    step=window[t], p_mw=fleet.p_mw(same), q_mvar=fleet.q_mvar(same), dispatch_mw=p0_mw[t]
                )
                report = feeder.apply(orders)
                price = float(clearing.price_per_mwh[t, operator.position[name]])
                results[name] = float(p0_mw[t]), price, report, fallback
            yield system, results
