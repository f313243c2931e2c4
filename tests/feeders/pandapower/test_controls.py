"""Tap and shunt controllers, and the whole scale, checked against pandapower's own."""

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteShuntController, DiscreteTapControl

from tdflex.feeders.engines import read_network
from tdflex.feeders.grid.engine import Connection
from tests.feeders.grid.moving import assert_follows_the_engine, assert_ideal_slopes_match_differences, random_points
from tests.feeders.pandapower.nets import base_flow, crowded, small


def controlled():
    net = small()
    net.load.loc[0, ["p_mw", "q_mvar", "const_z_p_percent"]] = 8, 3, 40
    net.trafo.loc[1, ["tap_side", "tap_min", "tap_max", "tap_step_percent"]] = "lv", -8, 8, 1.0
    pp.create_sgen(net, 20, 0.05, type="PV")
    pp.create_shunt(net, 11, -0.6, 0.001, step=1, max_step=4, vn_kv=21)
    DiscreteTapControl(net, 0, 1.01, 1.03)
    ContinuousTapControl(net, 1, 1.0, level=2)
    DiscreteShuntController(net, 0, 1.0, tol=0.008, bus_index=12, level=1)
    return net


def test_controllers_act_as_in_pandapower_and_do_not_move_in_a_snapshot(tmp_path):
    pp.to_json(controlled(), str(tmp_path / "net.json"))
    network = read_network(tmp_path / "net.json")
    assert [control.name for control in network.circuit.controls] == ["trafo 0", "trafo 1", "shunt 0"]
    grid = network.connect([Connection("d", "12", "abc", 0.2)])
    scale, mw, starts = random_points(network, grid, 3, np.random.default_rng(0), 1)
    flows = assert_follows_the_engine(grid, scale, mw / 4, starts)
    assert (flows.positions != starts).any(axis=0).all()

    grid.export(scale[0], mw[0] / 4, tmp_path / "step.json", flows.positions[0], acting=True)
    snapshot = pp.from_json(str(tmp_path / "step.json"))
    pp.runpp(snapshot, numba=False, run_control=True)
    assert len(snapshot.controller) == 3
    assert [*snapshot.trafo.tap_pos, *snapshot.shunt.step] == pytest.approx(flows.positions[0], abs=1e-9)
    assert snapshot.res_bus.vm_pu[list(map(int, grid.nodes))].to_numpy() == pytest.approx(flows.v_pu[0], abs=1e-6)
    assert len(read_network(tmp_path / "step.json").circuit.controls) == 3
    grid.export(scale[0], mw[0], tmp_path / "step.json")
    assert pp.from_json(str(tmp_path / "step.json")).controller.empty

    middle = np.append(np.full(network.circuit.scale_size - 1, 0.6 + 0.5j), 1 + 1j)
    assert_ideal_slopes_match_differences(grid, middle, np.array([0.1]), np.random.default_rng(1))


def test_settings_change_their_own_digest_and_not_the_fingerprint_or_the_base_flow():
    net = controlled()
    first = read_network(net)
    net.controller.object[0].vm_upper_pu = 1.04
    second = read_network(net)
    net.controller.drop(net.controller.index, inplace=True)
    bare = read_network(net)
    assert first.fingerprint == second.fingerprint == bare.fingerprint
    assert first.settings_digest != second.settings_digest != bare.settings_digest == ""
    assert base_flow(first)[1].v_pu == pytest.approx(base_flow(bare)[1].v_pu, abs=1e-12)


@pytest.mark.parametrize(("tap_side", "side"), [("hv", "mv"), ("lv", "lv")])
def test_three_windings(tap_side, side):
    net = small()
    middle, low = pp.create_buses(net, 2, [20, 10])
    pp.create_transformer3w(net, 7, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    net.trafo3w["tap_side"] = tap_side
    pp.create_loads(net, [middle, low], 10, 4)
    DiscreteTapControl(net, 0, 0.99, 1.01, side=side, element="trafo3w")
    network = read_network(net)
    grid = network.connect([])
    scale, mw, starts = random_points(network, grid, 2, np.random.default_rng(2))
    assert (assert_follows_the_engine(grid, scale, mw, starts).positions != starts).any()


def test_what_is_not_modelled_is_named():
    net = small()
    net.trafo["tap_step_degree"], net.trafo["tap_changer_type"] = [20.0, 0.0], ["Ratio", None]
    net.trafo.loc[1, "tap_pos"] = 2
    DiscreteTapControl(net, 0, 1.0, 1.02)
    DiscreteTapControl(net, 1, 1.0, 1.03)
    ConstControl(net, "load", "p_mw", [0])
    network = read_network(net)
    notes = "\n".join(network.notes)
    assert not network.circuit.controls
    assert "controller 0: a change of angle or impedance with the position is not modelled" in notes
    assert "controller 1: pandapower ignores its tap" in notes
    assert "controller 2: ConstControl is not modelled" in notes
    assert "trafo 1: tap_pos is off neutral but has no effect" in notes
    assert "controller 0, 1, 2: controllers are not modelled with" in "\n".join(read_network(net, "unbalanced").notes)


def test_one_controller_for_several_transformers():
    net = small()
    DiscreteTapControl(net, [0, 1], np.array([1.0, 0.97]), np.array([1.02, 1.0]))
    assert [control.target for control in read_network(net).circuit.controls] == pytest.approx([1.01, 0.985])


@pytest.mark.parametrize("phases", ["balanced", "unbalanced"])
def test_the_engine_takes_the_whole_scale(phases):
    network = read_network(crowded(), phases)
    grid = network.connect([Connection("d", "7", "abc" if phases == "balanced" else "b", 0.5)])
    assert_follows_the_engine(grid, *random_points(network, grid, 1, np.random.default_rng(3), 1))
