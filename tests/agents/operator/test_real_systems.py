import copy

import numpy as np
import pandapower as pp
import pytest

from flexcore.errors import InputError
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.operator.agent import TransmissionAgent
from tdflex.agents.operator.grid_operator import GridOperator
from tdflex.agents.operator.opf import Opf
from tdflex.federation.scenario.inputs import make_transmission_agent
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.scenario.system_inputs import make_operator, read_system
from tdflex.feeders.transmission.case import CaseOptions
from tdflex.feeders.transmission.from_pandapower import case_from_pandapower
from tdflex.feeders.transmission.sources import read_case

# Two areas joined by a line of 20 MW. The wind farm is out of service, as in RTS-GMLC.
CASE = """mpc.baseMVA = 100;
mpc.bus = [1 3 40 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 60 0 0 0 2 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; 2 0 0 0 0 1 100 1 100 10; 2 0 0 0 0 1 100 0 50 0];
mpc.branch = [1 2 0 0.1 0 20 0 0 0 0 1];
mpc.gencost = [2 0 0 2 10 0 0 0; 1 0 0 2 10 300 100 4800; 2 0 0 2 0 0 0 0];
mpc.gen_name = {
  'Coal; old' 'ST';  % the 'first'
  'Gas' 'CT';
  'King''s Wind' 'WT';
};
"""


@pytest.fixture
def system(tmp_path):
    def read(text=CASE, steps=2, **keys):
        (tmp_path / "case.m").write_text(text)
        for key in keys.keys() & {"available", "load_profile"}:
            head, *rows = keys[key].split("|")
            lines = [f"time,{head}", *(f"2026-01-01 0{hour}:00,{row}" for hour, row in enumerate(rows))]
            (path := tmp_path / f"{key}.csv").write_text("\n".join(lines))
            keys[key] = path
        keys = {"network": tmp_path / "case.m", "load_profile": "flat", **keys}
        scenario = load_scenario({"time": {"start": "2026-01-01 00:00", "steps": steps}, "transmission": keys})
        found = read_system(scenario)
        operator = make_transmission_agent(scenario, found)
        return found, [operator.dispatch(step, {}, 1)[1].periods[0].cost_per_hour for step in range(steps)]

    return read


def test_rts_gmlc_costs_what_is_published(shared):
    case = read_case(str(shared / "data" / "rts_gmlc" / "RTS_GMLC.m"))
    assert Opf(case).clear(np.ones(1), []).cost_per_hour == pytest.approx([225_806.07], abs=0.005)


def test_rts_gmlc_follows_its_own_files(shared):
    files = {kind: shared / "data" / "rts_gmlc" / f"DAY_AHEAD_{kind}.csv" for kind in ("regional_Load", "wind", "pv")}
    keys = {
        "load_profile": files["regional_Load"],
        "available": [files["wind"], files["pv"]],
        "minimum_output": "relax",
    }
    keys["network"] = files["pv"].with_name("RTS_GMLC.m")
    scenario = load_scenario({"time": {"start": "2020-01-01 00:00", "steps": 1, "horizon": 1}, "transmission": keys})
    found = read_system(scenario)
    gen_mw = make_operator(scenario, found).clear(0, {}).details.gen_mw[0]
    assert gen_mw.sum() == pytest.approx(985.0197922 + 1102.675901 + 1249.636191)
    assert (len(found.case.following), found.available_mw.sum()) == (29, pytest.approx(142.8 + 795.1 + 480.8 + 713.2))
    assert (gen_mw[list(found.case.following.values())] <= found.available_mw[0] + 1e-6).all()


@pytest.mark.parametrize("ends", ["1 2 1 0 0 0 0 1 1 -10 10", "2 1 1 0 0 0 0 1 1 -9 10"])
def test_a_matpower_dc_line_loses_power_either_way(system, ends):
    # 10 MW are sent and 9 arrive, so gas gives 31 MW.
    _, costs = system(CASE + f"mpc.dcline = [{ends} 0 0 0 0 0 0.1];", 1)
    assert costs == pytest.approx([700 + 300 + 21 * 50])


def test_a_dc_line_with_a_toll_feeds_an_island(system):
    text = CASE.replace("0 0 0 0 1];", "0 0 0 0 0];") + "mpc.dcline = [1 2 1 0 0 0 0 1 1 0 30 0 0 0 0 1 0];"
    found, costs = system(text + "mpc.dclinecost = [2 0 0 2 3 0];", 1)
    assert costs == pytest.approx([700 + 90 + 300 + 21 * 50])
    assert found.describe()["generators"] == 2


def test_availability_by_name(system):
    found, costs = system(available="KING'S WIND [MW],other|15,1|80,1", minimum_output="relax")
    assert costs == pytest.approx([600 + 300 + 15 * 50, 500])
    notes = "\n".join(found.notes)
    assert all(words in notes for words in ("ignored: other", "cut to it: KING", "put in service"))
    assert found.contents["available"] != system(available="gen 3|15|49")[0].contents["available"]


