"""MATPOWER cases as feeders, against MATPOWER's branch equations written out here and against a published flow."""

import numpy as np
import pandapower.networks
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flexcore.errors import InputError
from tdflex.feeders.engines import read_network
from tdflex.feeders.matpower.case_file import parse_case
from tdflex.feeders.matpower.reader import to_pandapower
from tdflex.feeders.transmission.sources import read_case

NAMES = """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
  VA, BASE_KV] = idx_bus;
[F_BUS T_BUS BR_R BR_X] = idx_brch;
"""
OHMS = """Vbase = mpc.bus(1, BASE_KV) * 1e3;  % volts
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
"""
KW = "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n"
REACTIVE, REAL = "mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\n", "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;\n"


def bus(number, kind=1, p=0, q=0, g=0, b=0, kv=20):
    return [number, kind, p, q, g, b, 1, 1, 0, kv, 1, 1.06, 0.92]


def gen(at, p=0, q=0, v=1, status=1):
    return [at, p, q, 9, -9, v, 100, status, 9, 0]


def branch(start, end, r, x, b=0, rating=0, ratio=0, angle=0, status=1):
    return [start, end, r, x, b, rating, 0, 0, ratio, angle, status, -360, 360]


def write(folder, buses=None, gens=None, branches=None, closing=""):
    buses, gens = buses or [bus(7, 3), bus(40, p=500, q=100)], gens or [gen(7)]
    tables = {"bus": buses, "gen": gens, "branch": branches or [branch(7, 40, 2, 4)]}
    text = "function mpc = feeder\nmpc.version = '2';\nmpc.baseMVA = 10;\n"
    for name, rows in (tables | {"gencost": [[2, 0, 0, 2, 20, 0]] * len(gens)}).items():
        text += f"mpc.{name} = [\n" + "".join(" ".join(map(str, row)) + ";\n" for row in rows) + "];\n"
    (folder / "feeder.m").write_text(text + closing)
    return folder / "feeder.m"


def solved(network):
    grid = network.connect([])
    flow = grid.flows(np.ones((1, len(network.load_mw))), np.zeros((1, 0)))
    loading = dict(zip(grid.branches, np.abs(flow.current_pu[0]), strict=True))
    return dict(zip(grid.nodes, flow.v_pu[0], strict=True)), flow.p0_mw[0], loading


def test_baran_and_wus_feeder_in_ohms_and_kw_has_its_published_losses(tmp_path):
    net = pandapower.networks.case33bw()
    buses = [bus(1, 3, kv=12.66)]
    buses += [bus(x.bus + 1, p=1e3 * x.p_mw, q=1e3 * x.q_mvar, kv=12.66) for x in net.load.itertuples()]
    branches = [
        branch(x.from_bus + 1, x.to_bus + 1, x.r_ohm_per_km, x.x_ohm_per_km, status=int(x.in_service))
        for x in net.line.itertuples()
    ]
    path = write(tmp_path, buses, [gen(1)], branches, NAMES + OHMS + KW)
    network, case = read_network(path), read_case(str(path))
    v_pu, p0_mw, loading = solved(network)
    assert 1e3 * p0_mw == pytest.approx(3715 + 202.68, abs=0.01)
    assert min(v_pu, key=v_pu.get) == "18" and v_pu["18"] == pytest.approx(0.9131, abs=1e-4)
    assert loading == {} and "change of units" in network.notes[0] and "change of units" in case.notes[0]
    assert case.load_mw.sum() == pytest.approx(3.715)
    assert case.susceptance_mw[0] == pytest.approx(12.66**2 / net.line.x_ohm_per_km[0])
    limits = to_pandapower(parse_case(path), []).bus.loc[18]
    assert (limits.min_vm_pu, limits.max_vm_pu) == (0.92, 1.06)


