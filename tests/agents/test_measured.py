"""Runs on forecasts and outcomes, with synthetic series whose errors are known."""

import numpy as np
import pandas as pd
import pytest

import tdflex
from tdflex.federation.processes.whole_run import RunOptions
from tdflex.federation.scenario.inputs import make_feeder, read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.store.run_folder import RunFolder
from tdflex.report.page_history import History
from tdflex.report.verdict import faults, verdict
from tdflex.studies.simulation import execute
from tests.studies import interrupt_at, tables, taking_prices

ROOMY = "feeders.0.voltage_limits_pu=[0.9, 1.1]"


def measured(folder, name="series.csv", days=3, change=lambda table: None):
    """Overrides for a file that ends with 17 July, in which load errs by 2% and the sun by 5%."""
    times, rng = pd.date_range(end="2026-07-17 23:00", periods=24 * days, freq="h"), np.random.default_rng(1)
    sun = np.maximum(0.7 * np.sin((times.hour - 6) * np.pi / 12), 0).to_numpy().round(9)
    table = pd.DataFrame({"load_ahead": 0.7, "sun_ahead": sun}, index=times.rename("time"))
    table["load"] = 0.7 * (1 + 0.02 * rng.normal(size=len(times)))
    table["sun"] = np.clip(sun + 0.05 * (sun > 0) * rng.normal(size=len(times)), 0, 1)
    change(table)
    table.to_csv(path := folder / name)
    series = (
        f"{key}: {{file: '{path}', column: {own}, forecast: {own}_ahead}}"
        for key, own in (("load", "load"), ("pv", "sun"))
    )
    return table, [f"feeders.0.profiles={{{', '.join(series)}}}", ROOMY]


def test_the_feeder_lives_the_outcome_and_a_step_outside_the_set_is_counted_apart(study, run_here, tmp_path):
    def surge(table):
        table.loc["2026-07-15 10:00", "load"] = 1.0

    table, keys = measured(tmp_path, change=surge)
    run = run_here(study, *keys, "uncertainty.pv_delta=0.2")
    lived = table["2026-07-15 08:00":"2026-07-15 11:00"]
    for ours, theirs in {
        "load": "load",
        "load_forecast": "load_ahead",
        "pv": "sun",
        "pv_forecast": "sun_ahead",
    }.items():
        assert run.series[ours].tolist() == pytest.approx(lived[theirs].tolist())
    assert run.steps["inside_set"].tolist() == [True, True, False, True]
    missed_mw = (run.steps["realized_mw"] - run.steps["dispatch_mw"]).abs()
    assert missed_mw[2] > 0.1 and missed_mw.drop(2).max() < 0.003
    found = run.summary["validation"]
    assert (found["coverage"], found["outside_set"]["steps"], faults(found)) == (0.75, 1, "")
    assert "outside the uncertainty set" in " ".join(finding.answer for finding in verdict(run))


@pytest.mark.parametrize("keys", [["uncertainty.pv_delta=0.2"], ["uncertainty.coverage=0.9", "offer.shape=hull"]])
def test_a_changed_future_changes_nothing_before_it(study, run_here, tmp_path, keys):
    def darken(table):
        table.loc["2026-07-15 10:00":, ["load", "sun"]] *= 0.9

    one, other = (
        run_here(study, *measured(tmp_path, name, 20, change)[1], "offer.anchors=3", *keys).steps
        for name, change in (("one.csv", lambda table: None), ("other.csv", darken))
    )
    assert one[:2].equals(other[:2]) and one["dispatch_mw"][2] == other["dispatch_mw"][2]
    assert one["v_min_pu"][2] != other["v_min_pu"][2]


def test_the_report_lists_a_fallback_before_earlier_faults_outside_the_set(study, run_here, tmp_path):
    def surge_then_overload(table):
        table.loc["2026-07-15 08:00", "load"] = 4.0
        table.loc["2026-07-15 11:00", ["load", "load_ahead"]] = 3.0

    keys = [*measured(tmp_path, change=surge_then_overload)[1], "time.horizon=1", "time.commit=1"]
    run = run_here(study, *keys, "uncertainty.delta=0.5", "uncertainty.pv_delta=0.15")
    events = History(RunFolder(run.path), 4).events
    assert events[0][0] == 3 and "no offer" in events[0][3]
    assert events[-1][0] == 0 and "outside the uncertainty set" in events[-1][3]


