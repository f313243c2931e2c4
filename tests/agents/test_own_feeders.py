"""Whole runs of feeders with their own controls, generators and load shapes, held against OpenDSS alone."""

import numpy as np
import pytest
from dss import DSS

import tdflex
from tdflex.federation.processes.whole_run import RunOptions
from tdflex.report.verdict import faults, verdict
from tdflex.studies.simulation import execute
from tests.studies import FEEDER, interrupt_at, sets, tables

REGULATED = FEEDER.replace("Line.second bus1=mid", "Line.second bus1=out").replace(
    "Set voltagebases",
    """New Transformer.reg buses=[mid out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 %loadloss=0.001
New RegControl.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60
Set voltagebases""",
)
OWN = FEEDER.replace(
    "Set voltagebases",
    """New Loadshape.day npts=4 interval=6 mult=[0.4 0.9 1.2 0.7]
New Loadshape.sun npts=4 interval=6 mult=[0.0 0.8 0.5 0.0]
Edit Load.works daily=day
New PVSystem.roof bus1=end kv=12.47 pmpp=300 kva=330 irradiance=1 daily=sun
New Storage.cell bus1=mid kv=12.47 kwrated=200 kwhrated=800 %stored=50 %idlingkw=0 state=idling
Set voltagebases""",
)


def feeder(folder, script):
    (folder / "own.dss").write_text(script)
    return f"feeders.0.network={folder / 'own.dss'}"


def compiled(path):
    engine = DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Command = f'compile "{path}"'
    return engine, engine.ActiveCircuit


def test_taps_carry_through_a_resume_and_rest_in_a_snapshot(study, run_here, cli, tmp_path):
    keys = [feeder(tmp_path, REGULATED), "feeders.0.voltage_limits_pu=[0.95, 1.06]", "time.steps=6"]
    keys += ["time.step_minutes=180", "time.horizon=2"]
    whole = run_here(study, *keys)
    assert whole.steps["tap_operations"].sum() > 0 and not faults(whole.summary["validation"])

    with pytest.raises(KeyboardInterrupt):
        execute(study, tmp_path / "run", keys, RunOptions(in_process=True), interrupt_at(3))
    cli("run", study, "--out", tmp_path / "run", "--resume", "--in-process", *sets(*keys))
    assert tables(tmp_path / "run") == tables(whole.path)

    cli("snapshot", whole.path, "--step", 4, "--out", tmp_path / "step.dss")
    engine, circuit = compiled(tmp_path / "step.dss")
    circuit.RegControls.Name = "reg"
    tap = circuit.RegControls.TapNumber
    engine.Text.Commands("set controlmode=static\nsolve")
    assert circuit.Solution.ControlIterations == 1 and circuit.RegControls.TapNumber == tap
    v_pu = circuit.AllBusVmagPu
    assert (v_pu.min(), v_pu.max()) == pytest.approx(whole.steps.loc[4, ["v_min_pu", "v_max_pu"]].tolist(), abs=1e-4)


def test_the_verdict_says_when_taps_were_frozen_or_the_idle_feeder_broke_its_limits(study, run_here, tmp_path):
    keys = feeder(tmp_path, REGULATED), "feeders.0.controls=frozen", "feeders.0.voltage_limits_pu=[0.95, 1.0]"
    run = run_here(study, *keys, "time.steps=1")
    said = verdict(run)[1].answer
    assert "frozen" in said and "worse" in said and run.summary["validation"]["outside_stated_limits"] > 0


def test_a_day_on_its_own_shapes_is_opendsss_daily_mode(study, run_here, tmp_path):
    day = "time.start=2026-07-15 00:00", "time.step_minutes=360", "time.horizon=1", "uncertainty.delta=0"
    speck = "feeders.0.devices=[{name: speck, kind: storage, bus: mid, p_max_kw: 0.01, energy_kwh: 1}]"
    run = run_here(study, feeder(tmp_path, OWN), "feeders.0.profiles=network", speck, *day)
    (engine, circuit), drawn_mw = compiled(tmp_path / "own.dss"), []
    engine.Text.Command = "set mode=daily stepsize=6h number=1"
    for _ in range(4):
        circuit.Solution.Solve()
        drawn_mw.append(-circuit.TotalPower[0] / 1e3)
    assert run.steps["realized_mw"].tolist() == pytest.approx(drawn_mw, abs=2e-4) and np.ptp(drawn_mw) > 0.2


def test_its_own_pv_and_storage_become_the_fleet(study, tmp_path):
    keys = [feeder(tmp_path, OWN), "feeders.0.devices={network: true}", "uncertainty.delta=0.02"]
    offer = tdflex.offer(study, overrides=keys)
    assert {each.kind: each.p_max_kw for each in offer.devices} == {"pv": 300, "storage": 200}
