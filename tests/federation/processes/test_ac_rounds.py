"""AC coupling, against one pandapower network that holds the transmission case and the feeders."""

import json
import shutil

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import tdflex
from flexcore.errors import InputError
from tdflex.agents.operator import boundary_iteration
from tdflex.federation.processes.whole_run import RunOptions
from tdflex.federation.scenario.feeder_inputs import read_feeder
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.wire import segments
from tdflex.federation.wire.topics import TURN_SECONDS, Topics, Turn
from tdflex.report.verdict import verdict
from tdflex.studies.simulation import execute
from tdflex.studies.snapshots import write_snapshot
from tests.studies import CASE, tables

pytestmark = pytest.mark.filterwarnings("ignore")
BUSES, AC = {"plain": 1, "tapped": 2}, ("transmission.power_flow=ac", "uncertainty.source_pu=0.01")
BAND_PU = 1.01, 1.03


def weak_system():
    """Synthetic. Its one generator leaves nothing to the dispatch, and the feeders move its voltages by 1%."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, 0, 1.03, min_p_mw=0, max_p_mw=100)
    pp.create_poly_cost(net, 0, "ext_grid", 20, cp2_eur_per_mw2=0.5)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 60, 0.15, 0.4, 2, 0.3)
    pp.create_load(net, 2, 4, 1)
    return net


def tapped_feeder():
    net = pp.create_empty_network()
    high, low, end = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    pp.create_line(net, low, end, 3, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, end, 9, 4)
    pp.control.DiscreteTapControl(net, 0, *BAND_PU)
    return net


@pytest.fixture(scope="module")
def two_feeders(tmp_path_factory):
    folder, devices = tmp_path_factory.mktemp("coupled"), {"pv": 2, "storage": 2}
    for name, net in {"system": weak_system(), "plain": pn.case33bw(), "tapped": tapped_feeder()}.items():
        pp.to_json(net, str(folder / f"{name}.json"))
    scenario = {
        "time": {"steps": 3, "horizon": 2, "commit": 2},
        "transmission": {"network": "system.json", "load_profile": "flat", "power_flow": "ac"},
        "feeders": [
            {"name": name, "bus": bus, "network": f"{name}.json", "devices": devices, "voltage_limits_pu": [0.88, 1.06]}
            for name, bus in BUSES.items()
        ],
        "uncertainty": {"samples": 4, "source_pu": 0.01},
    }
    (folder / "study.yaml").write_text(json.dumps(scenario))
    return folder / "study.yaml"


def test_it_agrees_with_one_network_that_holds_both_grids(two_feeders, run_here, tmp_path):
    run = run_here(two_feeders)
    assert run.system["ac_settled"].all() and run.system["ac_rounds"].min() > 1
    taps = [0]
    for step, system in run.system.iterrows():
        whole, joints = weak_system(), {}
        for name, bus in BUSES.items():
            write_snapshot(run.path, step, name, tmp_path / "part.json")
            part = pp.from_json(str(tmp_path / "part.json"))
            source, part.controller = part.ext_grid.bus.iloc[0], part.controller[:0]
            source_pu, part.ext_grid, part.poly_cost = (
                part.ext_grid.vm_pu.iloc[0],
                part.ext_grid[:0],
                part.poly_cost[:0],
            )
            for net in (whole, part):
                net.load["controllable"], net.sgen["controllable"], net.ext_grid["controllable"] = False, False, False
            whole, moved = pp.toolbox.merge_nets(
                whole, part, validate=False, return_net2_reindex_lookup=True, net2_reindex_log_level=None
            )
            buses = [moved["bus"].get(each, each) for each in (source, *part.bus.index)]
            joints[name] = pp.create_impedance(whole, bus, buses[0], 0, 1e-7, 1), buses[1:], source_pu
        whole.trafo["tap_pos"] = taps[-1]  # its own controller moves it from where the last step left it
        pp.control.DiscreteTapControl(whole, whole.trafo.index[0], *BAND_PU)
        pp.runpp(whole, numba=False, init="dc", tolerance_mva=1e-7, run_control=True)
        taps.append(whole.trafo.tap_pos.iloc[0])
        v_pu = whole.res_bus.vm_pu
        for name, (joint, buses, source_pu) in joints.items():
            ours, theirs = run.steps.set_index(["step", "feeder"]).loc[step, name], whole.res_impedance.loc[joint]
            assert (ours.source_v_pu, source_pu) == pytest.approx((v_pu[BUSES[name]],) * 2, abs=1e-5)
            assert (ours.v_min_pu, ours.v_max_pu) == pytest.approx((v_pu[buses].min(), v_pu[buses].max()), abs=1e-5)
            assert (ours.realized_mw, ours.realized_mvar) == pytest.approx(
                (theirs.p_from_mw, theirs.q_from_mvar), abs=1e-4
            )
        lines = whole.res_line.loc[:1]
        assert (system.v_min_pu, system.v_max_pu) == pytest.approx((v_pu[2], 1.03), abs=1e-5)
        assert system.losses_mw == pytest.approx(lines.pl_mw.sum(), abs=1e-4)
        assert system.ac_loading_max_percent == pytest.approx(lines.loading_percent.max(), abs=1e-3)
    assert np.ptp(run.steps["source_v_pu"]) > 0.01 and taps[-1] != 0


def test_helics_and_a_resumed_run_give_the_same_tables(two_feeders, tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "MAX_TIME_GRANTS", 320)  # so that the broker changes after two steps

    class StopError(Exception):
        pass

    def stop(task, done, steps):
        if done == 2:
            raise StopError

    options = RunOptions(in_process=True)
    with pytest.raises(StopError):
        execute(two_feeders, tmp_path / "broken", (), options, stop)
    shutil.copytree(tmp_path / "broken", tmp_path / "other")
    with pytest.raises(InputError, match=r"changed in feeders\.0\.source_ratio"):
        tdflex.run(two_feeders, tmp_path / "other", overrides=["feeders.0.source_ratio=1.01"], resume=True)
    execute(two_feeders, tmp_path / "broken", (), RunOptions(resume=True, in_process=True), lambda *_: None)
    assert tables(tdflex.run(two_feeders, tmp_path / "whole").path) == tables(tmp_path / "broken")


@pytest.fixture
def weak_study(study, tmp_path):
    """The OpenDSS feeder behind a reactance of 1 p.u., with all else at the slack bus."""
    case = CASE.replace("1 2 0 0.1", "1 2 0 1").replace("1 3 0 0", "1 3 10 0").replace("2 1 10 0", "2 1 0 0")
    (tmp_path / "weak.m").write_text(case.replace("2 0 0 0 0 1 100 1 40", "1 0 0 0 0 1 100 1 40"))
    return study, f"transmission.network={tmp_path / 'weak.m'}", "feeders.0.source_ratio=1.025", "time.steps=2", *AC


def test_an_opendss_feeder_and_the_baselines_converge_where_a_hand_calculation_does(weak_study, run_here):
    run = run_here(*weak_study, "baselines=true")
    for each in (run, *run.references.values()):
        p, q = each.steps["realized_mw"] / 100, each.steps["realized_mvar"] / 100
        v_pu = np.sqrt(0.5 - q + np.sqrt(0.25 - q - p**2))
        assert each.steps["source_v_pu"].tolist() == pytest.approx((1.025 * v_pu).tolist(), abs=2e-6)
        assert each.system["v_min_pu"].tolist() == pytest.approx(v_pu.tolist(), abs=1e-8) and v_pu.max() < 0.9995
    assert len(run.references) == 2 and run.steps["inside_set"].all()
    assert [each.good for each in verdict(run) if "converge" in each.question] == [True]

    scenario = load_scenario(weak_study[0], weak_study[1:])
    alone, together = read_feeder(scenario, scenario.feeders[0]).model, read_inputs(scenario).models["west"]
    assert np.array_equal(alone.network_profiles.forecast, together.network_profiles.forecast)


@pytest.mark.parametrize("source_pu", [0, 1e-6])
def test_a_voltage_outside_the_set_is_told_and_the_run_goes_on(weak_study, run_here, source_pu):
    run = run_here(*weak_study, f"uncertainty.source_pu={source_pu}")
    assert run.system["ac_settled"].all() and not run.steps["inside_set"].any()
    assert any("set uncertainty.source_pu" in note for note in run.summary["notes"]) == (not source_pu)


def test_a_step_that_does_not_converge_is_reported(weak_study, run_here, monkeypatch):
    monkeypatch.setattr(boundary_iteration, "MOST_ROUNDS", 1)
    run = run_here(*weak_study)
    assert run.summary["status"] == "complete" and run.summary["ac"]["unsettled_steps"] == 2
    assert not run.system["ac_settled"].any() and run.system["losses_mw"].isna().all()
    (finding,) = [each for each in verdict(run) if "converge" in each.question]
    assert finding.good is False and "step 0: after 1 rounds, feeder west" in finding.answer


def test_a_system_alone_reports_the_hours_in_which_its_flow_has_no_solution(run_here, tmp_path):
    (tmp_path / "case.m").write_text(CASE.replace("1 2 0 0.1 0 9", "1 2 0 6 0 0"))  # it can carry 8.33 MW
    transmission = {"network": tmp_path / "case.m", "power_flow": "ac"}
    system = run_here({"transmission": transmission, "time": {"start": "2026-07-15 02:00", "steps": 16}}).system
    assert system["ac_settled"].tolist() == (system["load_mw"] < 100 / 12).tolist()
    assert 0 < system["ac_settled"].sum() < 16


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([*AC, "feeders.0.source_v_pu=1.01"], "replace feeders.0.source_v_pu with source_ratio"),
        (["feeders.0.source_ratio=1.01"], "source_ratio: needs transmission.power_flow: ac"),
        ([*AC, "external=[feeder-west]"], "remove feeder-west from external"),
        ([*AC, "transmission.prices=prices.csv"], "prices leaves no network"),
    ],
)
def test_what_cannot_work_together_is_refused(study, overrides, message):
    with pytest.raises(InputError, match=message):
        read_inputs(load_scenario(study, overrides))


def test_only_ac_adds_messages_and_they_fit_before_the_next_phase(study):
    plain, coupled = ({each.name for each in Topics(load_scenario(study, keys)).all} for keys in ((), AC))
    assert coupled - plain == {"trial_errors", "trial_setpoints", "demand", "voltages", "ac_flow"}
    assert boundary_iteration.MOST_ROUNDS * len(Turn) * TURN_SECONDS < 1
