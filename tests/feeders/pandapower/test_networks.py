"""pandapower networks, checked against pandapower run on its own."""

import copy
import json
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pytest
from scipy.sparse.linalg import LinearOperator

from flexcore.errors import InputError, TdflexError
from tdflex.feeders.engines import read_network
from tdflex.feeders.grid.ac_flow import AcFlow
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.pandapower.opening import read_pandapower
from tests.feeders.grid.slopes import assert_slopes_match_the_engine
from tests.feeders.pandapower.nets import base_flow, crowded, small, solved

BOTH = pytest.mark.parametrize("phases", ["balanced", "unbalanced"])
TERMINALS = {
    "balanced": [("7", "abc"), ("11", "abc"), ("20", "abc")],
    "unbalanced": [("7", "b"), ("11", "a"), ("11", "ca"), ("20", "c"), ("20", "ab"), ("20", "abc")],
}


@cache
def crowded_grid(phases):
    network = read_network(crowded(), phases)
    return network, network.connect([Connection(f"{b}{p}", b, p, -0.3) for b, p in TERMINALS[phases]])


@pytest.mark.parametrize(
    ("name", "phases"),
    [
        ("mv_oberrhein", "balanced"),
        ("mv_oberrhein", "unbalanced"),
        ("ieee_european_lv_asymmetric", "unbalanced"),
        ("case33bw", "unbalanced"),
        ("create_cigre_network_mv", "balanced"),
        ("create_cigre_network_lv", "unbalanced"),
        ("create_kerber_dorfnetz", "balanced"),
        ("example_multivoltage", "balanced"),
    ],
)
def test_bundled_networks(name, phases):
    net, rng = read_pandapower(f"pandapower:{name}"), np.random.default_rng(0)
    network = read_network(net, phases)
    grid, flows = base_flow(network)
    # With symmetric loads runpp is the reference for both, since runpp_3ph cannot solve the network as it stands.
    asymmetric = "asymmetric" in name
    v_pu, p0_mw = solved(net, grid.nodes, phases if asymmetric else "balanced")
    assert np.abs(flows.v_pu[0] - v_pu).max() < 1e-5
    assert flows.p0_mw[0] == pytest.approx(p0_mw, abs=2e-5 if asymmetric else 1e-6)
    for table in ("line", "trafo"):
        theirs = net[f"res_{table}_3ph" if asymmetric else f"res_{table}"].loading_percent / 100
        ours = np.abs(flows.current_pu[0, [branch.startswith(f"{table} ") for branch in grid.branches]])
        assert ours.max(initial=0) == pytest.approx(theirs.max() if len(theirs) else 0, abs=1e-4)

    sites = rng.choice(network.sites, 7)
    buses = [network.circuit.buses[site.bus] for site in sites]
    grid = network.connect([Connection("d", b.name, b.choices[k % len(b.choices)], 0.2) for k, b in enumerate(buses)])
    scale = rng.uniform(0.4, 1.1, (2, network.load_mw.size))
    mw = rng.uniform(-1, 1, (2, 7)) * [site.load_mw / 3 for site in sites]
    flows, engine = grid.flows(scale, mw), grid.engine_flow(scale[1], mw[1])
    assert np.abs(flows.v_pu[1] - engine.v_pu).max() < 1e-5
    assert flows.p0_mw[1] == pytest.approx(engine.p0_mw[0], abs=1e-6)


@BOTH
def test_nothing_is_dropped_or_changed_silently(phases):
    network, _ = crowded_grid(phases)
    grid, flows = base_flow(network)
    assert crowded().res_bus.empty  # the user's own object is left alone
    v_pu, p0_mw = solved(copy.deepcopy(crowded()), grid.nodes)
    assert flows.v_pu[0] == pytest.approx(v_pu, abs=1e-7)
    assert flows.p0_mw[0] == pytest.approx(p0_mw, abs=1e-6)
    notes = "\n".join(network.notes)
    for table in ("motor", "ward", "xward"):
        assert f"\n{table} 0: held" in notes
    assert "gen 0: holds no voltage" in notes
    assert {each.name: each.kind for each in network.generators} == {
        "sgen 0": "pv",
        "gen 0": "other",
        "storage 0": "storage",
    }
    assert "load 4: on a bus with no supply" in notes
    assert ("r0_ohm_per_km = 3 x r_ohm_per_km" in notes) == (phases == "unbalanced")


