"""Outside the uncertainty set, PV follows its set-point by giving what it has."""

import json

import numpy as np
import pytest

import tdflex
from tdflex.agents.feeder.agent import Feeder
from tdflex.agents.messages.schema import SetPoints, SystemPeriod
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.records import FeederStep, StepRecord

ROOF = {"name": "roof", "kind": "pv", "bus": "source", "p_max_kw": 1000}


def one_step(study, folder, pv_delta, load, sun, setpoint_mw):
    """Half an hour, with forecasts of 1 for the load and 0.5 for the sun. Returns its report and `validation`."""
    rows = [f"2026-07-15 08:{minute},{load},1,{sun},0.5" for minute in ("00", "30")]
    (folder / "day.csv").write_text("\n".join(["time,load,load_ahead,pv,pv_ahead", *rows]))
    profiles = {
        key: {"file": str(folder / "day.csv"), "column": key, "forecast": f"{key}_ahead"} for key in ("load", "pv")
    }
    keys = [f"feeders.0.profiles={json.dumps(profiles)}", f"feeders.0.devices={json.dumps([ROOF])}"]
    keys += ["time.steps=1", "time.horizon=1", "time.step_minutes=30", "feeders.0.voltage_limits_pu=[0.9, 1.1]"]
    scenario = load_scenario(study, [*keys, "uncertainty.delta=0.1", f"uncertainty.pv_delta={pv_delta}"])
    model = read_inputs(scenario).feeders["west"].model
    feeder = Feeder(model, seed=1, samples=1, measured={"load": np.array([load]), "pv": np.array([sun])})
    report = feeder.apply(SetPoints(step=0, p_mw=[[setpoint_mw]], dispatch_mw=0))
    ledger = Ledger(scenario, {"west": feeder.inventory(0)})
    feeders = {"west": FeederStep(dispatch_mw=0, price_per_mwh=0, report=report)}
    ledger.add(StepRecord(step=0, time="", system=SystemPeriod(cost_per_hour=0), feeders=feeders))
    return report, ledger.validation


@pytest.mark.parametrize(
    ("pv_delta", "load", "sun", "setpoint_mw"),
    [(0.1, 1, 0.1, 0.4), (0, 1, 0.1, 0.5), (0.1, 1.12, 0.41, 0.44)],
    ids=["below the set", "no axis", "outside with the load"],  # (1.2, -0.9) is scaled to (0.8, -0.6)
)
def test_a_shortfall_outside_the_set_is_no_violation(study, tmp_path, pv_delta, load, sun, setpoint_mw):
    report, found = one_step(study, tmp_path, pv_delta, load, sun, setpoint_mw)
    assert report.p_mw == pytest.approx([sun]) and not report.findings
    assert (found["device_violations"], found["pv_shortfalls"], found["outside_set"]["pv_shortfalls"]) == (0, 1, 1)
    assert found["pv_shortfall_mwh"] == pytest.approx(0.5 * (setpoint_mw - sun))


@pytest.mark.parametrize(("load", "sun"), [(1, 0.42), (1.3, 0.5)], ids=["inside", "only the load is outside"])
def test_a_set_point_above_the_sun_that_was_planned_for_is_a_violation(study, tmp_path, load, sun):
    _, found = one_step(study, tmp_path, 0.1, load, sun, setpoint_mw=sun + 0.01)
    assert (found["device_violations"], found["pv_shortfalls"], found["pv_shortfall_mwh"]) == (1, 0, 0)


def test_validation_beyond_the_set_fails_a_set_point_above_the_sun(study):
    keys = [f"feeders.0.devices={json.dumps([ROOF])}", "feeders.0.voltage_limits_pu=[0.9, 1.1]", "time.horizon=1"]
    keys += ["time.start=2026-07-15 12:00", "uncertainty.delta=0.02"]
    inside, beyond = (tdflex.validate(study, 40, overrides=keys, beyond=factor) for factor in (1, 3))
    assert inside["device_violations"] == 0 < beyond["device_violations"]
