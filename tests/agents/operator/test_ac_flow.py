import numpy as np
import pandapower as pp
import pytest
from pandapower.converter.pypower import from_ppc

from flexcore.errors import InputError
from flexcore.offers.sets import FixedTrajectory
from tdflex.agents.operator.grid_operator import GridOperator
from tdflex.agents.operator.voltage_forecast import forecast_voltages
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.scenario.system_inputs import expected_voltages, read_system
from tdflex.feeders.matpower.case_file import parse_case
from tdflex.feeders.pandapower.opening import read_pandapower
from tdflex.feeders.transmission.ac_flow import ac_findings
from tdflex.feeders.transmission.from_pandapower import case_from_pandapower
from tdflex.feeders.transmission.sources import read_case
from tests.studies import CASE

pytestmark = pytest.mark.filterwarnings("ignore")
LEVEL, DRAWN_MVA = 0.8, {"a": 4 + 2j, "b": -1 + 0.5j}


def committed(case, buses):
    operator = GridOperator(case, np.array([1, LEVEL]), buses, 2, None)
    clearing = operator.clear(0, {name: FixedTrajectory(np.full(2, 2.0)) for name in buses})
    operator.commit(0, clearing, 2)
    return operator, clearing.details.gen_mw[1]


def assert_is_runpps(operator, net, buses):
    for name, bus in buses.items():
        pp.create_load(net, bus, DRAWN_MVA[name].real, DRAWN_MVA[name].imag)
    pp.runpp(net, numba=False)
    found, v_pu = operator.ac_flow(1, DRAWN_MVA), net.res_bus.vm_pu
    assert found.v_pu == pytest.approx({name: v_pu[bus] for name, bus in buses.items()}, abs=1e-7)
    assert (found.v_min_pu, found.v_max_pu) == pytest.approx((v_pu.min(), v_pu.max()), abs=1e-7)
    losses_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
    if len(net.switch):
        losses_mw += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.z_ohm > 0].sum()
    assert found.losses_mw == pytest.approx(losses_mw, abs=1e-5)
    assert not operator.ac_flow(1, {"a": 1e5, "b": 0}).converged
    assert operator.ac_flow(1, DRAWN_MVA) == found
    return found


def with_more_elements(net):
    low, lower, side = (pp.create_bus(net, kv) for kv in (20, 10, 135))
    pp.create_transformer_from_parameters(net, 7, low, 60, 135, 20, 0.3, 12, 30, 0.1, shift_degree=150)
    pp.create_transformer(net, low, lower, "0.63 MVA 20/0.4 kV")
    net.trafo.loc[net.trafo.index[-1], ["vn_lv_kv", "tap_pos"]] = 10, 2
    pp.create_switch(net, 9, side, "b", z_ohm=3)
    pp.create_switch(net, 1, 2, "l", closed=False)
    pp.create_loads(net, [low, side], 3, 1, scaling=0.9)
    pp.create_sgen(net, low, 2, 0.7)
    pp.create_shunt(net, 11, 2, 1)
    pp.create_ward(net, 14, 1, 1, 0.5, 0.5)
    pp.create_sgen(net, 15, 0, 1.5, controllable=True, min_p_mw=0, max_p_mw=5)
    pp.create_storage(net, 17, 0, 9, 0.4, soc_percent=50, controllable=True, min_p_mw=-4, max_p_mw=4)
    pp.create_dcline(net, 2, 28, 5, 2, 0.1, 1.0, 0.99)


@pytest.mark.parametrize(("name", "edit"), [("case30", None), ("case118", None), ("case30", with_more_elements)])
def test_a_pandapower_case_flows_as_in_runpp(name, edit):
    net, buses = read_pandapower(f"pandapower:{name}"), {"a": 6, "b": 19}
    if edit:
        edit(net)
    case = case_from_pandapower(net, name)
    assert not ac_findings(case)[0]
    operator, gen_mw = committed(case, buses)
    net.load.scaling *= LEVEL
    for element, p_mw in zip(case.gen_names, gen_mw, strict=True):
        table, index = element.rsplit(" ", 1)
        if table in ("gen", "sgen", "storage"):
            net[table].loc[int(index), "p_mw"] = -p_mw if table == "storage" else p_mw
    found = assert_is_runpps(operator, net, buses)
    if (name, edit) == ("case30", None):
        assert found.loading_max_percent == pytest.approx(net.res_line.loading_percent.max())


@pytest.mark.parametrize("name", ["case14_ieee", "case30_ieee"])
def test_a_matpower_case_flows_as_in_runpp(shared, name):
    path, buses = shared / "data" / "pglib" / f"pglib_opf_{name}.m", {"a": 4, "b": 14}
    (operator, gen_mw), file = committed(read_case(str(path)), buses), parse_case(path)
    file.bus[:, 2:4] *= LEVEL
    file.gen[:, 1] = gen_mw
    net = from_ppc({"version": "2", "baseMVA": file.base_mva, "bus": file.bus, "gen": file.gen, "branch": file.branch})
    assert_is_runpps(operator, net, buses)


def test_the_outlook_is_causal_and_near_each_steps_flow(shared):
    case = read_case(str(shared / "data" / "pglib" / "pglib_opf_case30_ieee.m"))
    levels, bus = np.random.default_rng(0).uniform(0.6, 0.95, 60), case.bus_index[30]
    whole, part = (
        forecast_voltages(case, levels[:n], np.zeros((n, 0)), {bus: np.full(n, 2 + 1j)})[bus] for n in (60, 9)
    )
    assert part == pytest.approx(whole[:9], abs=1e-8)
    operator = GridOperator(case, levels, {"f": 30}, 60, None)
    operator.commit(0, operator.clear(0, {"f": FixedTrajectory(np.full(60, 2.0))}), 60)
    assert whole == pytest.approx([operator.ac_flow(step, {"f": 2 + 1j}).v_pu["f"] for step in range(60)], abs=2e-4)


def test_expected_voltages_by_hand(study):
    scenario = load_scenario(study, {"transmission.power_flow": "ac", "transmission.load_scale": 0})
    system = read_system(scenario)
    v_pu, notes = expected_voltages(scenario, system, {"west": np.array([50j, 900j, 0])})
    sagged = (1 + 0.8**0.5) / 2  # v (1 - v) = 0.5 p.u. times a reactance of 0.1
    assert v_pu["west"] == pytest.approx([sagged, sagged, 1, 1, 1, 1])
    assert "the first of 1 such periods" in notes[0]
    with pytest.raises(InputError, match="no solution"):
        expected_voltages(scenario, system, {"west": 900j})


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (CASE, {"transmission.prices": "prices.csv"}, "prices leaves no network"),
        (CASE, {"external": ["transmission"]}, "remove transmission from external"),
        (CASE.replace("1 0 0 0 0 1 100", "1 0 0 0 0 0 100"), {}, "gen 1 .* no voltage set-point"),
        (CASE.replace("1 2 0 0.1", "1 2 NaN 0.1"), {}, "resistance or charging of branch 1"),
        (CASE.replace("1 3 0", "1 1 0"), {}, "no generator holds the voltage"),
    ],
)
def test_what_cannot_work_is_refused_by_name(tmp_path, text, overrides, message):
    (tmp_path / "case.m").write_text(text)
    with pytest.raises(InputError, match=message):
        read_system(load_scenario({"transmission": {"network": tmp_path / "case.m", "power_flow": "ac"}}, overrides))
