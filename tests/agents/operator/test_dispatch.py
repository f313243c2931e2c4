from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from flexcore import TdflexError
from flexcore.offers.box import Box
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.hull import Hull
from flexcore.offers.sets import FixedTrajectory
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.messages.schema import OfferMessage
from tdflex.agents.operator.agent import TransmissionAgent
from tdflex.agents.operator.grid_operator import GridOperator
from tdflex.agents.operator.opf import Opf
from tdflex.feeders.transmission.sources import read_case

MATPOWER_COST = {"case5_pjm": 17479.90, "case14_ieee": 2051.53, "case30_ieee": 7504.44, "case118_ieee": 93132.68}


@pytest.fixture
def case(study):
    return read_case(str(study.with_name("case.m")))


@pytest.mark.parametrize("name", MATPOWER_COST)
def test_the_hourly_cost_is_matpowers_and_prices_are_its_slopes(shared, run_here, name):
    path = shared / "data" / "pglib" / f"pglib_opf_{name}.m"
    run = run_here(
        {"time": {"steps": 2, "step_minutes": 30}, "transmission": {"network": path, "load_profile": "flat"}}
    )
    assert run.summary["cost"]["coordinated"] == pytest.approx(MATPOWER_COST[name], abs=0.006)
    opf, levels = Opf(read_case(str(path))), np.ones(1)
    prices = opf.clear(levels, []).price_per_mwh[0]
    for bus in np.linspace(0, len(prices) - 1, 5).astype(int):
        less, more = (
            opf.clear(levels, [(bus, FixedTrajectory(np.array([mw])).conic())]).cost_per_hour[0] for mw in (-0.05, 0.05)
        )
        assert (more - less) / 0.1 == pytest.approx(prices[bus], abs=0.01)


def test_congestion_by_hand(case):
    # 10 MW of load and 2 of the feeder: 9 come over the line, and 3 from the dear generator.
    operator = TransmissionAgent(GridOperator(case, np.ones(1), {"west": 2}, 1, None), ["west"], OfferRules(1))
    dispatches, report = operator.dispatch(0, {"west": OfferMessage.of(0, Ellipsoid(np.eye(1), np.array([3.0])))}, 1)
    assert dispatches["west"].p0_mw == pytest.approx([2])
    assert dispatches["west"].price_per_mwh == pytest.approx([40 + 2 * 2 * 3])
    assert report.periods[0].cost_per_hour == pytest.approx(81 + 90 + 18 + 120)
    assert report.periods[0].price_min_per_mwh == pytest.approx(10 + 2 * 9)
    assert len(report.periods[0].congested) == 1


def test_ramps_hold_within_and_between_windows(case):
    levels = np.array([0.2, 0.5, 0.8])
    operator = TransmissionAgent(GridOperator(case, levels, {}, 1, ramp_per_period=0.05), [], OfferRules(1))  # 2 MW
    costs = [operator.dispatch(step, {}, 1)[1].periods[0].cost_per_hour for step in range(3)]
    assert costs == pytest.approx([24, 56 + 42, 96 + 88])
    assert Opf(case, 0.05).clear(levels, []).gen_mw == pytest.approx(np.array([[2, 0], [4, 1], [6, 2]]), abs=1e-6)


def test_piecewise_costs_by_hand(case):
    segments = np.array([[0, 10.0, 0], [0, 60, -200]])  # 10 a MWh up to 4 MW, then 60
    clearing = Opf(replace(case, cost=np.array([[0, 0, 0], [0, 40, 5.0]]), cost_segments=segments)).clear(
        np.ones(1), []
    )
    assert clearing.cost_per_hour == pytest.approx([40 + 6 * 40 + 5])


@pytest.mark.parametrize("kind", [Ellipsoid, Box, Hull])
def test_each_shape_is_dispatched_as_cvxpy_would(case, kind):
    E, e, anchors = np.diag([2.0, 1, 1.5]), np.full(3, 1.0), np.array([[3.0, 0, -2], [-1, -1, 2]])
    region, levels = kind(E, e, anchors) if kind is Hull else kind(E, e), np.array([0.3, 0.7, 1.0])
    gen, xi, weights = cp.Variable((3, 2), nonneg=True), cp.Variable(3), cp.Variable(2, nonneg=True)
    p0 = E @ xi + e + (anchors - e).T @ weights
    limits = [
        cp.norm(xi, "inf" if kind is Box else 2) + cp.sum(weights) <= 1,
        weights <= (kind is Hull),
        gen[:, 0] <= 9,
    ]
    cost = cp.sum(cp.square(gen) @ [1, 2] + gen @ [10, 40])
    cp.Problem(cp.Minimize(cost), [*limits, cp.sum(gen, axis=1) == 10 * levels + p0]).solve("CLARABEL")
    agent = TransmissionAgent(GridOperator(case, levels, {"f": 2}, 3, None), ["f"], OfferRules(3))
    dispatches, report = agent.dispatch(0, {"f": OfferMessage.of(0, region)}, 3)
    assert sum(period.cost_per_hour for period in report.periods) == pytest.approx(cost.value, rel=1e-6)
    assert dispatches["f"].p0_mw == pytest.approx(p0.value, abs=1e-3)


def test_an_infeasible_dispatch_says_where_and_how_much(case):
    with pytest.raises(TdflexError, match=r"period 2 .* 1 MW cannot be supplied, most of it at bus 2"):
        Opf(case).clear(np.array([1.0, 5.0]), [])
