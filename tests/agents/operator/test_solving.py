from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.transmission import badly_scaled
from flexcore import TdflexError
from flexcore.offers.cones import ConicSet, minimise, solved
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.sets import FixedTrajectory
from tdflex.agents.operator import solving
from tdflex.agents.operator.opf import Opf
from tdflex.agents.operator.screening import screen_feasibility
from tdflex.feeders.transmission.equipment import Store
from tdflex.feeders.transmission.sources import read_case

SOLVERS = {"all": solving.UNITS_MW, "rescaled": solving.UNITS_MW[1:], "HiGHS": ()}


@pytest.fixture
def case(study):
    return read_case(str(study.with_name("case.m")))


@pytest.mark.parametrize("seed", range(30))
def test_badly_scaled_grids_agree_with_transfer_factors(seed, tmp_path, monkeypatch):
    cost, prices = badly_scaled(seed, tmp_path / "grid.m")
    opf = Opf(read_case(str(tmp_path / "grid.m")))
    for units_mw in SOLVERS.values():
        monkeypatch.setattr(solving, "UNITS_MW", units_mw)
        clearing = opf.clear(np.ones(1), [])
        assert clearing.cost_per_hour[0] == pytest.approx(cost, rel=1e-6)
        assert clearing.price_per_mwh[0] == pytest.approx(prices, abs=1e-3 * abs(prices).max())


def test_a_public_case_solves_at_each_load_level(shared):
    opf = Opf(read_case(str(shared / "data" / "pglib" / "pglib_opf_case793_goc.m")))
    costs = [opf.clear(np.array([level]), []).cost_per_hour[0] for level in np.linspace(0.65, 1, 8)]
    assert (np.diff(costs, 2) > -1e-2).all()  # the least cost is convex in the load


def test_cuts_solve_a_public_case_on_which_clarabel_fails(shared, monkeypatch):
    opf = Opf(read_case(str(shared / "data" / "pglib" / "pglib_opf_case2312_goc.m")))
    levels = 0.8 * np.array([1, 0.98])
    # Nothing links the periods, and Clarabel does solve each of them alone.
    alone = [opf.clear(np.array([level]), []).cost_per_hour[0] for level in levels]
    clarabel_solved = []

    def recorded(*problem):
        solution = minimise(*problem)
        clarabel_solved.append(solved(solution))
        return solution

    monkeypatch.setattr(solving, "minimise", recorded)
    assert opf.clear(levels, []).cost_per_hour == pytest.approx(alone, rel=1e-6)
    assert clarabel_solved == [False, False]


@pytest.mark.parametrize("solver", ["rescaled", "HiGHS"])
def test_each_solver_takes_cones_and_a_sets_own_cost(case, solver, monkeypatch):
    rng, levels, count = np.random.default_rng(0), np.linspace(0.3, 1, 6), 60
    disc = np.array([[0, 0], [-1, 0], [0, -1.0]])
    discs = ConicSet(
        *(rng.uniform(0, 0.05, (6, 2 * count)), np.ones(6), sp.block_diag([disc] * count), np.tile([1.0, 0, 0], count)),
        *(0, (3,) * count, rng.normal(0, 5, 2 * count)),
    )
    feeders = [(1, discs), (1, Ellipsoid(np.eye(6) + 0.1, np.ones(6)).conic())]
    wanted = Opf(case).clear(levels, feeders)
    monkeypatch.setattr(solving, "UNITS_MW", SOLVERS[solver])
    found, again = (Opf(case).clear(levels, feeders) for _ in range(2))
    totals = [each.cost_per_hour.sum() + discs.cost @ each.z[0] for each in (found, wanted)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-6)
    assert found.price_per_mwh == pytest.approx(wanted.price_per_mwh, abs=0.01)
    assert np.linalg.norm(found.z[1]) <= 1 + 1e-7
    assert np.array_equal(found.gen_mw, again.gen_mw)


def test_a_piecewise_cost_in_a_small_currency(case):
    segments = np.array([[0, 1e7, 0], [0, 6e7, -2e8]])
    dear = replace(case, cost=np.array([[0, 0, 0], [0, 4e7, 0.0]]), cost_segments=segments)
    assert Opf(dear).clear(np.ones(1), []).cost_per_hour == pytest.approx([4e7 + 6 * 4e7])


CAUSES = {
    r"period 2 .* 2 MW cannot be absorbed: .*minimum outputs \(7.0 MW\) exceed the load \(5.0 MW\).*load_profile": (
        {"gen_min_mw": np.array([4, 3.0])},
        None,
        [1, 0.5],
    ),
    r"10 MW cannot be supplied: the load \(90.0 MW\) exceeds what the generators can give \(80.0 MW\)": ({}, None, [9]),
    r"1 MW cannot be supplied, most of it at bus 2, with branch 1 \(1-2\) at the limit": ({}, None, [5]),
    r"gen 1 \(bus 1\), gen 2 \(bus 2\) cannot ramp": ({}, 0.05, [0.2, 0.9]),
}


@pytest.mark.parametrize("message", CAUSES)
def test_the_cause_is_named_and_found_by_screening(case, message):
    changes, ramp, levels = CAUSES[message]
    case, levels = replace(case, **changes), np.array(levels, float)
    with pytest.raises(TdflexError, match=message):
        Opf(case, ramp).clear(levels, [])
    [warning] = screen_feasibility(case, levels, np.zeros((len(levels), 0)), ramp, "period {}".format)
    assert warning.startswith(f"at period {len(levels) - 1},")


def test_screening_finds_nothing_in_a_feasible_run(case):
    assert screen_feasibility(case, np.array([0.2, 0.5, 0.8]), np.zeros((3, 0)), 0.05, str) == []


def test_causes_that_only_a_run_can_name(case):
    with pytest.raises(TdflexError, match=r"5 MW cannot be supplied: .* feeders draw 75 MW at the least"):
        Opf(case).clear(np.ones(1), [(0, FixedTrajectory(np.array([75.0])).conic())])
    with pytest.raises(TdflexError, match=r"gen 2 \(bus 2\) runs out of energy"):
        Opf(replace(case, stores=(Store(1, 1.5, 0, 2),))).clear(np.ones(2), [])
    with pytest.raises(TdflexError, match="offer is empty"):
        Opf(case).clear(
            np.ones(1), [(0, ConicSet(np.ones((1, 1)), np.zeros(1), np.array([[1.0], [-1]]), -np.ones(2), 2))]
        )
    free = {"gen_min_mw": np.full(2, -np.inf), "gen_max_mw": np.full(2, np.inf), "limit_mw": np.full(1, np.inf)}
    with pytest.raises(TdflexError, match="no cheapest point"):
        Opf(replace(case, cost=case.cost * [0, 1, 0], **free)).clear(np.ones(1), [])