@BOTH
def test_sensitivities_match_finite_differences_of_the_engine(phases):
    (network, grid), rng = crowded_grid(phases), np.random.default_rng(1)
    scale, mw = rng.uniform(0.7, 1, network.load_mw.size), np.full(len(TERMINALS[phases]), 0.01)
    assert_slopes_match_the_engine(grid, scale, mw, rng)


def test_large_sensitivities_are_an_operator_with_the_same_entries(monkeypatch):
    network, grid = crowded_grid("unbalanced")
    point = np.ones(network.load_mw.size), np.zeros(6), np.ones((network.load_mw.size, 1))
    dense = grid.linearise(*point).per_mw
    monkeypatch.setattr("tdflex.feeders.grid.sensitivities.DENSE_ENTRIES", 0)
    operator = grid.linearise(*point).per_mw
    assert isinstance(operator, LinearOperator)
    assert operator @ np.eye(6) == pytest.approx(dense, abs=1e-10)
    assert operator.T @ np.eye(len(dense)) == pytest.approx(dense.T, abs=1e-10)


@BOTH
def test_a_snapshot_solved_by_pandapower_alone(phases, tmp_path):
    (network, grid), rng = crowded_grid(phases), np.random.default_rng(2)
    scale, mw = rng.uniform(0.5, 1, network.load_mw.size), rng.uniform(0.01, 0.03, len(TERMINALS[phases]))
    grid.export(scale, mw, tmp_path / "step.json")
    v_pu, p0_mw = solved(pp.from_json(str(tmp_path / "step.json")), grid.nodes, phases)
    flows = grid.flows(scale[None], mw[None])
    assert flows.v_pu[0] == pytest.approx(v_pu, abs=1e-6)
    assert flows.p0_mw[0] == pytest.approx(p0_mw, abs=1e-6)


@BOTH
def test_an_overload_is_never_a_converged_flow_and_leaves_no_trace(phases):
    network, grid = crowded_grid(phases)
    scale, mw = np.outer([1, 300, np.nan], np.ones(network.load_mw.size)), np.zeros((3, len(TERMINALS[phases])))
    flows = grid.flows(scale, mw)
    assert flows.converged.tolist() == [True, False, False]
    assert np.isnan(flows.v_pu[1:]).all()
    engine = [grid.engine_flow(scale[k], mw[k]) for k in (0, 1, 2, 0)]
    assert [flow.converged[0] for flow in engine] == [True, False, False, True]
    assert np.array_equal(engine[0].v_pu, engine[3].v_pu)
    with pytest.raises(TdflexError, match="does not converge"):
        grid.linearise(scale[1], mw[1], scale[:1].T)


@pytest.mark.parametrize("error", [1.001, 1.05j, 50, np.nan])
def test_the_engine_finds_its_own_solution_from_a_wrong_start(error):
    """tdflex gives runpp a start, and a fault in tdflex's flow must not pass through that into the check."""
    grid = read_network(small()).connect([])
    true_solve = AcFlow.solve

    def wrong(*given, **options):
        found = true_solve(*given, **options)
        return replace(found, state=found.state * error)

    with patch.object(AcFlow, "solve", autospec=True, side_effect=wrong) as asked:
        found = grid.engine_flow(np.ones(2), np.zeros(0))
    v_pu, p0_mw = solved(small(), grid.nodes)
    assert asked.called and np.abs(found.v_pu[0] - v_pu).max() < 1e-8
    assert found.p0_mw[0] == pytest.approx(p0_mw, abs=1e-7)


