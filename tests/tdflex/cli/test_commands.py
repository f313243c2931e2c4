import csv
import json
import subprocess
import sys

import numpy as np
import opendssdirect
import pandapower as pp
import pandas as pd
import pytest

import tdflex
from tdflex.federation.scenario.loading import bundled_scenarios
from tdflex.report.verdict import verdict
from tests.studies import DEVICES, sets


def test_help_loads_no_heavy_library():
    script = "import sys, tdflex.cli; print({'numpy', 'pandas', 'pydantic', 'helics'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_check_lists_every_error_at_once(study, cli):
    keys = sets(
        "feeders.0.bus=9", "feeders.0.devices.0.bus=ned", "feeders.0.profiles=absent.csv", "external=[transmision]"
    )
    out, err = cli("check", study, *keys, "--json", status=2)
    assert len(json.loads(out)["problems"]) == 4 and "Traceback" not in err
    assert all(each in err for each in ("no live bus 9", "such as end", "absent.csv", "did you mean transmission"))
    assert "Traceback" in cli("check", study, *keys, "--debug", status=2)[1]
    assert (
        "--set feeders.0.network=PATH"
        in cli(
            "check",
            "ieee123",
            "--set",
            f"transmission.network={study.with_name('case.m')}",
            "--set=feeders.0.bus=2",
            status=2,
        )[1]
    )
    found = json.loads(cli("check", study, "--json")[0])["feeders"]["west"]
    assert found["loads"] == {"residential": 1, "commercial": 1, "industrial": 1} and found["storage_kwh"] == 2800


@pytest.mark.parametrize("name", sorted(set(bundled_scenarios()) - {"ieee123", "quickstart", "day_ahead"}))
def test_bundled_scenarios_run(run_here, name):
    run = run_here(
        name, "time.steps=1", "time.horizon=2", "uncertainty.samples=2", "baselines=false", "offer.anchors=2"
    )
    assert run.summary["fallback_steps"] == run.summary["validation"]["voltage_violations"] == 0
    assert name != "congested" or run.system["congested"][0]
    assert ("the worst for its size" in verdict(run)[0].answer) == (name == "congested")


def test_offer_files_pass_the_independent_check(shared, study, tmp_path, cli):
    problem, offer = tmp_path / "problem.mat", tmp_path / "offer.mat"
    first = json.loads(cli("offer", study, "--out", offer, "--save-problem", problem, "--json")[0])
    subprocess.run([sys.executable, shared / "tools" / "check_offer.py", problem, offer], check=True)
    again = json.loads(cli("offer", problem, "--solver=clarabel", "--json")[0])
    assert again["solver"] == "clarabel" and again["log_det"] == pytest.approx(first["log_det"], abs=0.1)
    assert first["volume"] == pytest.approx(4 / 3 * np.pi * np.exp(first["log_det"]))
    assert "would overwrite" in cli("offer", problem, "--out", problem, status=2)[1]
    empty = shared / "problems" / "small_empty.mat"
    remedy = cli("offer", empty, status=1)[1].split("tolerance_mw to ")[1].strip()
    assert "Certified" in cli("offer", empty, f"--set=offer.tolerance_mw={remedy}")[0]


def test_compare_gives_the_papers_tables_and_figure(study, tmp_path, cli):
    out, err = cli("compare", study, "--out", tmp_path)
    first, second, outlines = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("table1", "table2", "figure1"))
    assert first["policy"].tolist() == ["quadratic", "affine", "corners"] and first["volume"][0] >= first["volume"][1]
    assert second["delta"].tolist() == [0.05, 0.1, 0.15, 0.2, 0.25, 0.3] and second["volume"].is_monotonic_decreasing
    highest = outlines.query("first_period == 1").groupby("region")["first_mw"].max()
    assert len(highest) == 4 and (highest <= highest["True region"] + 1e-6).all()
    assert (tmp_path / "figure1.pdf").stat().st_size > 5000 and "Table II" in out and "Table II" in err