@settings(max_examples=8)
@given(
    st.sampled_from([0, 1, 0.97, 1.04]),
    st.sampled_from([0, 30]),
    st.sampled_from([20, 0.4, 110]),
    st.sampled_from([0, 4]),
    st.booleans(),
)
def test_every_kind_of_branch_obeys_matpowers_equations(tmp_path_factory, ratio, angle, kv, rating, backwards):
    buses = [bus(7, 3, p=0.1), bus(40, p=1, q=0.4, g=0.05, b=0.3), bus(3, p=2, q=1, kv=kv), bus(9, p=-0.3, q=0.1)]
    ends = (3, 40) if backwards else (40, 3)
    branches = [branch(7, 40, 0.02, 0.05, 0.01, 5), branch(*ends, 0.01, 0.08, 0.02, rating, ratio, angle)]
    branches += [branch(40, 9, 0.03, 0.02), branch(7, 3, 0.01, 0.01, status=0), branch(9, 5, 0.1, 0.1)]
    gens = [gen(7, v=1.03), gen(3, 0.5, 0.2, v=1.1), gen(40, 5, status=0)]
    path = write(tmp_path_factory.mktemp("case"), [*buses, bus(5, 4, p=9)], gens, branches)

    row, Y = {7: 0, 40: 1, 3: 2, 9: 3}, np.diag([complex(each[4], each[5]) / 10 for each in buses])
    for start, end, r, x, b, _, _, _, tap, shift, *_ in branches[:3]:
        y, t, at = 1 / complex(r, x), (tap or 1) * np.exp(1j * np.radians(shift)), [row[start], row[end]]
        Y[np.ix_(at, at)] += [[(y + 0.5j * b) / abs(t) ** 2, -y / t.conjugate()], [-y / t, y + 0.5j * b]]
    s, v = np.array([-1 - 0.4j, -1.5 - 0.8j, 0.3 - 0.1j]) / 10, np.full(4, 1.03 + 0j)
    for _ in range(60):
        v[1:] = np.linalg.solve(Y[1:, 1:], (s / v[1:]).conj() - Y[1:, 0] * v[0])

    v_pu, p0_mw, loading = solved(read_network(path))
    assert v_pu == pytest.approx({str(number): abs(v[k]) for number, k in row.items()}, abs=1e-7)
    assert p0_mw == pytest.approx(0.1 + 10 * (v[0] * (Y[0] @ v).conjugate()).real, abs=1e-6)
    assert loading["line 1 from"] == pytest.approx(10 * abs(Y[0] @ v) / 5, abs=1e-6)
    assert {name.split()[1] for name in loading} == ({"1", "2"} if rating else {"1"})


def test_a_branch_with_no_impedance_is_a_closed_switch(tmp_path):
    buses, branches = [bus(7, 3), bus(8), bus(9, p=1)], [branch(7, 8, 0, 0), branch(8, 9, 0.1, 0)]
    v_pu, _, _ = solved(read_network(write(tmp_path, buses, None, branches)))
    assert v_pu == pytest.approx({"7": 1, "8": 1, "9": (1 + np.sqrt(1 - 4 * 0.01)) / 2})


@pytest.mark.parametrize(
    ("closing", "load", "impedance"),
    [
        (NAMES + KW, (0.5, 0.1), (2, 4)),
        ("define_constants\n" + OHMS, (500, 100), (0.05, 0.1)),
        (NAMES + KW + "pf = 0.8;\n" + REACTIVE + REAL + "end", (0.4, 0.3), (2, 4)),
        (NAMES + KW + "pf = .8;\n" + REAL + REACTIVE, (0.4, 0.24), (2, 4)),  # in the file's order, as MATLAB would
        ("mpc.bus(:,[3 4])=mpc.bus(:,[3,4])./1000", (0.5, 0.1), (2, 4)),
        (NAMES + OHMS.replace("mpc.bus(1, BASE_KV) * 1e3", "10E3"), (500, 100), (0.2, 0.4)),
    ],
)
def test_closing_conversions(tmp_path, closing, load, impedance):
    case = parse_case(write(tmp_path, closing=closing))
    assert case.bus[1, 2:4] == pytest.approx(load) and case.branch[0, 2:4] == pytest.approx(impedance)


@pytest.mark.parametrize(
    ("closing", "fault"),
    [
        (KW.replace("1e3", "1e2"), "never run"),
        (KW.replace("1e3", "1e3 * 2"), "never run"),
        (KW.replace("[PD, QD]) /", "[QD, PD]) /"), "never run"),
        (NAMES.replace("PD, QD", "QD, PD") + KW, "never run"),
        (OHMS.replace("Sbase = mpc.baseMVA * 1e6;", ""), "never run"),
        (REAL, "never run"),
        ("return\n" + KW, "never run"),
        ("if 0\n" + KW + "end", "never run"),
        ("pf = 1.2;\n" + REACTIVE, "pf comes to 1.2"),
        (OHMS.replace("(1, ", "(3, "), "Vbase comes to nan"),
    ],
)
def test_any_other_statement_is_refused(tmp_path, closing, fault):
    with pytest.raises(InputError, match=rf"feeder.m, line \d+: .*{fault}"):
        read_network(write(tmp_path, closing=closing))


@pytest.mark.parametrize(
    ("tables", "fault"),
    [
        ({"buses": [bus(7), bus(40)]}, "type 3"),
        ({"gens": [gen(7, status=0)]}, "a generator in service"),
        ({"buses": [bus(7, 3), bus(40, q="NaN")]}, "mpc.bus, row 2: Qd is not a finite number"),
        ({"branches": [branch(7, 41, 1, 1)]}, r"branch 1 \(7-41\): no such bus"),
        ({}, "does not converge"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, tables, fault):
    with pytest.raises(InputError, match=f"feeder.m: .*{fault}"):
        read_network(write(tmp_path, **tables))