def test_loads_and_devices_that_share_a_bus_keep_their_own_scales():
    net = small()
    pp.create_loads(net, [11, 11], [0.7, 0.4], [0.1, -0.2])
    grid = read_network(net).connect([Connection(name, "11", "abc", 0.0) for name in ("one", "two")])
    scale, mw = np.array([0.5, 1.0, 1.6, 0.0]), np.array([0.9, -0.2])
    flows = grid.flows(scale[None], mw[None])
    net.load["scaling"] *= scale
    pp.create_sgens(net, [11, 11], mw)
    v_pu, p0_mw = solved(net, grid.nodes)
    assert np.abs(flows.v_pu[0] - v_pu).max() < 1e-8 and flows.p0_mw[0] == pytest.approx(p0_mw, abs=1e-7)


def test_zip_loads_in_a_file_with_the_columns_of_version_2(tmp_path):
    net = small()
    pp.create_load(net, 10, 3, 1, const_z_p_percent=60, const_z_q_percent=60)
    old = copy.deepcopy(net)
    old["load"] = old.load.drop(columns=["const_z_q_percent", "const_i_q_percent"]).rename(
        columns={"const_z_p_percent": "const_z_percent", "const_i_p_percent": "const_i_percent"}
    )
    saved = json.loads(pp.to_json(old))
    saved["_object"] |= {"version": "2.14.11", "format_version": "2.14.0"}
    (tmp_path / "old.json").write_text(json.dumps(saved))
    grid, flows = base_flow(read_network(tmp_path / "old.json"))
    assert flows.p0_mw[0] == pytest.approx(solved(net, grid.nodes)[1], abs=1e-6)
    assert "load 2: voltage-dependent, but taken as constant power" in read_network(net, "unbalanced").notes[0]


def test_a_delta_winding_makes_its_side_line_to_line():
    net = small()
    net.trafo.loc[1, "vector_group"] = "Dd"
    network = read_network(net, "unbalanced")
    grid, flows = base_flow(network)
    assert grid.nodes[-3:] == ("20.ab", "20.bc", "20.ca")
    assert flows.v_pu[0] == pytest.approx(solved(net, grid.nodes)[0], abs=1e-6)
    with pytest.raises(InputError, match="bus 20 is ungrounded"):
        network.connect([Connection("pv", "20", "a", 0.0)])


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "message"),
    [
        ("line", 1, "r_ohm_per_km", np.nan, "line 1: r_ohm_per_km is not a number"),
        ("line", 2, "length_km", 0.0, "line 2: the impedance is zero"),
        ("load", 0, "bus", 99, "load 0: bus is not in the bus table"),
        ("load", 1, "p_mw", 100.0, "does not converge"),
        ("ext_grid", 0, "in_service", False, "no external grid"),
        ("trafo", 1, "vector_group", "ZNd", r"trafo 1 \(ZNd\): runpp_3ph cannot solve"),
    ],
)
def test_refusals_name_the_element(table, row, column, value, message):
    net = small()
    net[table].loc[row, column] = value
    with pytest.raises(InputError, match=message):
        read_network(net, "unbalanced")


def test_devices_need_a_live_bus_and_a_phase_that_is_modelled():
    with pytest.raises(InputError) as caught:
        crowded_grid("balanced")[0].connect([Connection("x", "22", "abc", 0.0), Connection("y", "11", "a", 0.0)])
    assert "device x: bus 22 is not in the network, or has no supply" in caught.value.problems[0]
    assert "device y: phase a needs an unbalanced network" in caught.value.problems[1]


def test_changing_a_bundled_network_does_not_reach_its_next_reader():
    read_pandapower("pandapower:case33bw").load["p_mw"] *= 2
    assert read_pandapower("pandapower:case33bw").load["p_mw"].sum() == pytest.approx(3.715)  # Baran and Wu's total
