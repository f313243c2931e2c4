from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.synthetic import arrays_of
from flexcore.devices.base import Forecast
from flexcore.devices.fleet_constraints import FleetConstraints, NetworkPeriod
from flexcore.devices.hvac import HVAC
from flexcore.devices.pv import PV
from flexcore.devices.storage import Storage
from flexcore.errors import EmptyRegionError
from flexcore.matfiles import make_problem
from flexcore.solvers.schedules import EXCESS_WEIGHT, VIOLATION_WEIGHT, Schedules, exact_outline, least_harm
from flexcore.solvers.solve import Solver
from tests.flexcore.references import deliverable, least_cost, small_problem


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_cheapest_schedule_is_that_of_a_plain_linear_program(seed, robust):
    rng, problem = np.random.default_rng(seed), small_problem(seed, band_pu=0.03)
    L = Solver().solve(problem).policy.L if robust else None
    schedules = Schedules(problem, L)
    for _ in range(4):
        prices = rng.normal(size=problem.T)
        best, cost = schedules.cheapest(prices), problem.D.T @ prices
        best.certify(causal=True)
        assert cost @ best.policy.gamma == pytest.approx(least_cost(problem, cost, L), abs=1e-5)


def test_there_is_no_schedule_when_the_network_cannot_be_kept():
    with pytest.raises(EmptyRegionError):
        Schedules(small_problem(0, band_pu=0.001)).cheapest(np.ones(3))


