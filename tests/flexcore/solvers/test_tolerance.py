"""A tolerance absorbs forecast errors, and delivers no part of a dispatch."""

from dataclasses import replace

import numpy as np
import pytest

from flexcore.errors import EmptyRegionError, InputError, SolverError
from flexcore.matfiles import make_problem, read_problem, write_problem
from flexcore.solvers.diagnosis import explain
from flexcore.solvers.solve import Solver
from tests.flexcore.references import small_problem

SOLVERS = [{"solver": "splitting"}, {"solver": "clarabel"}, {"shape": "box"}, {"policy": "quadratic"}]


def one_device(size_mw, error_mw, **arrays):
    """In each period, a device that may draw or give `size_mw`, beside a load of 1 MW with this error."""
    T = len(size_mw)
    own = {"W": np.eye(T), "lower": -np.array(size_mw), "upper": size_mw, "period": np.arange(1, T + 1)}
    return make_problem(**own | arrays, D=np.eye(T), B=error_mw * np.eye(T), b=np.ones(T), device=np.ones(T))


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize(("error_mw", "tolerance_mw", "left_mw"), [(0, 0.5, 0.2), (0.1, 0.04, 0.14), (0.1, 500, 0.2)])
def test_an_offer_is_the_device_less_the_error_that_the_tolerance_leaves(options, error_mw, tolerance_mw, left_mw):
    offer = Solver(**options, gap=1e-3).solve(one_device([0.2, 0.2], error_mw).with_tolerance(tolerance_mw))
    assert np.abs(offer.region.E - left_mw * np.eye(2)).max() < 1e-3
    dispatch_mw = offer.region.trajectory(np.array([0.6, -0.8]))
    assert offer.disaggregate(dispatch_mw) == pytest.approx([*(dispatch_mw - 1), 0, 0], abs=1e-9)


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("sizes_mw", [[0, 0.2], [0, 0]])
def test_where_no_device_can_move_the_offer_is_flat_and_the_tolerance_takes_the_error(options, sizes_mw):
    offer = Solver(**options, gap=1e-3).solve(one_device(sizes_mw, 0.1).with_tolerance(0.3))
    assert np.abs(offer.region.E - np.diag(sizes_mw)).max() < 1e-3
    assert offer.policy.L[2] == pytest.approx([-0.1, 0], abs=1e-9)
    assert (offer.solver == "splitting") == (any(sizes_mw) and options in (SOLVERS[0], SOLVERS[2]))


def test_the_splitting_solver_balances_the_errors_of_a_period_that_an_equality_ties_to_another():
    no_net_energy = {"W": [[1, 0], [0, 1], [1, 1]], "lower": [-0.2, -0.2, 0], "upper": [0.2, 0.2, 0]}
    offer = Solver(gap=1e-3).solve(one_device([0.2, 0.2], 0.1, **no_net_energy).with_tolerance(0.15))
    assert offer.solver == "splitting"
    assert offer.region.support(offer.region.E) == pytest.approx([0.2, 0.2], abs=1e-3)


@pytest.mark.parametrize("tolerance_mw", [0.005, 100])
def test_the_splitting_solver_proves_its_gap_to_the_conic_optimum(tolerance_mw):
    problem = small_problem(1, delta=0.3).with_tolerance(tolerance_mw)
    offer = Solver().solve(problem)
    shortfall = Solver(solver="clarabel").solve(problem).region.log_det - offer.region.log_det
    assert offer.solver == "splitting" and -1e-5 <= shortfall <= offer.gap + 1e-5


def test_a_warm_start_in_which_the_tolerance_follows_the_dispatch_serves():
    problem = small_problem(1).with_tolerance(0.05)
    solver = Solver()
    as_a_device = solver.solve(replace(problem, recourse_only=None))
    assert solver.warm is not None
    assert solver.solve(problem).region.log_det == pytest.approx(Solver().solve(problem).region.log_det, abs=0.015)
    with pytest.raises(SolverError, match="tolerance when there is no forecast error"):
        replace(as_a_device, problem=problem).certify()


@pytest.mark.parametrize(("reserve_price", "left_mw", "reserve_mw"), [(None, 0.14, 0), (1, 0.2, 0.1), (99, 0.1, 0)])
def test_an_anchor_gives_no_more_than_its_device_and_pays_for_all_that_it_passes_on(reserve_price, left_mw, reserve_mw):
    problem = one_device([0.2], 0.1).with_tolerance(0.04)
    hull = Solver("hull").solve(problem, prices=[30], reserve_price=reserve_price, anchors=1)
    assert hull.region.anchors.ravel() == pytest.approx([1 - left_mw], abs=1e-4)
    of_ellipsoid_mw = 0 if reserve_price is None else 0.04
    assert hull.terms.reserve_mw.ravel() == pytest.approx([reserve_mw, of_ellipsoid_mw], abs=5e-4)


def test_the_least_tolerance_that_is_named_allows_for_pv_that_may_vanish():
    """PV may give up to 0.2 (1 + zeta) MW, and the load is wrong by 0.02 zeta. PV takes all, half or none of that."""
    limits = {"W": [[1], [1]], "Theta": [[0], [-0.2]], "lower": [0, -np.inf], "upper": [1, 0.2]}
    problem = make_problem(**limits, D=[[-1]], B=[[0.02]], b=[1], period=[1], device=[1])
    with pytest.raises(EmptyRegionError) as caught:
        Solver().solve(problem)
    tolerance_mw = float(explain(problem, caught.value, True, None, 0).split("tolerance_mw to ")[1])
    assert tolerance_mw == pytest.approx(0.02, rel=0.03)
    assert Solver().solve(problem.with_tolerance(tolerance_mw)).region.e == pytest.approx([1])


def test_a_problem_file_keeps_its_tolerance_apart_from_the_devices(tmp_path):
    write_problem(one_device([0.2], 0.1).with_tolerance(0.04), tmp_path / "problem.mat")
    offer = Solver(solver="clarabel").solve(read_problem(tmp_path / "problem.mat").with_tolerance(0.01))
    assert offer.region.E.item() == pytest.approx(0.2 - (0.1 - 0.04 - 0.01))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"recourse_only": [0, 2]}, r"recourse_only\(2\) is 2: use 0 or 1"),
        ({"recourse_only": [1]}, "recourse_only has shape"),
        ({"recourse_only": [1, 0], "lower": [0, -1]}, r"recourse_only\(1\) is 1: give"),
        ({"recourse_only": [1, 0], "W": [[1, 0], [1, 1]]}, r"recourse_only\(1\) is 1: give"),
    ],
)
def test_controls_that_cannot_be_recourse_only_are_named(arrays, message):
    with pytest.raises(InputError, match=message):
        one_device([1, 1], 0.1, **arrays)
