"""Transmission branches under the feeders' realized power, from the operator's watch to the verdict's sentence."""

from types import SimpleNamespace

import numpy as np
import pytest

from tdflex.agents.messages.schema import SystemPeriod
from tdflex.agents.operator.branch_watch import MOST_WATCHED, BranchWatch
from tdflex.federation.store.branch_loading import BranchLoading
from tdflex.feeders.transmission.sensitivities import flow_sensitivities
from tdflex.feeders.transmission.sources import read_case
from tdflex.report.verdict_transmission import overload_sentence


def write_case(path, branches, loads_mw=()):
    """Branches of (from, to, reactance, rating), and one generator at bus 1, the reference."""
    count = max(max(branch[:2]) for branch in branches)
    load_mw = dict(loads_mw)
    buses = "".join(
        f"{k} {3 if k == 1 else 1} {load_mw.get(k, 0)} 0 0 0 1 1 0 20 1 1.1 0.9;\n" for k in range(1, count + 1)
    )
    lines = "".join(f"{a} {b} 0 {x} 0 {rating} 0 0 0 0 1 -360 360;\n" for a, b, x, rating in branches)
    path.write_text(
        f"function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = 100;\nmpc.bus = [\n{buses}];\n"
        f"mpc.gen = [\n1 0 0 99 -99 1 100 1 99 0;\n];\nmpc.branch = [\n{lines}];\n"
        "mpc.gencost = [\n2 0 0 3 0 50 0;\n];\n"
    )
    return str(path)


def summary_of(watch, flow_mw, *deviations_mw):
    """A run's summary with a step for each mapping of the feeders' deviations. None is a flow that did not converge."""
    watched, margin_mw = watch.choose(np.array(flow_mw, float))
    system = SystemPeriod(cost_per_hour=0, watched=watched, unwatched_margin_mw=margin_mw)
    loading = BranchLoading()
    for deviation_mw in deviations_mw:
        feeders = {
            name: SimpleNamespace(dispatch_mw=2, report=SimpleNamespace(realized_mw=None if mw is None else 2 + mw))
            for name, mw in deviation_mw.items()
        }
        loading.add(SimpleNamespace(system=system, feeders=feeders, ac=None))
    return {"steps": len(deviations_mw), "branches": loading.summary()}


@pytest.fixture
def triangle(tmp_path):
    """Equal reactances, so two thirds of a draw take the direct way. The third branch points towards the generator."""
    return read_case(write_case(tmp_path / "triangle.m", [(1, 2, 0.1, 10), (2, 3, 0.1, 0), (3, 1, 0.1, 5)]))


def test_a_draw_is_supplied_by_the_reference_bus(triangle):
    expected = np.array([[0, 2, 1], [0, -1, 1], [0, -1, -2]]) / 3
    assert flow_sensitivities(triangle, [0, 1, 2]) == pytest.approx(expected)


def test_the_deviations_of_all_feeders_add_to_a_flow(triangle):
    watch = BranchWatch(triangle, {"a": 1, "b": 2})
    # Branch 3 carries 5 + 0.3 / 3 + 2 x 0.6 / 3 = 5.5 MW. In the second step, the deviations cancel on it.
    summary = summary_of(watch, [6, 1, -5], {"a": 0.3, "b": 0.6}, {"a": 0.6, "b": -0.3}, {"a": 9, "b": None})
    assert summary["branches"]["loading_max_percent"] == pytest.approx(110)
    sentence = overload_sentence(summary)
    assert "branch 3 (3-1) was above its rating in 1 of the 2 steps whose flows are known, at up to 110.0%" in sentence

    # Branch 1 carries 6 + 2 x 9 / 3 = 12 MW, and branch 3 carries 5 + 9 / 3 = 8 MW.
    sentence = overload_sentence(summary_of(watch, [6, 1, -5], {"a": 9, "b": 0}, {"a": 0.3, "b": 0.6}))
    assert "2 of 2 steps, at up to 160.0%: branch 3 (3-1) in 2 of them, up to 160.0%;" in sentence
    assert "branch 1 (1-2) in 1 of them, up to 120.0%." in sentence


def test_a_tracking_error_on_a_congested_branch_is_no_overload(triangle):
    summary = summary_of(BranchWatch(triangle, {"b": 2}), [6, 1, -5], {"b": 0.015})
    assert summary["branches"]["loading_max_percent"] == pytest.approx(100.2)
    assert overload_sentence(summary) == ""


def test_few_branches_are_watched_and_the_margin_of_the_rest_is_stated(tmp_path):
    """A chain of 20 branches rated 10 to 29 MW carries 9 MW to the feeder. A spur that it cannot move is congested."""
    chain = [(k, k + 1, 0.1, 9 + k) for k in range(1, 21)]
    watch = BranchWatch(read_case(write_case(tmp_path / "chain.m", [*chain, (1, 22, 0.1, 3)])), {"far": 20})
    flow_mw = [9] * 20 + [3]
    watched, margin_mw = watch.choose(np.array(flow_mw, float))
    assert [branch.rating_mw for branch in watched] == [*range(10, 10 + MOST_WATCHED), 3]
    assert margin_mw == pytest.approx(1.005 * 18 - 9)

    assert summary_of(watch, flow_mw, {"far": 0})["branches"]["loading_max_percent"] == 100
    summary = summary_of(watch, flow_mw, {"far": 9}, {"far": 10})
    assert summary["branches"]["partly_checked_steps"] == 1
    assert "and 5 more" in overload_sentence(summary) and "not watched" in overload_sentence(summary)


def test_a_summary_of_an_earlier_release_has_at_most_the_ac_loading():
    assert overload_sentence({"steps": 4}) == overload_sentence({"steps": 4, "branches": None}) == ""
    assert overload_sentence({"ac": {"loading_max_percent": None}}) == ""
    assert overload_sentence({"ac": {"loading_max_percent": 100.2}}) == ""
    assert "above its rating, at up to 104.0%" in overload_sentence({"ac": {"loading_max_percent": 104}})


@pytest.mark.parametrize("power_flow", ["dc", "ac"])
def test_an_error_that_is_passed_on_overloads_the_only_branch(run_here, tmp_path, power_flow):
    """The lossless feeder's 2 MW are measured 8% higher in one step, behind a branch that is rated 2.1 MW."""
    (tmp_path / "load.csv").write_text("time,load,ahead\n2026-07-15 08:00,1,1\n2026-07-15 09:00,1.08,1\n")
    feeder = {
        "name": "west",
        "bus": 2,
        "network": write_case(tmp_path / "feeder.m", [(1, 2, 0.001, 0)], {2: 2}),
        "profiles": {"load": {"file": tmp_path / "load.csv", "column": "load", "forecast": "ahead"}},
        "devices": [{"name": "cell", "kind": "storage", "bus": 2, "p_max_kw": 0.01, "energy_kwh": 1}],
    }
    grid = write_case(tmp_path / "grid.m", [(1, 2, 0.01, 2.1)])
    run = run_here(
        {
            "time": {"steps": 2, "horizon": 1},
            "transmission": {"network": grid, "load_profile": "flat", "reserve_price": 0, "power_flow": power_flow},
            "feeders": [feeder],
            "uncertainty": {"samples": 2},
            "offer": {"shape": "hull", "anchors": 2},
        }
    )
    summary = run.summary
    assert summary["branches"]["loading_max_percent"] == pytest.approx(100 * 2.16 / 2.1, abs=0.01)
    assert "branch 1 (1-2) was above its rating in 1 of 2 steps, at up to 102.9%." in overload_sentence(summary)
    assert not run.system.columns.str.contains("watched").any()
