"""The perfect-foresight baseline: its optimum by hand, that it meets the same loads, and that no scheme beats it."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from flexcore import InputError
from tdflex.agents.baselines import perfect_foresight
from tdflex.federation.scenario.loading import load_scenario
from tdflex.report.verdict import verdict
from tests.studies import MIXED, taking_prices

ALL = "baselines=[uncoordinated, centralized, perfect_foresight]"
ROOMY = "feeders.0.voltage_limits_pu=[0.9, 1.1]"
PRICES = [90, 88, 85, 83, 80, 30, 25, 20, 60, 70, 65, 60]
CELL = {"name": "cell", "kind": "storage", "bus": "source", "p_max_kw": 100, "energy_kwh": 600, "soc_min": 0.1}


def best_saving(prices, final_mwh):
    """Of CELL, by a linear program in its discharge. What it ends with is worth the mean price."""
    drawn_down = np.tril(np.ones((len(prices), len(prices))))
    most_mwh = np.append(np.full(len(prices) - 1, 0.3 - 0.06), 0.3 - final_mwh)
    limits = np.vstack([drawn_down, -drawn_down]), np.append(most_mwh, np.full(len(prices), 0.3))
    return -linprog(np.mean(prices) - np.array(prices), *limits, bounds=(-0.1, 0.1)).fun


def run_cell(study, run_here, tmp_path, steps, *keys, **cell):
    scenario = taking_prices(study, tmp_path, PRICES, forecast=[50] * len(PRICES))
    scenario["feeders"][0]["devices"] = [CELL | cell]
    return run_here(scenario, ALL, ROOMY, f"time.steps={steps}", "time.horizon=2", "uncertainty.delta=0.05", *keys)


def saved(summary, scheme):
    return summary["cost"]["uncoordinated"] - summary["cost"][scheme]


# With one period committed, the last window has an hour after the run in which to regain 0.1 MWh.
@pytest.mark.parametrize(("commit", "final_mwh"), [(1, 0.2), (2, 0.3)])
def test_it_is_the_optimum_of_the_whole_run(study, run_here, tmp_path, commit, final_mwh):
    run = run_cell(study, run_here, tmp_path, 10, f"time.commit={commit}", soc_end_min=0.5)
    summary = run.summary
    best = best_saving(PRICES[:10], final_mwh)
    assert saved(summary, "perfect_foresight") == pytest.approx(best, rel=1e-3)
    assert max(saved(summary, "coordinated"), saved(summary, "centralized")) < 0.9 * best
    assert summary["saving"]["share_of_best_percent"] == pytest.approx(100 * summary["saving"]["value"] / best, 1e-3)
    assert "no bound here" not in verdict(run)[-1].answer
    assert "block_steps" not in summary["references"]["perfect_foresight"]


def test_a_long_run_is_solved_in_overlapping_blocks_and_says_so(study, run_here, tmp_path, monkeypatch):
    monkeypatch.setattr(perfect_foresight, "BLOCK_PERIODS", (6, 6))
    run = run_cell(study, run_here, tmp_path, 11, soc_end_min=0.1)
    assert run.summary["references"]["perfect_foresight"]["block_steps"] == 6
    assert len(run.references["perfect_foresight"].steps) == 11
    assert 0.9 < saved(run.summary, "perfect_foresight") / best_saving(PRICES[:11], 0.06) < 1.001


@pytest.mark.parametrize("keys", [[], ["transmission.power_flow=ac", "uncertainty.source_pu=0.01"]], ids=["dc", "ac"])
def test_it_meets_the_same_conditions_keeps_the_limits_and_bounds_the_others(study, run_here, keys):
    keys = [*keys, ALL, "offer.shape=hull", "offer.anchors=4", "transmission.reserve_price=2"]
    run = run_here(
        study, *keys, f"feeders.0.devices={MIXED}", "uncertainty.pv_delta=0.1", "time.start=2026-07-15 16:00"
    )
    best = run.references["perfect_foresight"]
    for name in ("load", "pv", "outdoor_c"):
        assert best.series[name].tolist() == pytest.approx(run.series[name].tolist(), abs=1e-12)
    assert not best.steps.filter(like="violations").any(axis=None) and not best.steps["reserve_mw"].any()
    rolling = max(saved(run.summary, each) for each in ("coordinated", "centralized"))
    assert 0 < rolling <= saved(run.summary, "perfect_foresight")


def test_at_one_price_it_finds_the_least_losses(study, run_here, tmp_path):
    """The linear model would have the battery discharge at its full 1.5 MW, far past the least losses."""
    scenario = taking_prices(study, tmp_path, [50] * 6)
    scenario["feeders"][0]["devices"] = [
        CELL | {"bus": "end", "p_max_kw": 1500, "energy_kwh": 30_000, "soc_end_min": 0.1}
    ]
    run = run_here(scenario, ALL, ROOMY, "uncertainty.delta=0", "offer.shape=hull", "offer.anchors=2")
    # At the least losses the battery supplies the far load, so that little power crosses the lines.
    assert run.references["perfect_foresight"].steps["realized_mw"].abs().max() < 0.1
    assert saved(run.summary, "perfect_foresight") > max(saved(run.summary, "centralized"), 0)


def with_series(scenario, tmp_path, **columns):
    """The scenario, with the feeder's profiles from these hourly columns. NAME_ahead is the forecast of NAME."""
    times = [f"2026-07-15 {8 + t}:00" for t in range(len(columns["load"]))]
    pd.DataFrame({"time": times, **columns}).to_csv(tmp_path / "series.csv", index=False)
    file = str(tmp_path / "series.csv")
    scenario["feeders"][0]["profiles"] = {
        name: {"file": file, "column": name, "forecast": f"{name}_ahead" if f"{name}_ahead" in columns else None}
        for name in columns.keys() & {"load", "pv", "outdoor_c"}
    }
    return scenario