def test_a_minimum_falls_with_the_series(system):
    assert system(available="gas,gen 3|4,50|4,36")[1] == pytest.approx([460, 600])


@pytest.mark.parametrize(("first", "at_5_mw"), [(300, 150), (750, 525)])
def test_a_relaxed_cost_is_never_negative_and_keeps_its_no_load_part(system, first, at_5_mw):
    text = CASE.replace("10 300", f"10 {first}").replace("2 1 60", "2 1 25")
    assert system(text, 1, minimum_output="relax")[1] == pytest.approx([600 + at_5_mw])
    assert system(text, 1)[1] == pytest.approx([550 + first])


@pytest.mark.parametrize("table", ["Area 2,1|50,10|70,20", "1,2,total|10,50,60|20,70,90"])
def test_load_by_area(system, table):
    assert system(load_profile=table)[1] == pytest.approx([300 + 1300, 400 + 2300])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"available": "sun|1|1"}, "none of its columns"),
        ({"available": "gas,gen 2|1,1|1,1"}, "has two series"),
        ({"available": "gas|1|1", "text": CASE.replace("Coal; old", "GAS")}, "are all named"),
        ({"available": "gas|1|1", "text": CASE.replace("'Gas' 'CT';", "")}, "2 names for 3"),
        ({"load_profile": "1,3|9,9|9,9"}, "3 is no area of the case, and area 2 has no column"),
        ({"load_profile": "1,2|9,-9|9,9"}, "negative load"),
        ({"text": CASE + "mpc.dcline = [1 7 1 0 0 0 0 1 1 0 30 0 0 0 0 1 0];"}, "DC line 1 .* no such bus"),
        ({"text": CASE + "mpc.dcline = [1 2 1 0 0 0 0 1 1 0 30 0 0 0 0 0 5];"}, "below 100%"),
    ],
)
def test_refusals(system, keys, message):
    with pytest.raises(InputError, match=message):
        system(**keys)


@pytest.fixture(scope="module")
def pair():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.1, 0.4, 0, 100 / 110 / 3**0.5, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=500), "ext_grid", 10)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=50, controllable=True), "gen", 50)
    pp.create_load(net, 1, 140)
    return net


@pytest.fixture
def net(pair):
    return copy.deepcopy(pair)


def test_a_pandapower_dc_line_is_rundcopps(net):
    pp.create_poly_cost(net, pp.create_dcline(net, 0, 1, 5, 4, 0.5, 1, 1, max_p_mw=30), "dcline", 2)
    cost = Opf(case_from_pandapower(net, "net")).clear(np.ones(1), []).cost_per_hour[0]
    pp.rundcopp(net)
    assert cost == pytest.approx(net.res_cost, rel=1e-6)


def test_a_fixed_pandapower_generator_follows_its_series(net):
    pp.create_sgens(net, [1, 1], [3, 7], name=["sun", "mill"])
    case = case_from_pandapower(net, "net", CaseOptions(["Sun"]))
    operator = GridOperator(case, np.ones(2), {}, 2, None, available_mw=np.array([[0], [30.0]]))
    assert operator.clear(0, {}).cost_per_hour == pytest.approx([1000 + 33 * 50, 1000 + 3 * 50])


def with_storage(net, soc_percent, levels, steps, hours=1.0):
    net = copy.deepcopy(net)
    pp.create_storage(net, 1, 0, 20, soc_percent=soc_percent, min_p_mw=-30, max_p_mw=30, controllable=True)
    operator = GridOperator(case_from_pandapower(net, "net"), np.array(levels) / 140, {}, 3, None, hours, steps=steps)
    return TransmissionAgent(operator, [], OfferRules(3), hours)


def cost_of(operator, steps):
    return sum(operator.dispatch(step, {}, 1)[1].periods[0].cost_per_hour for step in steps)


@pytest.mark.parametrize("soc_percent", [0, 50, 100])
def test_storage_gives_no_free_energy(net, soc_percent):
    # The last windows see cheap hours after the run, in which a drained store could be filled.
    operator = with_storage(net, soc_percent, [130] * 4 + [50] * 2, 4)
    assert cost_of(operator, range(4)) == pytest.approx(4 * (1000 + 30 * 50))


@pytest.mark.parametrize(("hours", "moved_mw"), [(1, 20), (0.5, 30)])
def test_stored_energy_is_carried_through_steps_and_a_resume(net, hours, moved_mw):
    first, second = (with_storage(net, 0, [50, 140, 50, 50], 2, hours) for _ in range(2))
    cost = cost_of(first, [0])
    second.load_state_dict(first.state_dict())
    assert cost + cost_of(second, [1]) == pytest.approx(500 + 3000 - moved_mw * 40)


def test_energy_that_cannot_be_put_back_is_used_and_said(net, caplog):
    assert cost_of(with_storage(net, 100, [155], 1), [0]) == pytest.approx(3500)
    assert "began with 20 MWh and ends with 15" in caplog.text