def shortening_days(table):
    """From 16 hours of sun to 8, so that hour after hour falls dark."""
    half_day = np.linspace(8, 4, len(table))
    height = np.maximum(1 - ((table.index.hour.to_numpy() - 12) / half_day) ** 2, 0)
    table["sun_ahead"] = 0.6 * height
    table["sun"] = height * np.clip(0.6 + 0.2 * np.random.default_rng(2).normal(size=len(table)), 0.01, 1)


def learning_feeder(study, folder, change):
    keys = [*measured(folder, days=90, change=change)[1], "time.start=2026-05-20 00:00", "time.steps=1400"]
    inputs = read_inputs(load_scenario(study, [*keys, "uncertainty.samples=1", "uncertainty.coverage=0.9"]))
    return make_feeder(inputs.scenario, inputs.feeders["west"])


@pytest.mark.parametrize("change", [lambda table: None, shortening_days], ids=["steady", "autumn"])
def test_a_learned_set_covers_about_what_it_is_asked_to(study, tmp_path, change):
    feeder = learning_feeder(study, tmp_path, change)
    assert np.mean([feeder.draw(step).inside for step in range(1400)]) == pytest.approx(0.9, abs=0.025)


def test_errors_that_no_learned_set_can_cover_do_not_blow_it_up(study, tmp_path):
    def snowed_under(table):
        table.loc[table.index.day % 2 == 0, "sun"] = 0.0

    load = learning_feeder(study, tmp_path, snowed_under).model.uncertainty.learned["load"]
    assert load[1, -24:].mean() == pytest.approx(0.02 * np.sqrt(2 / 0.1), rel=0.1)  # Chebyshev's radius


def test_an_uncertain_sun_costs_room_and_breaks_nothing(study):
    keys = ["time.start=2026-07-15 11:00", ROOMY]
    found = tdflex.validate(study, 300, overrides=[*keys, "uncertainty.pv_delta=0.2"])
    assert not faults(found) and found["tracking_error_max_mw"] < 0.005 * found["peak_load_mw"]
    assert found["log_det"] < tdflex.offer(study, overrides=keys).region.log_det - 0.05


def test_a_price_taker_draws_when_the_true_price_is_negative(study, run_here, tmp_path):
    scenario = taking_prices(study, tmp_path, [50, -20, 80, 50], forecast=[50, 55, 45, 50])
    run = run_here(scenario, ROOMY, "time.horizon=4", "time.commit=4", "uncertainty.delta=0.02")
    assert run.steps["price_per_mwh"].tolist() == [50, -20, 80, 50]
    assert (run.steps["dispatch_mw"].idxmax(), run.steps["dispatch_mw"].idxmin()) == (1, 2)
    assert run.summary["cost_parts"]["coordinated"]["generation"] == pytest.approx(
        run.steps["dispatch_mw"] @ [50, -20, 80, 50]
    )


def test_a_measured_run_resumes_over_helics_to_the_same_tables(study, run_here, tmp_path):
    keys = [*measured(tmp_path, days=20)[1], "uncertainty.coverage=0.9", "offer.shape=hull", "offer.anchors=3"]
    keys += ["transmission.reserve_price=5", "time.horizon=2"]
    whole = run_here(study, *keys)

    with pytest.raises(KeyboardInterrupt):
        execute(study, tmp_path / "run", keys, RunOptions(in_process=True), interrupt_at(2))
    assert tdflex.load(tmp_path / "run").summary["steps"] == 2
    assert tables(tdflex.run(study, tmp_path / "run", overrides=keys, resume=True).path) == tables(whole.path)


@pytest.mark.parametrize("keys", [[], ["offer.shape=hull"], ["offer.shape=hull", "transmission.reserve_price=5"]])
def test_pv_follows_a_sun_that_may_vanish(study, run_here, keys):
    dusk = "time.start=2026-07-15 17:00", "time.steps=3", "time.commit=3", "uncertainty.pv_delta=0.3"
    run = run_here(study, ROOMY, *dusk, "offer.anchors=3", "baselines=true", *keys)
    assert run.summary["fallback_steps"] == run.summary["references"]["centralized"]["fallback_steps"] == 0
    assert not faults(run.summary["validation"]) and set(run.offers["solver"]) == {"splitting"}
    assert 0 < run.series["pv_forecast"][1] < 0.3
    assert run.devices.query("device == 'roof'")["p_mw"].iloc[1] == pytest.approx(0.4 * run.series["pv"][1])