def test_it_fills_a_lossy_battery_that_congestion_makes_charge_at_high_prices(study, run_here, tmp_path):
    scenario = taking_prices(study, tmp_path, [80, 80, 80, 70, 20, 20])
    with_series(scenario, tmp_path, load=[0.1] * 6, pv=[1, 1, 1, 0, 0, 0])
    lossy = {"bus": "end", "p_max_kw": 300, "charge_efficiency": 0.85, "discharge_efficiency": 0.85, "soc_initial": 0.1}
    scenario["feeders"][0]["devices"] = [CELL | lossy, {"name": "roof", "kind": "pv", "bus": "end", "p_max_kw": 2000}]
    run = run_here(scenario, ALL, ROOMY, "feeders.0.max_loading_percent=50", "uncertainty.delta=0", "time.steps=6")
    assert run.references["perfect_foresight"].devices["state"].max() == pytest.approx(0.6, abs=1e-4)
    assert run.summary["cost"]["perfect_foresight"] <= run.summary["cost"]["centralized"]


def test_a_load_outside_the_set_that_no_schedule_can_carry_does_not_cost_the_bound(study, run_here, tmp_path):
    scenario = taking_prices(study, tmp_path, [20, 80, 20, 80])
    with_series(scenario, tmp_path, load=[0.5, 0.5, 2, 0.5], load_ahead=[0.5] * 4)
    scenario["feeders"][0]["devices"] = [CELL]
    summary = run_here(scenario, ALL, "offer.shape=hull", "offer.anchors=2").summary
    assert summary["validation"]["outside_set"]["voltage_violations"] == 1
    assert summary["references"]["perfect_foresight"]["fallback_steps"] == 0
    assert 0 < summary["saving"]["share_of_best_percent"] < 101


def test_the_verdict_says_when_a_scheme_cost_less(study, run_here, tmp_path):
    """It is hotter than forecast, so only perfect foresight pays to keep the building cool enough."""
    scenario = taking_prices(study, tmp_path, [50] * 4)
    with_series(scenario, tmp_path, load=[0.5] * 4, outdoor_c=[42] * 4, outdoor_c_ahead=[28] * 4)
    scenario["feeders"][0]["devices"] = [MIXED[2] | {"temp_max_c": 24}]
    run = run_here(scenario, ALL, ROOMY, "offer.shape=hull", "offer.anchors=2", "uncertainty.delta=0")
    assert run.summary["cost"]["coordinated"] < run.summary["cost"]["perfect_foresight"]
    assert "no bound here" in verdict(run)[-1].answer and "limits were broken" in verdict(run)[-1].answer


@pytest.mark.parametrize(
    ("value", "names"),
    [
        ("true", ("uncoordinated", "centralized")),
        ("no", ()),
        ("Centralized", ("centralized",)),
        ("[perfect_foresight, uncoordinated, uncoordinated]", ("uncoordinated", "perfect_foresight")),
    ],
)
def test_baselines_are_true_false_or_named(study, value, names):
    assert load_scenario(study, [f"baselines={value}"]).baseline_names == names


@pytest.mark.parametrize("value", ["best", "[uncoordinated, perfect]"])
def test_an_unknown_baseline_is_refused_with_the_known_ones(study, value):
    with pytest.raises(InputError, match=r"baselines.*perfect_foresight"):
        load_scenario(study, [f"baselines={value}"])
