"""Warnings of periods that can have no offer, whatever the devices' states.

Each device is credited with its whole range of power, so a period that passes may still have no offer. Only the steps
most likely to fail are looked at, and the network is linearised only for those that a cheaper test leaves in doubt.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from flexcore.errors import TdflexError
from tdflex.agents.aggregator.period_model import linearise, linearise_across_stops
from tdflex.agents.model.extreme_errors import range_over_errors
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.idle import extreme_steps
from tdflex.agents.model.limits import Widening
from tdflex.agents.model.network_profiles import SOURCE
from tdflex.federation.scenario.keys import Scenario

FIRST_STEPS = 168  # that are searched for a load error that is too large, besides the extreme steps
MAX_VOLTAGES = 10_000  # steps times nodes, that are searched for a limit besides the extreme steps
DOUBT_FACTOR = 1.2  # on the stated loads' error, for the losses that it brings


def no_offer_warnings(scenario: Scenario, model: FeederModel, widening: Widening) -> list[str]:
    """A note on a network limit that no device can hold, and one on an error that a firm offer cannot absorb.

    `model` has its limits as stated, and `widening` says in which periods the run widens them instead.
    """
    causes = []
    steps = extreme_steps(model)
    with suppress(TdflexError):  # a flow with no solution is the run's to report
        causes.append(_limit_out_of_reach(scenario, model, _steps_with_stated_limits(model, steps, widening)))
    if scenario.transmission.reserve_price is None:
        with suppress(TdflexError):
            causes.append(_error_beyond_fleet(model, steps, scenario.offer.tolerance_mw))
    return [cause for cause in causes if cause]


def _steps_with_stated_limits(model: FeederModel, extreme: list[int], widening: Widening) -> list[int]:
    """The `extreme` steps whose limits are not widened.

    If some are, the steps most at risk are those just inside the limits. So the first day's are added if that is cheap.
    """
    steps = [step for step in extreme if not model.is_widened(step, widening)]
    if steps == extreme or model.acting:
        return steps
    first = min(round(24 / model.hours), len(model.network_profiles.forecast), MAX_VOLTAGES // len(model.grid.nodes))
    return sorted({*steps, *(step for step in range(first) if not model.is_widened(step, widening))})


def _limit_out_of_reach(scenario: Scenario, model: FeederModel, steps: list[int]) -> str:
    """The first of the steps in which some voltage or loading stays outside its limit; empty if there is none.

    In the model c = W p + Theta zeta at p = 0, with each control between its ends, an upper limit is out of reach if

        |Theta| + min of W p > upper,

    and likewise a lower one. The limits include the allowance for regulators and capacitors.
    """
    for step in steps:
        if not _errors_may_break_a_limit(model, step):
            continue
        period = linearise_across_stops(model, step, np.zeros(model.fleet.width))
        count = len(model.grid.nodes) + period.current_directions.size  # the rest are the controls' own constraints
        linear = period.linear
        W: Any = linear.W
        lowest, highest = model.control_range(step, 1)[:, 0]
        by_middle = W @ ((lowest + highest) / 2)
        half_reach = np.abs(W @ np.diag((highest - lowest) / 2)).sum(axis=1)

        # The first row is for the lower limits, and the second for the upper ones.
        excess_pu = (np.linalg.norm(linear.Theta, axis=1) + np.array([linear.lower, -linear.upper]))[:, :count]
        reach_pu = (half_reach + np.array([by_middle, -by_middle]))[:, :count]
        left_pu = excess_pu - reach_pu
        if left_pu.max() > 0:
            is_upper, constraint = np.unravel_index(left_pu.argmax(), left_pu.shape)
            worst = (is_upper, constraint)
            if constraint < len(model.grid.nodes):
                cause = _voltage_cause(
                    scenario, model, step, int(constraint), bool(is_upper), excess_pu[worst], reach_pu[worst]
                )
            else:
                cause = _loading_cause(model, int(constraint), excess_pu[worst], reach_pu[worst])
            return f"no window with step {step} can have an offer: {cause}"
    return ""


def _errors_may_break_a_limit(model: FeederModel, step: int) -> bool:
    """Whether the idle feeder passes a stated limit in this step under some error."""
    stated = model.stated_limits
    if model.acting:
        equilibrium = model.control_equilibrium(step)
        reached = stated.no_worse(equilibrium.idle_flows, equilibrium.allowance)
        v_pu = np.where(model.grid.limited, [reached.v_low_pu, reached.v_high_pu], 1)
        return stated.are_broken(v_pu, reached.loading_pu)

    # One flow along each axis gives the gradient by the error, whose length is the most that an error can do.
    K = model.uncertainty.K
    flows = model.flows(step, np.zeros((1 + K, model.fleet.width)), np.vstack([np.zeros(K), np.eye(K)]))
    by_errors_pu = np.linalg.norm(flows.v_pu[1:] - flows.v_pu[0], axis=0)
    v_pu = range_over_errors(flows.v_pu[0] + np.outer([0, -1, 1], by_errors_pu))
    loading_pu = np.abs(flows.current_pu[0]) + np.linalg.norm(flows.current_pu[1:] - flows.current_pu[0], axis=0)
    return stated.are_broken(v_pu, loading_pu)


def _voltage_cause(
    scenario: Scenario, model: FeederModel, step: int, node: int, is_upper: bool, excess_pu: float, reach_pu: float
) -> str:
    sign = 1 if is_upper else -1
    limits = model.stated_limits
    limit_pu = limits.v_high_pu[node] if is_upper else limits.v_low_pu[node]
    cause = (
        f"within the uncertainty set, node {model.grid.nodes[node]} can reach {limit_pu + sign * excess_pu:.4f} p.u. "
        f"with all devices off, {'above' if is_upper else 'below'} its limit of {limit_pu:g}, and all devices together "
        f"can {'lower' if is_upper else 'raise'} it by only {max(reach_pu, 0):.4f}."
    )
    centre, width = np.real(model.uncertainty.centre_and_width(step))[:, SOURCE] * model.network.source_pu
    source_pu = centre + sign * width
    if sign * (source_pu - limit_pu) > 0:
        cause += f" The source can reach {centre:.4g} {'+' if is_upper else '-'} {width:.4g} = {source_pu:.4g} p.u."

    remedies = [f"{'Lower' if is_upper else 'Raise'} {'source_ratio' if scenario.in_ac else 'source_v_pu'}"]
    remedies.append("lower uncertainty.source_pu" if width else "lower uncertainty.delta")
    return f"{cause} {', '.join(remedies)}, widen voltage_limits_pu, or set outside_limits: no_worse"


def _loading_cause(model: FeederModel, constraint: int, excess_pu: float, reach_pu: float) -> str:
    branch = (constraint - len(model.grid.nodes)) % len(model.grid.branches)
    limit_pu = model.stated_limits.loading_pu[branch]
    return (
        f"within the uncertainty set, {model.grid.branches[branch]} can be loaded to {limit_pu + excess_pu:.1%} with "
        f"all devices off, above its limit of {100 * limit_pu:g}%, and all devices together can take off only "
        f"{max(reach_pu, 0):.1%}. Lower uncertainty.delta, raise max_loading_percent, or set outside_limits: no_worse"
    )


def _error_beyond_fleet(model: FeederModel, extreme: list[int], tolerance_mw: float) -> str:
    """The step in which the loads' error at the substation most exceeds what can absorb it; empty if none does.

    In the model p0 = D p + B zeta + b, a firm offer needs |B| <= |D| (half the controls' ranges) + tolerance.
    """
    first = min(FIRST_STEPS, len(model.network_profiles.forecast))
    steps = [*range(first), *(step for step in extreme if step >= first)]
    ranges = np.concatenate([model.control_range(0, first), *(model.control_range(at, 1) for at in steps[first:])], 1)
    half_ranges = np.ptp(ranges, axis=0) / 2

    widths = np.array([model.uncertainty.centre_and_width(step)[1] for step in steps]).real
    stated_error_mw = np.linalg.norm((widths * model.stated_mw) @ model.uncertainty.axis_matrix.T, axis=1)
    is_real_power = abs(model.fleet.to_injections[: len(model.devices)]).sum(axis=0)
    shortfall_mw = DOUBT_FACTOR * stated_error_mw - half_ranges @ is_real_power - tolerance_mw
    worst = shortfall_mw.argmax()
    if shortfall_mw[worst] <= 0:
        return ""

    linear = linearise(model, steps[worst], ranges[:, worst].mean(axis=0)).linear
    error_mw = np.linalg.norm(linear.B)
    fleet_mw = np.abs(linear.D) @ half_ranges[worst]
    if error_mw <= fleet_mw + tolerance_mw:
        return ""
    return (
        f"no window with step {steps[worst]} can have a firm offer: forecast errors move the substation's power by up "
        f"to {error_mw:.3g} MW either way, but all devices together can absorb only {fleet_mw:.3g} MW, and "
        f"offer.tolerance_mw is {tolerance_mw:g}. Lower uncertainty.delta, add devices, raise offer.tolerance_mw, or "
        "set transmission.reserve_price with offer.shape: hull"
    )
