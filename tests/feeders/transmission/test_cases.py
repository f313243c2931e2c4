import copy
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flexcore.errors import InputError
from tdflex.feeders.pandapower.opening import read_pandapower
from tdflex.feeders.transmission.from_pandapower import case_from_pandapower
from tdflex.feeders.transmission.sources import read_case

CASE = """function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    10 3  0 0 0 0 1 1 0 230 1 1.1 0.9;
    20 1 90 0 5 0 1 1 0 230 1 1.1 0.9;  % a shunt; it's 5 MW
    30 4  7 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
    10 0 0 0 0 1 100 1 Inf 0;
    20 0 0 0 0 1 NaN 1 100 0;
    20 0 0 0 0 1 100 0 100 0;
];
mpc.branch = [
    10 20 0 0.1 0 60 0 0 1.25 3 1 -360 360;
    10 20 0 0.2 0  0 0 0 0    0 0 -360 360;
    20 30 0 0.2 0  0 0 0 0    0 1 -360 360;
];
mpc.gencost = [
    2 0 0 3 0.01 10  4   0   0    0;
    1 0 0 3 0     0 20 400 100 2800;
    2 0 0 2 1     0  0   0   0    0;
];
mpc.bus_name = {'a; 100%'; 'b]'; 'c'};
"""


def hourly_cost(case):
    p, angle = cp.Variable(len(case.gen_bus)), cp.Variable(len(case.load_mw))
    buses = np.eye(len(case.load_mw))
    incidence = buses[case.from_bus] - buses[case.to_bus]
    flow = cp.multiply(case.susceptance_mw, incidence @ angle - case.shift_rad)
    rules = [buses[case.gen_bus].T @ p - case.load_mw - case.fixed_mw == incidence.T @ flow, angle[case.reference] == 0]
    for value, bound in ((p, case.gen_max_mw), (-p, -case.gen_min_mw), (flow, case.limit_mw), (-flow, case.limit_mw)):
        if np.isfinite(bound).any():
            rules.append(value[np.isfinite(bound)] <= bound[np.isfinite(bound)])
    cost = case.cost[:, 0] @ p**2 + case.cost[:, 1] @ p + case.cost[:, 2].sum()
    for generator in np.unique(case.cost_segments[:, 0]):
        _, slope, intercept = case.cost_segments[case.cost_segments[:, 0] == generator].T
        cost += cp.max(slope * p[int(generator)] + intercept)
    return cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("cases") / "tiny.m"

    def read(text):
        path.write_text(text, encoding="utf-8")
        return read_case(str(path))

    return read


@pytest.mark.parametrize(
    ("name", "cost"),
    [("case5_pjm", 17_479.90), ("case14_ieee", 2_051.53), ("case30_ieee", 7_504.44), ("case118_ieee", 93_132.68)],
)
def test_pglib_costs(shared, name, cost):
    case = read_case(str(shared / "data" / "pglib" / f"pglib_opf_{name}.m"))
    assert hourly_cost(case) == pytest.approx(cost, abs=0.005)


def test_matpower_conventions(read):
    case = read(CASE)
    assert case.bus_index == {10: 0, 20: 1}
    assert (case.load_mw.tolist(), case.fixed_mw.tolist()) == ([0, 90], [0, 5])
    assert (case.susceptance_mw.tolist(), case.shift_rad.tolist()) == ([800], [np.radians(3)])
    assert case.gen_max_mw.tolist() == [np.inf, 100]
    assert "7 MW of load on isolated buses" in case.notes[0]
    assert hourly_cost(case) == pytest.approx((36 + 600 + 4) + (400 + 15 * 30))


def test_an_angle_limit_is_a_power_limit(read):
    case = read(CASE.replace("60 0 0 1.25 3 1 -360 360", "0 0 0 0 0 1 -2 2"))
    assert case.limit_mw == pytest.approx([1000 * np.radians(2)])


def test_each_island_has_a_reference(read):
    assert read(CASE.replace("1.25 3 1", "1.25 3 0")).reference.tolist() == [0, 1]


def test_the_fingerprint_follows_content_and_not_layout(read):
    relaid = CASE.replace("mpc", "s").replace("1.1 0.9;", "1.1, ... more\n 9e-1") + "%{\ns.bus = [];\n%}\nend"
    assert read(relaid).fingerprint == read(CASE).fingerprint != read(CASE.replace(" 90 ", " 91 ")).fingerprint


