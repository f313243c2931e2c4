"""The splitting solver's own parts: its projection, long horizons, and the warm start."""

from dataclasses import fields, replace

import numpy as np
import pytest

from flexcore.errors import EmptyRegionError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.solvers.scaling import Scaled
from flexcore.solvers.solve import Solver
from flexcore.solvers.splitting.driver import Splitting
from flexcore.solvers.splitting.iteration import soft_threshold
from flexcore.solvers.splitting.warm import WarmStart
from tests.flexcore.references import small_problem


def window(hour, **options):
    return small_problem(0, **{"T": 6, "counts": (6, 6, 2), "first_hour": hour, "band_pu": 0.035, **options})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("guess", [0.0, 0.05, 100.0])
def test_the_projection_is_exact_from_any_guess(guess, dtype):
    rng = np.random.default_rng(0)
    norms = rng.exponential(size=(98, 300)) ** 3 * np.geomspace(1e-4, 1, 300) * (rng.uniform(size=(98, 300)) < 0.7)
    norms[:, 0], radius = 0, 1.0 * (np.arange(300) % 10 > 0)
    partial = np.cumsum(-np.sort(-norms, axis=0), axis=0)
    by_sorting = np.maximum(((partial - radius) / np.arange(1, 99)[:, None]).max(axis=0), 0)
    found = soft_threshold(norms.astype(dtype), radius.astype(dtype), np.full(300, guess, dtype))
    assert found == pytest.approx(by_sorting, rel=1e-5, abs=1e-6)


def test_a_day_of_quarter_hours_converges():
    problem = small_problem(0, T=96, counts=(2, 3, 1), first_hour=0, step_hours=0.25, band_pu=0.05, delta=0.05)
    offer = Splitting(Scaled(problem, True), Ellipsoid, 0.005).solve(max_iterations=600)
    offer.certify(causal=True)
    assert offer.region.rank == 96


def test_a_clearly_empty_region_is_proven_without_the_conic_solver():
    with pytest.raises(EmptyRegionError):
        Splitting(Scaled(window(20, delta=0.5, band_pu=0.1), True), Ellipsoid, 0.005).solve(max_iterations=300)


def test_warm_windows_take_fewer_iterations_for_the_same_offers():
    solver, warm, cold = Solver(), 0, 0
    solver.solve(window(8))
    for hour in range(9, 17):
        solver.advance(1)
        carried, fresh = solver.solve(window(hour)), Solver().solve(window(hour))
        assert carried.solver == "splitting"
        assert -carried.gap <= carried.region.log_det - fresh.region.log_det <= fresh.gap
        warm, cold = warm + carried.iterations, cold + fresh.iterations
    assert warm < cold


def test_tightened_limits_restart_from_the_same_state():
    solver = Solver()
    first, again = solver.solve(window(12)), solver.solve(window(12, band_pu=0.0349))
    assert again.iterations <= first.iterations / 2


def test_advancing_moves_rows_and_columns_together():
    values = np.array([[1, 2, 3, 4, 5, 6, 7]], dtype=np.float32) * [[1], [10], [100]]  # three xi, three zeta, 1
    period = np.array([1, 2, 3])
    solver = Solver(warm=WarmStart(np.array([3, 1]), 0 * period, period, 1.0 * period, np.ones(3), values, -values))
    solver.advance(0)
    solver.advance(1)
    warm = solver.warm
    assert warm.period.tolist() == [1, 2, 3] and warm.price.tolist() == [2, 3, 3]
    assert warm.values[:2].tolist() == [[20, 30, 0, 50, 60, 0, 70], [200, 300, 0, 500, 600, 0, 700]]
    assert np.array_equal(warm.values[2], values[2]) and np.array_equal(warm.duals, -warm.values)


def test_results_are_identical_after_a_checkpoint(tmp_path):
    solver = Solver()
    solver.solve(window(10))
    np.savez(tmp_path / "warm.npz", **{field.name: getattr(solver.warm, field.name) for field in fields(WarmStart)})
    resumed = Solver(warm=WarmStart(**np.load(tmp_path / "warm.npz", allow_pickle=False)))
    for hour in (11, 12):
        solver.advance(1)
        resumed.advance(1)
        assert np.array_equal(solver.solve(window(hour)).policy.X, resumed.solve(window(hour)).policy.X)


@pytest.mark.parametrize(
    "change", [{"T": 5}, {"classes": 2}, {"delta": 0}, {"counts": (2, 9, 0)}, {"counts": (3, 0, 0), "delta": 0}]
)
@pytest.mark.parametrize("periods", [1, 6, -2])
def test_a_start_from_another_problem_changes_no_result(change, periods):
    solver, problem = Solver(), window(15, band_pu=0.05, **change)
    solver.solve(window(9))
    solver.advance(periods)
    carried, fresh = solver.solve(problem), Solver().solve(problem)
    assert -carried.gap <= carried.region.log_det - fresh.region.log_det <= fresh.gap


def test_a_ruined_start_gives_way_to_a_cold_one():
    solver = Solver()
    fresh = solver.solve(window(9))
    solver.warm = replace(solver.warm, duals=solver.warm.duals + 1e30)
    assert np.array_equal(solver.solve(window(9)).policy.X, fresh.policy.X)