def test_a_sweep_survives_a_failed_case_and_runs_only_what_is_missing(study, tmp_path, cli):
    command = ["sweep", study, "--out", tmp_path, "--json", *sets("time.steps=1")]
    first = json.loads(cli(*command, "--vary=transmission.load_scale=1,9,-1", status=1)[0])
    assert [case["status"] for case in first["cases"]] == ["complete", "failed", "failed"] and first["ran"] == 2
    assert "no dispatch is feasible" in first["cases"][1]["error"]
    assert json.loads(cli(*command, "--vary=transmission.load_scale=0.5,1")[0])["ran"] == 1
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert (
        table["cost_coordinated"][0]
        < table["cost_coordinated"][1]
        == pytest.approx(first["cases"][0]["cost_coordinated"])
    )
    assert (tmp_path / "sweep.png").exists()
    assert "has changed in seed" in cli(*command, "--set=seed=2", "--vary=transmission.load_scale=1", status=2)[1]
    assert "did you mean seed" in cli(*command, "--vary=sed=1,2", status=2)[1]


def test_a_snapshot_solved_by_opendss_alone_gives_the_recorded_step(study, run_here, tmp_path, cli, monkeypatch):
    run = run_here(study, "time.steps=2")
    cli("snapshot", run.path, "--step=1", "--feeder=west", "--out", tmp_path / "step.dss")
    monkeypatch.chdir(tmp_path)  # OpenDSS may change the working directory
    dss = opendssdirect.dss.NewContext()
    dss.Text.Command(f'Redirect "{tmp_path / "step.dss"}"')
    dss.Solution.Solve()
    v_pu, row = dss.Circuit.AllBusMagPu(), run.steps.iloc[1]
    found = min(v_pu), max(v_pu), -dss.Circuit.TotalPower()[0] / 1e3
    assert found == pytest.approx((row["v_min_pu"], row["v_max_pu"], row["realized_mw"]), abs=1e-6)
    assert "has no step 2" in cli("snapshot", run.path, "--step=2", "--out", tmp_path / "step.dss", status=2)[1]


def test_a_snapshot_solved_by_pandapower_alone_gives_the_recorded_step(study, run_here, tmp_path, cli):
    keys = "network=pandapower:case33bw", "voltage_limits_pu=[0.9, 1.1]", "devices={pv: 3, storage: 3, hvac: 1}"
    run = run_here(study, "time.steps=1", *(f"feeders.0.{key}" for key in keys))
    cli("snapshot", run.path, "--step=0", "--out", tmp_path / "step.json")
    pp.runpp(net := pp.from_json(tmp_path / "step.json"), numba=False)
    found, row = (net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max(), net.res_ext_grid.p_mw.sum()), run.steps.iloc[0]
    assert found == pytest.approx((row["v_min_pu"], row["v_max_pu"], row["realized_mw"]), abs=1e-6)


def test_tables_from_python_are_those_on_disk_and_names_stay_text(study, run_here):
    run = run_here(
        study, "time.steps=2", "feeders.0.name==1+1", "feeders.0.devices.0.name=@SUM(A1)", "time.timezone=Europe/Berlin"
    )
    for name in ("steps", "devices", "system"):
        on_disk, loaded = (
            pd.read_csv(run.path / f"{name}.csv", float_precision="round_trip"),
            getattr(tdflex.load(run.path), name),
        )
        numbers = loaded.select_dtypes(["number", "bool"])
        pd.testing.assert_frame_equal(on_disk[numbers.columns], numbers, check_exact=True)
    row = next(csv.DictReader((run.path / "devices.csv").read_text().splitlines()))
    assert (row["feeder"], row["device"], row["time"]) == ("'=1+1", "'@SUM(A1)", "2026-07-15 08:00:00+02:00")
    assert run.devices["device"][0] == "@SUM(A1)"


def test_check_lists_a_tables_bad_rows_and_bad_buses_together(study, tmp_path, cli):
    (tmp_path / "d.csv").write_text("name,kind,bus,p_max_kw\na,battery,end,5\nb,pv,nowhere,5\n")
    _, err = cli("check", study, *sets(f"feeders.0.devices={tmp_path / 'd.csv'}"), status=2)
    assert "is not a kind of device" in err and "bus nowhere is not in the network" in err


def test_devices_may_be_the_records_of_a_pandas_table(study):
    offer = tdflex.offer(study, overrides={"feeders.0.devices": pd.DataFrame(DEVICES).to_dict("records")})
    assert offer.devices == tdflex.offer(study).devices
