"""The splitting solver's own parts: its proximal steps, its optimum, long horizons, and the warm start."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from flexcore.errors import EmptyRegionError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.solvers.scaling import ScaledProblem
from flexcore.solvers.solve import Solver
from flexcore.solvers.splitting.driver import SplittingSolver
from flexcore.solvers.splitting.proximal import DiagonalVolume, TriangularVolume, soft_threshold
from flexcore.solvers.splitting.warm import WarmStart
from tests.flexcore.references import one_sided, small_problem, solve_with_clarabel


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


@pytest.mark.parametrize(("volume", "pattern"), [(TriangularVolume(), np.tri(4)), (DiagonalVolume(), np.eye(4))])
def test_the_proximal_step_of_log_det(volume, pattern):
    rng = np.random.default_rng(0)
    root_inverse = np.tril(rng.normal(size=(4, 4)), -1) + np.diag(rng.uniform(0.5, 2, 4))
    F = rng.normal(size=(4, 4))
    E = cp.multiply(pattern, cp.Variable((4, 4)))
    step = root_inverse @ (E - F)
    solve_with_clarabel(cp.Minimize(cp.sum_squares(step) / 2 - cp.sum(cp.log(cp.diag(E)))), [])
    assert volume.proximal_step(root_inverse, -root_inverse @ F) == pytest.approx(step.value, abs=1e-3)


@pytest.mark.parametrize(("shape", "dual_norm", "form"), [("ellipsoid", 2, np.ones((3, 3))), ("box", 1, np.eye(3))])
@pytest.mark.parametrize("seed", range(2))
def test_the_optimum_lies_between_the_offer_and_its_proven_bound(seed, shape, dual_norm, form):
    problem = small_problem(seed, band_pu=0.025, classes=2)
    W, Theta, h = one_sided(problem)
    N, T, K = problem.N, problem.T, problem.K
    E = cp.Variable((T, T), symmetric=True)
    P = cp.Variable((N, T))
    L = cp.multiply(problem.period[:, None] >= problem.zeta_period, cp.Variable((N, K * T)))
    gamma = cp.Variable(N)
    by_zeta = W @ L + Theta
    half_range = cp.norm(W @ P, dual_norm, axis=1)
    for t in range(T):
        half_range += cp.norm(by_zeta[:, K * t : K * (t + 1)], axis=1)
    constraints = [
        W @ gamma + half_range <= h,
        problem.D @ P == E,
        problem.D @ L + problem.B.toarray() == 0,
        cp.multiply(1 - form, E) == 0,
    ]
    largest = solve_with_clarabel(cp.Maximize(cp.log_det(E)), constraints)

    offer = Solver(shape, solver="splitting", gap=1e-3).solve(problem)
    assert offer.solver == "splitting"
    assert -1e-5 <= largest - offer.region.log_det <= offer.gap + 1e-5
    assert offer.gap <= 1e-3 * T
    assert offer.excess[problem.W.shape[0] :].max() > -1e-3  # the network binds


def test_a_day_of_quarter_hours_converges():
    problem = small_problem(0, T=96, counts=(2, 3, 1), first_hour=0, step_hours=0.25, band_pu=0.05, delta=0.05)
    offer = SplittingSolver(ScaledProblem(problem, True), Ellipsoid, 0.005).solve(max_iterations=600)
    offer.certify(causal=True)
    assert offer.region.rank == 96


def test_a_clearly_empty_region_is_proven_without_the_conic_solver():
    with pytest.raises(EmptyRegionError):
        SplittingSolver(ScaledProblem(window(20, delta=0.5, band_pu=0.1), True), Ellipsoid, 0.005).solve(
            max_iterations=300
        )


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


def test_advancing_moves_periods_and_columns_together():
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
    np.savez(tmp_path / "warm.npz", **solver.warm.state_dict())
    saved = dict(np.load(tmp_path / "warm.npz", allow_pickle=False))
    assert list(saved) == ["size", "limit", "period", "price", "boost", "values", "duals"]
    resumed = Solver(warm=WarmStart.from_state_dict(saved))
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
