"""The whole optimal power flow, against the program in its docstring written plainly in cvxpy."""

from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from flexcore.offers.box import Box
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.hull import Hull
from tdflex.agents.operator import solving
from tdflex.agents.operator.opf import IDLING_PER_MWH, RETURN_FACTOR, Opf, Supply
from tdflex.feeders.transmission.case import CaseOptions
from tdflex.feeders.transmission.equipment import Store
from tdflex.feeders.transmission.sources import read_case

# A triangle with a weak line, a phase shifter and a shunt, and a lossy DC line that is of use only in reverse.
CASE = """mpc.baseMVA = 100;
mpc.bus = [
    1 3 10 0 0 0 1 1 0 110 1 1.1 0.9;
    2 2 30 0 2 0 1 1 0 110 1 1.1 0.9;
    3 2 90 0 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [
    1 0 0 0 0 1 100 1 100   5;
    2 0 0 0 0 1 100 1  80   0;
    3 0 0 0 0 1 100 1 100   0;
    1 0 0 0 0 1 100 1  50   0;
    3 0 0 0 0 1 100 1  10 -10;
    2 0 0 0 0 1 100 1   3   3;
];
mpc.branch = [
    1 2 0 0.10 0  0 0 0 0 0 1;
    2 3 0 0.15 0 90 0 0 0 1 1;
    1 3 0 0.10 0 40 0 0 0 0 1;
];
mpc.gencost = [
    2 0 0 3 0.05 10  7   0  0    0;
    1 0 0 3 0     0 15 300 80 2575;
    2 0 0 3 0.20 45  0   0  0    0;
    2 0 0 2 1     0  0   0  0    0;
    2 0 0 1 0     0  0   0  0    0;
    2 0 0 2 25    0  0   0  0    0;
];
mpc.dcline = [3 1 1 0 0 0 0 1 1 -5 5 0 0 0 0 0.2 0.04];
"""
COAL, GAS, PEAKER, WIND, STORE, MUST_RUN = range(6)
T = 4
HOURS = 0.5
RAMP = 0.15
LEVELS = np.array([0.5, 0.8, 1.2, 0.9])
WIND_MW = np.array([45.0, 20, 5, 30])
LAST_MW = np.array([20.0, 5, 0, 0, 0, 3, 0, 0])
START_MWH = 4.0
STORED_MWH = 3.0
CAPACITY_MWH = 6.0

E = np.diag([2.0, 1, 3, 1.5]) + 0.2
CENTRE_MW = np.array([3.0, 4, 5, 4])
BOX_MW = np.array([1.0, 2, 1, 0.5])
ANCHORS_MW = np.array([[8.0, 4, -2, 3], [2, 0, 3, 1]])
ANCHOR_COST = np.array([150.0, 40])


