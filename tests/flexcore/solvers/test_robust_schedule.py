"""The robust schedule's conic program, against the same program in cvxpy: dense, unscaled, with every constraint."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.synthetic import arrays_of
from flexcore.matfiles import make_problem
from flexcore.offers.terms import passed_on
from flexcore.problems.costs import Costs
from flexcore.solvers.recourse import LEAST_RESERVE_COST, RECOURSE_COST
from flexcore.solvers.robust_schedule import RobustScheduleProblem, price_level
from flexcore.solvers.solve import Solver
from tests.flexcore.references import one_sided, small_problem, solve_with_clarabel

PRICES = np.array([20.0, -15.0, 60.0])
ASSUMED_MW = np.array([0.5, 0.7, 0.2])
LOAD_AXES = 2
PV_DEVICES = 2


def feeder(seed, uncertain_pv=False):
    """Its last constraints are the voltages, and then, with a third axis of error, the PV availabilities."""
    a = arrays_of(small_problem(seed, band_pu=0.03, classes=LOAD_AXES))
    if uncertain_pv:
        T = len(a["b"])
        for name in ("Theta", "B"):
            by_period = a[name].reshape(-1, T, LOAD_AXES)
            a[name] = np.pad(by_period, ((0, 0), (0, 0), (0, 1))).reshape(len(by_period), -1)
        pv = np.flatnonzero(np.isin(a["device"], np.unique(a["device"])[:PV_DEVICES]))
        forecast_mw = 0.8 * make_problem(**a).bounds[1][pv]
        theta = np.zeros((len(pv), T, LOAD_AXES + 1))
        theta[np.arange(len(pv)), a["period"][pv] - 1, -1] = -0.2 * forecast_mw
        a["W"] = np.vstack([a["W"], np.eye(len(a["period"]))[pv]])
        a["Theta"] = np.vstack([a["Theta"], theta.reshape(len(pv), -1)])
        a["lower"] = np.append(a["lower"], np.full(len(pv), -np.inf))
        a["upper"] = np.append(a["upper"], forecast_mw)
    return make_problem(**a)


def random_costs(problem, seed, reserve_price):
    """Each control has a linear cost, and a penalty above the middle of its range."""
    rng = np.random.default_rng(seed)
    N = problem.N
    middle = np.mean(problem.bounds, axis=0)
    return Costs(rng.normal(0, 3, N), sp.eye_array(N, format="csr"), -middle, rng.uniform(0, 8, N), reserve_price)


def schedule_cost(problem, costs, gamma, slope):
    p0 = problem.D @ gamma + problem.b
    energy = PRICES @ p0 + slope / 2 * cp.sum_squares(p0 - ASSUMED_MW)
    return energy + costs.linear @ gamma + costs.price @ cp.pos(costs.M @ gamma + costs.offset)


def recourse_cost(problem, costs, reserve_mw, magnitudes):
    level = price_level(PRICES)
    reserve = (costs.reserve_price + LEAST_RESERVE_COST * level) * cp.sum(reserve_mw)
    return reserve + RECOURSE_COST * level * abs(problem.D).sum(axis=0) @ magnitudes


def minimum(cost, constraints):
    return solve_with_clarabel(cp.Minimize(cost), constraints)


def least_cost_with_free_recourse(problem, costs, slope):
    a = arrays_of(problem)
    W = a["W"]
    D = a["D"]
    N, T, K = problem.N, problem.T, problem.K
    theta = a["Theta"].reshape(len(W), T, K).sum(axis=1)  # no constraint has errors of two periods
    B = a["B"].reshape(T, T, K).sum(axis=1)

    # Each control opposes its period's load error at the substation, and responds freely to that of PV.
    gamma = cp.Variable(N)
    gain = cp.Variable((N, 1), nonneg=True)
    along = B[:, :LOAD_AXES] / np.linalg.norm(B[:, :LOAD_AXES], axis=1, keepdims=True)
    response = cp.multiply(gain, -np.sign(D.sum(axis=0))[:, None] * along[problem.period - 1])
    if K > LOAD_AXES:
        response = cp.hstack([response, cp.Variable((N, 1))])
    magnitudes = cp.norm(response, axis=1)

    has_errors = theta.any(axis=1)
    exact = cp.norm(W @ response + theta, axis=1)
    half_range = cp.multiply(has_errors, exact) + cp.multiply(~has_errors, np.abs(W) @ magnitudes)
    has_upper = np.isfinite(a["upper"])
    has_lower = np.isfinite(a["lower"])
    limits = [
        (W @ gamma + half_range)[has_upper] <= a["upper"][has_upper],
        (W @ gamma - half_range)[has_lower] >= a["lower"][has_lower],
    ]
    reserve_mw = cp.norm(D @ response + B, axis=1)
    return minimum(
        schedule_cost(problem, costs, gamma, slope) + recourse_cost(problem, costs, reserve_mw, magnitudes), limits
    )


def cost_of(offer, costs, slope):
    problem = offer.problem
    L = offer.policy.L
    recourse = recourse_cost(problem, costs, passed_on(problem, L), np.linalg.norm(L, axis=1))
    return (schedule_cost(problem, costs, offer.policy.gamma, slope) + recourse).value


def assert_a_voltage_binds(offer):
    problem = offer.problem
    couples_devices = np.diff(problem.W.indptr) > 1
    has_errors = np.diff(problem.Theta.indptr) > 0
    assert offer.excess[couples_devices & has_errors].max() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("slope", [0.0, 80.0])
@pytest.mark.parametrize("seed", range(2))
def test_with_a_given_recourse(seed, slope):
    problem = feeder(seed)
    costs = random_costs(problem, seed, reserve_price=None)
    L = Solver().solve(problem).policy.L
    best = RobustScheduleProblem(problem, costs, price_level(PRICES), L).best(PRICES, slope, ASSUMED_MW)

    W, Theta, h = one_sided(problem)
    half_range = np.linalg.norm((W @ L + Theta).reshape(len(h), problem.T, problem.K), axis=2).sum(axis=1)
    gamma = cp.Variable(problem.N)
    least = minimum(schedule_cost(problem, costs, gamma, slope), [W @ gamma + half_range <= h])
    assert schedule_cost(problem, costs, best.policy.gamma, slope).value == pytest.approx(least, abs=1e-4)
    assert np.array_equal(best.policy.L, L)
    assert_a_voltage_binds(best)


@pytest.mark.parametrize(("slope", "reserve_price"), [(0.0, 4.0), (0.0, 50.0), (80.0, 15.0)])
@pytest.mark.parametrize("uncertain_pv", [False, True], ids=["one direction", "two directions"])
@pytest.mark.parametrize("seed", range(2))
def test_with_a_free_recourse(seed, uncertain_pv, slope, reserve_price):
    problem = feeder(seed, uncertain_pv)
    costs = random_costs(problem, seed, reserve_price)
    best = RobustScheduleProblem(problem, costs, price_level(PRICES)).best(PRICES, slope, ASSUMED_MW)

    assert cost_of(best, costs, slope) == pytest.approx(least_cost_with_free_recourse(problem, costs, slope), abs=3e-4)
    assert best.holds and best.causal
    assert_a_voltage_binds(best)
    response_by_axis = np.abs(best.policy.L).reshape(-1, problem.K).max(axis=0)
    assert response_by_axis[-1] > 1e-3


def test_a_spare_share_widens_the_half_ranges():
    problem = make_problem(W=[[1]], lower=[-1], upper=[1], D=[[1]], B=[[0.4]], b=[0], period=[1], device=[1])
    schedules = RobustScheduleProblem(problem, Costs.none(1, reserve_price=100.0), level=1.0, spare=0.1)
    best = schedules.best(np.ones(1))
    assert best.policy.L.item() == pytest.approx(-0.4, abs=1e-5)
    assert best.policy.gamma.item() == pytest.approx(-1 + 1.1 * 0.4, abs=1e-5)


def test_evenness_shares_the_recourse_in_proportion_to_size():
    size_mw = np.array([1.0, 3.0])
    problem = make_problem(
        W=np.eye(2), lower=-size_mw, upper=size_mw, D=[[1, 1]], B=[[0.4]], b=[0], period=[1, 1], device=[1, 2]
    )
    schedules = RobustScheduleProblem(problem, Costs.none(2, reserve_price=100.0), level=1.0)
    best = schedules.best(np.zeros(1), evenness=0.1)
    assert best.policy.L.ravel() == pytest.approx([-0.1, -0.3], abs=1e-4)