@pytest.mark.parametrize("pair", [(0, 1), (2, 1)])
def test_the_true_outline_reaches_as_far_as_the_region_in_every_direction(pair):
    problem = small_problem(1, band_pu=0.03)
    corners = exact_outline(problem, *pair)
    for angle in np.linspace(0, 2 * np.pi, 24):
        prices = np.zeros(3)
        prices[list(pair)] = np.cos(angle), np.sin(angle)
        wanted = least_cost(problem, problem.D.T @ prices) + prices @ problem.b
        assert (corners @ prices[list(pair)]).min() == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize(
    ("lower", "upper", "area"), [([0, 0, -1], [1, 1, 1.5], 0.875), ([0, 0, 1], [1, 1, 1], 0), ([1, 1, 0], [1, 1, 3], 0)]
)
def test_outlines_of_a_cut_square_a_segment_and_a_point(lower, upper, area):
    arrays = {"W": [[1, 0], [0, 1], [1, 1]], "D": np.eye(2), "b": [3, 5], "period": [1, 2], "device": [1, 2]}
    problem = make_problem(lower=lower, upper=upper, **arrays)
    x, y = (corners := exact_outline(problem, 0, 1)).T
    assert (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 == pytest.approx(area, abs=1e-9)
    assert all(deliverable(problem, corner, np.zeros(2)) for corner in corners)


def network_harm(problem, p):
    """The worst violation in each period, over all load errors."""
    a, own = arrays_of(problem), problem.W.shape[0]
    half_range, value = np.linalg.norm(a["Theta"], axis=1), a["W"] @ p
    excess = np.maximum(value + half_range - a["upper"], a["lower"] - value + half_range)
    assert excess[:own].max() <= 1e-8
    return np.maximum(excess[own:].reshape(problem.T, -1).max(axis=1), 0)


def test_least_harm_leaves_a_harmless_schedule_alone():
    problem = small_problem(0, band_pu=0.2)
    wanted = Solver().solve(problem).policy.gamma
    assert least_harm(problem, wanted) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_least_harm_breaks_the_network_no_more_than_it_must(seed):
    problem = small_problem(seed, band_pu=0.01, first_hour=17, delta=0.3)
    a, own, T = arrays_of(problem), problem.W.shape[0], problem.T
    harm = np.vstack([np.zeros((own, T)), np.repeat(np.eye(T), 5, axis=0)])
    half_range = np.linalg.norm(a["Theta"], axis=1)
    A, h = (
        np.block([[a["W"], -harm], [-a["W"], -harm]]),
        np.concatenate([a["upper"] - half_range, -a["lower"] - half_range]),
    )
    least = linprog(
        np.append(np.zeros(problem.N), np.ones(T)), A, h, bounds=[(None, None)] * problem.N + [(0, None)] * T
    )
    assert least.fun > 1e-3
    assert network_harm(problem, least_harm(problem, np.zeros(problem.N))).sum() == pytest.approx(least.fun, abs=1e-6)


def test_least_harm_moves_devices_that_have_no_choice():
    devices = [
        Storage(name="drained", bus="1", p_max_kw=10, energy_kwh=100, soc_end_min=0.9),
        HVAC(name="overheated", bus="1", p_max_kw=5),
        PV(name="dark", bus="1", p_max_kw=5),
    ]
    fleet = FleetConstraints.of(devices, np.array([0.01, 40.0, 0.0]), Forecast(1.0, np.zeros(2), np.full(2, 40.0)))
    network = NetworkPeriod(np.ones((1, 3)), np.zeros((1, 1)), -np.ones(1), np.ones(1), np.ones(3), np.zeros(1), 0.0)
    problem = fleet.problem([network, replace(network, b=1.0)], ["bus"])
    assert least_harm(problem, np.full(6, 0.001)) == pytest.approx([-0.01, -0.01, 0.005, 0.005, 0, 0])


def test_least_harm_does_not_ease_one_constraint_at_the_cost_of_another():
    fleet = FleetConstraints.of(
        [PV(name="pv", bus="1", p_max_kw=1000)], np.zeros(1), Forecast(1.0, np.ones(1), np.zeros(1))
    )
    # Curtailing eases the first constraint a little, which is the worst, and breaks the second below 0.8 MW.
    W, upper, zero = np.array([[0.01], [-1.0]]), np.array([-1, -0.8]), np.zeros(1)
    network = NetworkPeriod(W, np.zeros((2, 1)), np.full(2, -np.inf), upper, -np.ones(1), zero, 0.0)
    problem = fleet.problem([network], ["far", "near"])
    assert least_harm(problem, np.ones(1)) == pytest.approx([0])
    assert least_harm(problem, np.ones(1), np.array([0, 1.01, 0])) == pytest.approx([0.8])


@pytest.mark.parametrize("seed", range(3))
def test_least_harm_is_the_optimum_of_its_linear_program(seed):
    problem = small_problem(seed, band_pu=0.01, first_hour=17, delta=0.3)
    a = arrays_of(problem)
    of_devices = problem.W.shape[0]
    rng = np.random.default_rng(seed)
    wanted = rng.uniform(*problem.bounds)
    tolerated = rng.uniform(0, 0.02, len(a["upper"]))

    p = cp.Variable(problem.N)
    half_range = np.linalg.norm(a["Theta"], axis=1)
    excess = cp.maximum(a["W"] @ p + half_range - a["upper"], a["lower"] - a["W"] @ p + half_range)

    def sum_of_each_periods_worst(by_constraint):
        by_period = cp.reshape(by_constraint[of_devices:], (problem.T, -1), order="C")
        return cp.sum(cp.pos(cp.max(by_period, axis=1)))

    beyond_tolerated = sum_of_each_periods_worst(excess - tolerated)
    violation = sum_of_each_periods_worst(excess)
    distance = problem.T * cp.norm1(p - wanted) / np.ptp(problem.bounds, axis=0).sum()
    objective = EXCESS_WEIGHT * beyond_tolerated + VIOLATION_WEIGHT * violation + distance
    with np.errstate(invalid="ignore"):  # cvxpy multiplies infinite bounds by zero
        cp.Problem(cp.Minimize(objective), [excess[:of_devices] <= 0]).solve(solver="SCIPY")
    terms = [beyond_tolerated, violation, distance]
    at_optimum = [term.value for term in terms]

    p.value = least_harm(problem, wanted, tolerated)
    assert min(at_optimum) > 1e-3
    assert [term.value for term in terms] == pytest.approx(at_optimum, abs=1e-6)
