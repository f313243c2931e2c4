"""The simulated feeder's report on one step."""

import numpy as np

from tdflex.agents.feeder.accounts import accounts
from tdflex.agents.feeder.conditions import Draw
from tdflex.agents.feeder.simulation import Outcome
from tdflex.agents.messages.schema import SeriesRow, SetPoints, StepReport
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import LOAD_COLUMNS, PV_COLUMN, SOURCE

ENVELOPE_DECIMALS = 6  # of each node's lowest and highest voltage, which keeps the message short


def step_report(
    setpoints: SetPoints, drawn: Draw, outcome: Outcome, start_positions: np.ndarray, seconds: dict[str, float]
) -> StepReport:
    """The report on a step, whose regulators and capacitors began at `start_positions`.

    Index 0 is the realized sample throughout. `seconds` is the time spent on each task.
    """
    model = outcome.model
    flows = outcome.flows
    response = outcome.devices
    levels = drawn.levels[0]
    converged = flows.converged[0]
    all_v_pu = flows.v_pu[flows.converged]
    counted = {**outcome.violations, "pv_shortfalls": outcome.pv_shortfalls}
    return StepReport(
        step=setpoints.step,
        reserve_mw=setpoints.reserve_mw,
        seconds=seconds,
        # The realized conditions
        zeta=drawn.zeta[0],
        inside_set=drawn.inside,
        levels=levels.real,
        reactive_levels=levels.imag if np.iscomplexobj(levels) else None,
        load_levels=_load_class_levels(model, levels),
        source_v_pu=levels[SOURCE].real * model.network.source_pu,
        series=_series_row(model, setpoints.step, drawn),
        pv_available_mw=_pv_available_mw(model, drawn.conditions.pv_pu[0]),
        # The devices in the realized sample
        p_mw=response.p_mw[0],
        q_mvar=response.q_mvar[0] if len(model.fleet.reactive) else None,
        states=response.state[0],
        pv_shortfall_mw=response.pv_shortfall_mw[0].sum(),
        # The network in the realized sample
        realized_mw=flows.p0_mw[0] if converged else None,
        realized_mvar=flows.q0_mvar[0] if converged else None,
        v_pu=flows.v_pu[0] if converged else None,
        loading_percent=100 * outcome.loading_pu[0].max() if converged and outcome.loading_pu.size else None,
        positions=outcome.positions[0] if model.acting else None,
        tap_operations=_tap_operations(model, start_positions, outcome.positions[0]),
        realized_faults=[kind for kind, samples in counted.items() if samples[0]],
        # All samples
        v_low_pu=all_v_pu.min(axis=0).round(ENVELOPE_DECIMALS) if len(all_v_pu) else None,
        v_high_pu=all_v_pu.max(axis=0).round(ENVELOPE_DECIMALS) if len(all_v_pu) else None,
        tally=outcome.tally,
        findings=outcome.findings(),
        accounts=accounts(outcome, drawn.zeta, setpoints.dispatch_mw),
    )


def _load_class_levels(model: FeederModel, levels: np.ndarray) -> np.ndarray:
    """The level of each load class. Where loads have profiles of their own, it is their mean, weighted by size."""
    has_own_profiles = np.iscomplexobj(levels)
    if not has_own_profiles:
        return levels[LOAD_COLUMNS]
    in_class = np.array([model.network_profiles.role == load_class for load_class in LOAD_COLUMNS])
    weights = in_class * (np.abs(model.stated_mw) + 1e-300)  # so that a class with no load has a level too
    return weights @ levels.real / weights.sum(axis=1)


def _series_row(model: FeederModel, step: int, drawn: Draw) -> SeriesRow:
    """The total load as a share of the stated load, and the PV availability, each realized and as forecast."""
    realized = drawn.levels[0].real
    forecast = model.network_profiles.forecast[step].real
    load_shares = model.stated_mw / (model.stated_mw.sum() or 1)
    return SeriesRow(
        load=load_shares @ realized,
        load_forecast=load_shares @ forecast,
        pv=realized[PV_COLUMN],
        pv_forecast=forecast[PV_COLUMN],
        outdoor_c=drawn.conditions.outdoor_c[0],
    )


def _pv_available_mw(model: FeederModel, pv_pu: np.ndarray) -> float:
    """What the PV devices could give together, at these availabilities (devices,)."""
    return sum(
        min(device.p_max_kw / 1e3 * available_pu, device.largest_mw)
        for device, available_pu in zip(model.devices, pv_pu, strict=True)
        if device.follows_pv_availability
    )


def _tap_operations(model: FeederModel, before: np.ndarray, after: np.ndarray) -> int:
    """By how many taps the regulators have moved, in all."""
    regulators = list(model.grid.bank.regulators)
    taps_moved = np.abs(after - before)[regulators]
    return int(np.round(taps_moved).sum())
