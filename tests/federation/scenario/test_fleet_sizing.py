"""Generated buildings are sized from what is known at the start, and a resumed run keeps those that it had."""

import json

import pandas as pd
import pytest

from tdflex.federation.processes.whole_run import RunOptions
from tdflex.federation.scenario import feeder_inputs
from tdflex.federation.scenario.fingerprinting import FLEET_SIZING
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.studies.simulation import execute
from tests.studies import interrupt_at, tables

BUILDINGS = ["feeders.0.devices={hvac: 1, heat_pump: 1}", "feeders.0.voltage_limits_pu=[0.9, 1.1]"]


def weather(folder, outdoor_c):
    """The override for these hourly temperatures, from the study's start."""
    times = pd.date_range("2026-07-15 08:00", periods=len(outdoor_c), freq="h", name="time")
    path = folder / "weather.csv"
    pd.DataFrame({"outdoor_c": outdoor_c}, index=times).to_csv(path)
    return f"feeders.0.profiles={path}"


def model_of(study, *keys):
    return read_inputs(load_scenario(study, [*BUILDINGS, *keys])).models["west"]


def lift_c(heat_pump):
    return heat_pump.cop * heat_pump.p_max_kw / heat_pump.loss_kw_per_c


@pytest.mark.parametrize(
    ("first_c", "heats", "band_c", "expected_lift_c"),
    [
        (-20, True, (20, 26), 1.5 * (23 + 20)),
        (5, True, (20, 26), 1.5 * (23 + 10)),
        (15, True, (20, 34), 1.5 * 23),
        (25, False, (9, 26), 1.5 * (38 - 23)),
    ],
)
def test_the_first_period_alone_sizes_the_buildings(study, tmp_path, first_c, heats, band_c, expected_lift_c):
    devices = model_of(study, weather(tmp_path, [first_c] * 6)).devices
    hvac, heat_pump = devices
    assert (hvac.beta_c_per_kwh > 0, (hvac.temp_min_c, hvac.temp_max_c)) == (heats, band_c)
    assert lift_c(heat_pump) == pytest.approx(expected_lift_c)

    changing = weather(tmp_path, [first_c, 45, -35, 0, 0, 0])
    assert model_of(study, changing).devices == devices
    assert model_of(study, changing, "time.steps=1", "time.horizon=1").devices == devices


def test_the_built_in_day_gives_one_fleet_at_any_hours(study):
    by_day = model_of(study).devices
    assert model_of(study, "time.start=2026-07-15 03:00", "time.steps=1").devices == by_day
    hvac, heat_pump = by_day
    assert (hvac.beta_c_per_kwh < 0, hvac.temp_min_c, hvac.temp_max_c) == (True, 20, 26)
    assert lift_c(heat_pump) == pytest.approx(20)


def test_weather_beyond_the_design_is_noted(study, tmp_path):
    notes = " ".join(model_of(study, weather(tmp_path, [25] + [-20] * 47), "time.steps=40").notes)
    assert "sized for 10 to 38 °C outdoors, since the run starts at 25 °C" in notes
    assert "hvac_1 cannot stay above" in notes
    assert "heat_pump_1 cannot stay above" in notes


def test_a_run_that_sized_its_buildings_on_all_its_weather_resumes_with_them(study, run_here, tmp_path, monkeypatch):
    keys = [*BUILDINGS, weather(tmp_path, [5, 5, -15]), "time.steps=2", "time.horizon=2", "uncertainty.delta=0"]
    out = tmp_path / "run"
    with monkeypatch.context() as as_a9e0908:
        as_a9e0908.setattr(feeder_inputs, "_sizing_temperatures_c", lambda fleet, profiles, notes: profiles.outdoor_c)
        unbroken = run_here(study, *keys)
        with pytest.raises(KeyboardInterrupt):
            execute(study, out, keys, RunOptions(in_process=True), interrupt_at(1))
    fingerprints = json.loads((out / "inputs.json").read_text())
    del fingerprints[FLEET_SIZING]
    (out / "inputs.json").write_text(json.dumps(fingerprints))

    execute(study, out, keys, RunOptions(resume=True, in_process=True), lambda *_: None)
    assert tables(out) == tables(unbroken.path)
    assert tables(out) != tables(run_here(study, *keys).path)
