"""A pandapower network's own generators, profiles and limits."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from flexcore.devices.kinds import KINDS
from flexcore.errors import InputError
from tdflex.feeders.engines import read_network
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.shapes import period_means
from tests.feeders.pandapower.nets import base_flow, small, solved


def with_profiles():
    """Laid out as SimBench does it: a leap year of German local time."""
    net, rng = small(), np.random.default_rng(0)
    net.load["profile"] = "H0", "G1"
    pp.create_sgen(net, 11, 0.8, 0.1, type="lv_RES", profile="pv3")
    pp.create_sgen(net, 10, 1.5, type="Wind_MV", profile="WP1")
    times = pd.date_range("2016-01-01", "2016-12-31 23:00", freq="h", tz="Europe/Berlin").strftime("%d.%m.%Y %H:%M")
    columns = {"load": ["H0_pload", "H0_qload", "G1_pload", "G1_qload"], "renewables": ["pv3", "WP1"]}
    net["profiles"] = {
        name: pd.DataFrame({"time": times} | {column: rng.random(len(times)) for column in names})
        for name, names in columns.items()
    }
    return net


def test_profiles_keep_to_the_local_clock_and_the_date(tmp_path):
    net = with_profiles()
    pp.to_json(net, str(tmp_path / "net.json"))
    network = read_network(tmp_path / "net.json")
    assert network.has_shapes
    assert [each.kind for each in network.generators] == ["pv", "other"]
    stamps = pd.DatetimeIndex(["2016-02-29 12:00", "2019-03-01 00:00", "2023-07-04 13:00"], tz="America/Denver")
    values, follows = period_means(network.shapes()[0], stamps, 60)
    grid = network.connect([])
    flows = grid.flows(values[:, [follows[entry] for entry in range(4)]], np.zeros((3, 0)))
    stated_load, stated_mw = net.load[["p_mw", "q_mvar"]].copy(), net.sgen.p_mw.copy()
    for k, stamp in enumerate(stamps):
        load, sun = (table.set_index("time").loc[f"{stamp:%d.%m.2016 %H:%M}"] for table in net.profiles.values())
        net.load[["p_mw", "q_mvar"]] = stated_load * load.to_numpy().reshape(2, 2)
        net.sgen["p_mw"] = stated_mw * sun.to_numpy()
        v_pu, p0_mw = solved(net, grid.nodes)
        assert flows.v_pu[k] == pytest.approx(v_pu, abs=1e-7)
        assert flows.p0_mw[k] == pytest.approx(p0_mw, abs=1e-6)


def test_faulty_profiles_are_named_when_they_are_used():
    net = with_profiles()
    before = read_network(net)
    net.load.loc[1, "profile"] = "absent"
    assert read_network(net).shapes()[1] == ["load 1: its profile is not in net.profiles, so it has none"]
    net.load.loc[1, "profile"], net.profiles["load"].loc[7, "H0_qload"] = "G1", np.nan
    after = read_network(net)
    assert (after.fingerprint, after.settings_digest != before.settings_digest) == (before.fingerprint, True)
    with pytest.raises(InputError, match="H0_qload is not a number in row 7"):
        after.shapes()
    net.profiles["load"] = net.profiles["load"].iloc[48:]
    with pytest.raises(InputError, match="must cover whole days from 1 January"):
        read_network(net).shapes()


def test_a_device_in_a_generators_place_gives_the_same_flow():
    net = small()
    pp.create_asymmetric_sgen(net, 20, p_b_mw=0.02, q_b_mvar=-0.005, profile="PV1")
    pp.create_sgen(net, 11, 0.5, scaling=0, type="pv_mv")
    pp.create_storage(net, 10, -0.1, 0.4, min_e_mwh=0.04, soc_percent=25, min_p_mw=-0.2, max_p_mw=0.15)
    network = read_network(net, "unbalanced")
    dark, roof, store = (KINDS[each.kind].model_validate(each.device) for each in network.generators)
    assert (dark.p_max_kw, network.generators[0].p_mw) == (500, 0)
    assert "sgen 0: PV that gives nothing in the base flow" in "\n".join(network.notes)
    assert (store.p_max_kw, store.charge_max_kw, store.energy_kwh) == (200, 150, 400)
    assert (store.soc_min, store.soc_initial) == pytest.approx((0.1, 0.25))
    grid = network.connect([Connection(roof.name, roof.bus, roof.phase, roof.q_per_p)])
    swapped = grid.flows(np.array([[1, 1, 1, 0.0]]), np.array([[roof.p_max_kw / 1e3]]))
    assert swapped.v_pu == pytest.approx(base_flow(network)[1].v_pu, abs=1e-9)


def test_only_stated_limits_count():
    net = small()
    assert read_network(net).v_limits_pu == {}
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0, 0.965, np.nan, 0, 0, 0.9], [2, 1.055, np.nan, 2, 1.04, 1.1]
    assert read_network(net).v_limits_pu == {"3": (0.965, 1.055), "12": (0, 1.04), "20": (0.9, 1.1)}


def test_a_line_with_no_reactance():
    net = small()
    net.trafo["shift_degree"], net.line["x_ohm_per_km"] = 0.0, [0.1, 0.0, 0.1]
    grid, flows = base_flow(read_network(net))
    pp.runpp(net, numba=False, init="flat")
    assert flows.v_pu[0] == pytest.approx(net.res_bus.vm_pu[list(map(int, grid.nodes))].to_numpy(), abs=1e-7)


def test_a_bundled_network_takes_no_arguments():
    with pytest.raises(InputError, match=r"takes no arguments.*to_json"):
        read_network('pandapower:mv_oberrhein(scenario="generation")')