REFUSED = {
    "line 25: .* could change the case": CASE + "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;",
    "scale_load.* could change the case": CASE + "mpc = scale_load(2, mpc);",
    "baseMVA = 10' could change the case": CASE + "mpc.baseMVA = 10;",
    "line 6: mpc.bus holds '180/2'": CASE.replace(" 90 ", " 180/2 "),
    "line 6: mpc.bus has a row of 12": CASE.replace(" 90 ", " "),
    "cut short": CASE[:200],
    "no generator costs": CASE.replace("gencost", "other"),
    "gen 1 .* cubic": CASE.replace("3 0.01", "4 0.01"),
    "quadratic cost of gen 1 .* not convex": CASE.replace("0.01", "-0.01"),
    "piecewise-linear cost of gen 2 .* not convex": CASE.replace("2800", "500"),
    "mpc.dcline has a row of 5": CASE + "mpc.dcline = [10 20 1 10 9];",
    "branch 1 .* reactance": CASE.replace("0 0.1 0", "0 0 0"),
    "branch 3 .* no such bus": CASE.replace("20 30", "20 31"),
    "number of its own": CASE.replace("30 4", "20 4"),
    "all reference buses": CASE.replace("20 1 90", "20 3 90"),
    "no generator reaches the load at bus 30": CASE.replace("30 4", "30 1").replace("0    0 1", "0    0 0"),
    "holds NaN": CASE.replace("100 0 100", "100 NaN 100"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_matpower_refusals(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


@given(st.integers(0, len(CASE)), st.text("[]();,'%.-e019 \n", max_size=4))
def test_damage_never_crashes(read, at, junk):
    try:
        read(CASE[:at] + junk + CASE[at + 2 :])
    except InputError as error:
        assert "tiny.m" in str(error)


def test_matpower_cases_do_not_import_pandapower(tmp_path):
    (tmp_path / "tiny.m").write_text(CASE)
    code = "import sys, tdflex.feeders.transmission.sources as t; t.read_case('tiny.m')\n"
    code += "sys.exit('pandapower' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def assert_agrees_with_rundcopp(net):
    case = case_from_pandapower(net, "net")
    pp.rundcopp(net)
    assert hourly_cost(case) == pytest.approx(net.res_cost, rel=1e-6)
    return case


@pytest.mark.filterwarnings("ignore:tap_dependency_table is missing")
@pytest.mark.parametrize("name", ["case5", "case9", "case30", "case39", "case118"])
def test_bundled_pandapower_cases(name):
    assert_agrees_with_rundcopp(read_pandapower(f"pandapower:{name}"))


@pytest.fixture
def net(triangle):
    return copy.deepcopy(triangle)


@pytest.fixture(scope="module")
def triangle():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 110, index=[3, 5, 8, 9])
    pp.create_bus(net, 20, index=12)
    pp.create_ext_grid(net, 3)
    pp.create_gen(net, 8, 0, min_p_mw=0, max_p_mw=200, controllable=True)
    for ends in ((3, 5), (5, 8), (3, 8)):
        pp.create_line_from_parameters(net, *ends, 10, 0.1, 0.4, 0, 0.4, max_loading_percent=60)
    pp.create_switch(net, 8, 9, "b")
    pp.create_transformer(net, 5, 12, "40 MVA 110/20 kV", tap_pos=3, max_loading_percent=50)
    pp.create_load(net, 9, 100, scaling=1.2)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    return net


def test_every_dispatchable_element(net, tmp_path):
    pp.create_poly_cost(net, 0, "gen", 40, cp2_eur_per_mw2=0.1, cp0_eur=7)
    pp.create_sgen(net, 9, 4)
    pp.create_shunt(net, 9, 0, p_mw=1)
    pp.create_gen(net, 5, 3, controllable=False)
    limits = {"controllable": True, "min_p_mw": 0, "max_p_mw": 30}
    pp.create_poly_cost(net, pp.create_sgen(net, 9, 0, **limits), "sgen", 20)
    pp.create_poly_cost(net, pp.create_load(net, 12, 5, **limits), "load", -90, cp2_eur_per_mw2=-0.1)
    pp.create_poly_cost(net, pp.create_storage(net, 5, 0, 10, **limits | {"min_p_mw": -6}), "storage", -5)
    pp.to_json(net, str(tmp_path / "net.json"))
    case = assert_agrees_with_rundcopp(net)
    assert case.bus_index[8] == case.bus_index[9]
    assert (case.load_mw[case.bus_index[9]], case.load_mw.sum(), case.fixed_mw.sum()) == (120, 120, -3)
    assert case.gen_names == ("ext_grid 0", "gen 0", "gen 1", "sgen 1", "load 1", "storage 0")
    assert read_case(str(tmp_path / "net.json")).fingerprint == case.fingerprint


def test_piecewise_costs_open_switches_and_dead_buses(net):
    net.ext_grid[["min_p_mw", "max_p_mw"]] = 0.0, 500.0
    pp.create_pwl_cost(net, 0, "gen", [[0, 20, 30], [20, 200, 50]])
    pp.create_switch(net, 5, 1, "l", closed=False)
    pp.create_load(net, pp.create_bus(net, 110, index=20), 9)
    case = assert_agrees_with_rundcopp(net)
    assert 20 not in case.bus_index
    assert any("9 MW of load on isolated buses" in note for note in case.notes)


def test_two_external_grids_in_one_island(net):
    pp.create_poly_cost(net, 0, "gen", 40)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 5, min_p_mw=0, max_p_mw=50), "ext_grid", 25)
    assert len(assert_agrees_with_rundcopp(net).reference) == 1


def test_the_cost_of_an_idle_generator_goes_to_no_other(net):
    pp.create_gen(net, 5, 0, in_service=False)
    pp.create_gen(net, 5, 0, min_p_mw=0, max_p_mw=5)
    for index, price in ((0, 40), (2, 60), (1, 1)):
        pp.create_poly_cost(net, index, "gen", price)
    assert case_from_pandapower(net, "net").cost[:, 1].tolist() == [10, 40, 60]


def test_a_rating_without_a_loading_limit_counts_in_full(net):
    net.line = net.line.drop(columns="max_loading_percent")
    case = case_from_pandapower(net, "net")
    assert case.branch_names == ("line 0", "line 1", "line 2", "trafo 0")
    assert case.limit_mw == pytest.approx([0.4 * 110 * 3**0.5] * 3 + [20])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda net: net.poly_cost.drop(0, inplace=True), "no generator costs"),
        (lambda net: pp.create_dcline(net, 3, 8, 10, -1, 0, 1, 1), "dcline 0 needs"),
        (lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 20, 50], [20, 200, 30]]), "gen 0 is not convex"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "add an ext_grid"),
    ],
)
def test_pandapower_refusals(net, edit, message):
    edit(net)
    with pytest.raises(InputError, match=message):
        case_from_pandapower(net, "net")
