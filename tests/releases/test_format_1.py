"""What the first release wrote still opens, resumes and runs."""

import contextlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import flexcore
import tdflex
from tdflex.federation.scenario.loading import dump_scenario, load_scenario
from tdflex.federation.store.first_release import as_started
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.wire.addresses import reserved
from tests.releases.stored import ROUNDING, TABLES, assert_holds, assert_is_the_run, copy_as_if_written_here
from tests.studies import finish, start

STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def old(tmp_path, monkeypatch):
    copy_as_if_written_here(STORED, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_run_loads_and_is_reported(old, cli):
    run, stored = tdflex.load("complete"), json.loads((STORED / "complete/summary.json").read_text())
    assert run.summary["status"] == "complete" and run.summary["cost"] == stored["cost"]
    for name in TABLES:
        assert_holds(getattr(run, name), STORED / f"complete/{name}.csv", 1e-12)
    assert run.offers["shape"].tolist() == ["hull"] * 8
    assert [plan[0] for plan in run.offers["dispatch_mw"]] == run.steps["dispatch_mw"].tolist()
    assert all(E.shape == (3, 3) and anchors.shape[1] == 3 for E, anchors in run.offers[["E", "anchors"]].to_numpy())
    for folder in ("complete", "interrupted"):
        cli("report", folder)
        page = (old / folder / "report.html").read_text(encoding="utf-8")
        assert "west" in page and "east" in page


def solved_by_opendss(path):
    from opendssdirect import dss

    with contextlib.chdir(path.parent):  # OpenDSS changes the working directory
        engine = dss.NewContext()
        engine.Text.Command(f'Redirect "{path}"')
    voltages = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
    return voltages, -engine.Circuit.TotalPower()[0] / 1e3


def test_snapshots_of_a_run_solve_to_its_results(old, cli):
    import pandapower as pp

    step = pd.read_csv(STORED / "complete/steps.csv").query("step == 2").set_index("feeder")
    cli("snapshot", "complete", "--step=2", "--out=west.dss")
    (voltages, p0_mw), (stored, _) = solved_by_opendss(old / "west.dss"), solved_by_opendss(old / "snapshot.dss")
    assert voltages == pytest.approx(stored, abs=ROUNDING)
    assert p0_mw == pytest.approx(step["realized_mw"]["west"], abs=ROUNDING)

    cli("snapshot", "complete", "--step=2", "--feeder=east", "--out=east.json")
    pp.runpp(net := pp.from_json("east.json"), numba=False)
    assert net.res_ext_grid.p_mw.sum() == pytest.approx(step["realized_mw"]["east"], abs=ROUNDING)
    assert net.res_bus.vm_pu.min() == pytest.approx(step["v_min_pu"]["east"], abs=ROUNDING)


def test_an_interrupted_run_resumes_to_the_tables_of_an_unbroken_one(old, cli):
    assert tdflex.load("interrupted").summary["steps"] == 2
    cli("run", "inputs/study.yaml", "--out=interrupted", "--resume")
    assert_is_the_run(old / "interrupted", STORED / "unbroken")
    for name in ("steps/000000.json", "steps/000001.json"):  # it went on, and did not start again
        assert (old / "interrupted" / name).read_bytes() == (STORED / "interrupted" / name).read_bytes()


@pytest.mark.parametrize(
    "key",
    [
        "transmission.power_flow=ac",
        "transmission.available=wind.csv",
        "transmission.reserve_price=5",
        "transmission.minimum_output=relax",
        "uncertainty.source_pu=0.01",
        "feeders.1.source_ratio=1.02",
        "feeders.1.source_v_pu=1.02",
        "feeders.1.controls=active",
        "feeders.1.profiles=network",
    ],
)
def test_an_interrupted_run_is_not_resumed_with_a_later_key(old, cli, key):
    _, err = cli("run", "inputs/study.yaml", "--out=interrupted", "--resume", f"--set={key}", status=2)
    assert f"started without {key.partition('=')[0]}" in " ".join(err.split())


def test_a_sweep_reuses_its_cases(old, cli):
    out, _ = cli("sweep", "inputs/study.yaml", "--out=sweep", "--vary=seed=1,2", "--set=time.steps=1", "--json")
    assert (json.loads(out)["ran"], json.loads(out)["failed"]) == (0, 0)
    assert_holds(pd.read_csv("sweep/sweep.csv"), STORED / "sweep/sweep.csv", 1e-12)


def test_a_runner_folder_runs_under_helics_run(old):
    path, scenario = old / "runner/runner.json", old / "runner/scenario.yaml"
    # It holds a scenario and no run, so that release's frozen taps and placing of fleets have to be asked for.
    scenario.write_text(dump_scenario(as_started(load_scenario(scenario), RunFolder("interrupted"))))
    with reserved(6) as address:  # another test may have the stored port
        path.write_text(path.read_text().replace("=23404", f"={address.port}").replace(":23404", f":{address.port}"))
        finish(start("run", "--path", path, program=["helics"]))
    assert_is_the_run(old / "runner/run", STORED / "unbroken")


def test_the_problem_file_opens_and_the_offer_file_is_what_is_written_today(old, cli):
    problem, stored = flexcore.read_problem("problem.mat"), scipy.io.loadmat("offer.mat")
    assert np.allclose(problem.D @ stored["P"], stored["E"], rtol=0, atol=1e-8)
    assert np.allclose(problem.D @ stored["gamma"].ravel() + problem.b, stored["e"].ravel(), rtol=0, atol=1e-8)
    cli("offer", "problem.mat", "--out=today.mat")
    today = scipy.io.loadmat("today.mat")
    for name in ("shape", "policy", "E", "e", "P", "L", "gamma"):
        assert (today[name].shape, today[name].dtype) == (stored[name].shape, stored[name].dtype)
    # The stored offer is feasible, so today's optimum is no smaller, but for the solver's gap in each period.
    assert np.linalg.slogdet(today["E"])[1] >= np.linalg.slogdet(stored["E"])[1] - 0.005 * problem.T
