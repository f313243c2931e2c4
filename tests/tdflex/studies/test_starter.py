"""`tdflex init`, and running what it writes."""

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import tdflex
from flexcore.offers.sets import FixedTrajectory
from tdflex.federation.scenario.inputs import read_system
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.scenario.system_inputs import make_operator
from tdflex.studies.starter import GRIDS
from tests.studies import FEEDER


def two_loads(kv, load_mw):
    ohms = 0.05 * kv**2 / load_mw  # it sags to about 0.93 p.u., which is outside the usual limits
    wire = f"r1={ohms} x1={ohms} r0={ohms} x0={ohms} c1=0 c0=0"
    lines = [f"New Circuit.c basekv={kv} bus1=b0 MVAsc3={1e3 * load_mw} MVAsc1={1e3 * load_mw}"]
    for k in (1, 2):
        lines.append(f"New Line.l{k} bus1=b{k - 1} bus2=b{k} {wire}")
        lines.append(f"New Load.d{k} bus1=b{k} kv={kv} kw={500 * load_mw} pf=0.95 vminpu=0.5")
    return "\n".join([*lines, f"Set VoltageBases=[{kv}]", "CalcVoltageBases", "Solve"])


@pytest.mark.parametrize(("kv", "load_mw"), [(0.4, 0.01), (110, 100)])
def test_it_runs_as_written_on_a_feeder_of_any_size(tmp_path, monkeypatch, cli, kv, load_mw):
    monkeypatch.chdir(tmp_path)
    Path("own.dss").write_text(two_loads(kv, load_mw))
    assert "tdflex run scenario.yaml" in cli("init", "own.dss")[0]
    cli("run", "scenario.yaml", "--out=run", "--in-process")
    run = tdflex.load("run")
    assert run.summary["status"] == "complete" and run.summary["fallback_steps"] == 0
    assert (run.steps["offer_max_mw"] - run.steps["offer_min_mw"]).min() > 0.05 * load_mw


@pytest.mark.parametrize(("case", "bus", "most_mw"), GRIDS)
def test_each_transmission_bus_takes_and_gives_its_power_all_day(case, bus, most_mw):
    feeder = {"name": "f", "bus": bus, "network": "unread.dss", "devices": {"pv": 1}}
    scenario = load_scenario({"time": {"steps": 24}, "transmission": {"network": case}, "feeders": [feeder]})
    operator = make_operator(scenario, read_system(scenario))
    taking, giving = (operator.clear(0, {"f": FixedTrajectory(np.full(24, mw))}) for mw in (most_mw, -most_mw))
    assert np.allclose((taking.details.gen_mw - giving.details.gen_mw).sum(axis=1), 2 * most_mw, rtol=1e-5)


@pytest.mark.parametrize("name", ["no", "007", "~", 'a: "b" #{c} \'é\\n', "${HOME} & *x"])
def test_names_stay_text_and_paths_follow_the_file(tmp_path, monkeypatch, cli, name):
    (before := tmp_path / "before").mkdir()
    monkeypatch.chdir(before)
    Path(f"{name}.dss").write_text(FEEDER)
    outs = ["here.yaml", "studies/first/there.yaml"]
    for out in outs:
        assert json.loads(cli("init", f"./{name}.dss", "--out", out, "--json")[0])["feeder"] == name
    after = before.rename(tmp_path / "after")
    for out in outs:
        (feeder,) = load_scenario(after / out).feeders
        assert (feeder.name, feeder.network) == (name, str(after / f"{name}.dss"))


def test_it_overwrites_nothing_and_leaves_nothing_that_would_not_run(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    Path("own.dss").write_text(FEEDER)
    assert "never overwritten" in cli("init", "own.dss", "--out=own.dss", status=2)[1]
    assert Path("own.dss").read_text() == FEEDER
    Path("huge.dss").write_text(two_loads(400, 5000))
    Path("tab\t.dss").write_text(FEEDER)
    for network, fault in {"huge.dss": "8,000 MW", "absent.dss": "no such file", "tab\t.dss": "control"}.items():
        assert fault in cli("init", network, status=2)[1]
        assert not Path("scenario.yaml").exists()


@pytest.mark.parametrize(("uneven", "phases"), [(True, "unbalanced"), (False, "balanced")])
def test_single_phase_loads_are_solved_phase_by_phase(tmp_path, cli, uneven, phases):
    net = pp.create_empty_network()
    source, end = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, source, s_sc_max_mva=10, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, source, end, 0.1, 0.2, 0.08, 0, 0.2, **zero)
    pp.create_asymmetric_load(net, end, p_a_mw=0.008, p_b_mw=0.002, in_service=uneven)
    pp.create_load(net, end, 0.005)
    pp.to_json(net, str(tmp_path / "street.json"))
    cli("init", tmp_path / "street.json", "--out", tmp_path / "s.yaml")
    assert load_scenario(tmp_path / "s.yaml").feeders[0].phases == phases