@pytest.fixture(scope="module")
def plain():
    """The solution by cvxpy, in radians and with the case's numbers written out."""
    p = cp.Variable((T, 6))
    angle = cp.Variable((T, 3))
    forward = cp.Variable(T, nonneg=True)  # sent from bus 3
    reverse = cp.Variable(T, nonneg=True)  # delivered at bus 3
    flow_12 = 100 / 0.10 * (angle[:, 0] - angle[:, 1])
    flow_23 = 100 / 0.15 * (angle[:, 1] - angle[:, 2] - np.radians(1))
    flow_13 = 100 / 0.10 * (angle[:, 0] - angle[:, 2])
    energy = STORED_MWH - HOURS * cp.cumsum(p[:, STORE])

    in_ellipsoid = cp.Variable(T)
    in_box = cp.Variable(T)
    in_hull = cp.Variable(T)
    weights = cp.Variable(2, nonneg=True)
    draws = [
        CENTRE_MW + E @ in_ellipsoid,
        CENTRE_MW + cp.multiply(BOX_MW, in_box),
        CENTRE_MW + E @ in_hull + (ANCHORS_MW - CENTRE_MW).T @ weights,
    ]
    sets = [cp.norm(in_ellipsoid) <= 1, cp.abs(in_box) <= 1, cp.norm(in_hull) + cp.sum(weights) <= 1]

    from_dc_line = 0.96 * forward - reverse / 0.96 - 0.2
    balances = [
        10 * LEVELS + draws[0] + flow_12 + flow_13 == p[:, COAL] + p[:, WIND] + from_dc_line,
        30 * LEVELS + 2 + draws[1] - flow_12 + flow_23 == p[:, GAS] + p[:, MUST_RUN],
        90 * LEVELS + draws[2] - flow_23 - flow_13 == p[:, PEAKER] + p[:, STORE] - forward + reverse,
    ]
    limits = [angle[:, 0] == 0, cp.abs(flow_23) <= 90, p[:, MUST_RUN] == 3, forward <= 5, reverse <= 5]
    limits += [p[:, WIND] >= 0, cp.abs(p[:, STORE]) <= 10, energy >= 0]
    ramps = []
    for gen, least_mw, most_mw in [(COAL, 5, 100), (GAS, 0, 80), (PEAKER, 0, 100)]:
        limits += [p[:, gen] >= least_mw, p[:, gen] <= most_mw]
        ramps.append(cp.abs(cp.diff(cp.hstack([LAST_MW[[gen]], p[:, gen]]))) <= RAMP * most_mw)
    tested = {
        "line": cp.abs(flow_13) <= 40,
        "wind": p[:, WIND] <= WIND_MW,
        "energy": energy <= CAPACITY_MWH,
        "ramp": ramps[0],
    }

    coal = 0.05 * p[:, COAL] ** 2 + 10 * p[:, COAL] + 7
    gas = cp.maximum(20 * p[:, GAS], 35 * p[:, GAS] - 225)
    peaker = 0.2 * p[:, PEAKER] ** 2 + 45 * p[:, PEAKER]
    cost = coal + gas + peaker + p[:, WIND] + 25 * p[:, MUST_RUN]
    dearest_per_mwh = 45 + 2 * 0.2 * 100
    penalty = np.append(np.full(T - 1, IDLING_PER_MWH), RETURN_FACTOR * dearest_per_mwh / HOURS)
    objective = cp.sum(cost) + penalty @ cp.abs(energy - START_MWH) + ANCHOR_COST @ weights
    problem = cp.Problem(cp.Minimize(objective), [*balances, *sets, *limits, *ramps[1:], *tested.values()])
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return SimpleNamespace(
        cost_per_hour=cost.value,
        price_per_mwh=np.column_stack([balance.dual_value for balance in balances]),
        gen_mw=p.value,
        flow_mw=np.column_stack([flow_12.value, flow_23.value, flow_13.value]),
        draws_mw=np.array([draw.value for draw in draws]),
        duals={name: constraint.dual_value for name, constraint in tested.items()},
        reverse_mw=reverse.value,
        weights=weights.value,
    )


def test_the_case_puts_every_family_of_constraints_to_work(plain):
    assert all(dual.max() > 0.1 for dual in plain.duals.values())
    assert plain.gen_mw[0, GAS] == pytest.approx(15)  # where its two segments meet
    assert plain.gen_mw[:, GAS].max() > 16
    assert plain.reverse_mw.max() > 1
    assert plain.weights.max() > 0.1


@pytest.mark.parametrize("units_mw", [solving.UNITS_MW, ()], ids=["Clarabel", "HiGHS"])
def test_costs_and_prices_are_those_of_the_plain_program(plain, units_mw, tmp_path, monkeypatch):
    monkeypatch.setattr(solving, "UNITS_MW", units_mw)
    (tmp_path / "case.m").write_text(CASE)
    case = read_case(str(tmp_path / "case.m"), CaseOptions(series=["gen 4"]))
    case = replace(case, stores=(Store(STORE, START_MWH, 0, CAPACITY_MWH),))
    sets = [
        Ellipsoid(E, CENTRE_MW).conic(),
        Box(np.diag(BOX_MW), CENTRE_MW).conic(),
        replace(Hull(E, CENTRE_MW, ANCHORS_MW).conic(), cost=np.append(np.zeros(T), ANCHOR_COST)),
    ]
    supply = Supply(WIND_MW[:, None], np.array([STORED_MWH]))

    found = Opf(case, RAMP, HOURS).clear(LEVELS, list(enumerate(sets)), LAST_MW, supply)

    draws_mw = np.array([each.G @ z + each.g for each, z in zip(sets, found.z, strict=True)])
    assert found.cost_per_hour.sum() == pytest.approx(plain.cost_per_hour.sum(), rel=1e-6)
    assert found.cost_per_hour == pytest.approx(plain.cost_per_hour, rel=1e-4)
    assert found.price_per_mwh == pytest.approx(plain.price_per_mwh, abs=1e-2)
    assert found.gen_mw[:, :6] == pytest.approx(plain.gen_mw, abs=1e-2)
    assert found.flow_mw == pytest.approx(plain.flow_mw, abs=1e-2)
    assert draws_mw == pytest.approx(plain.draws_mw, abs=1e-2)
