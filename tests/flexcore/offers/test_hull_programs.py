"""The small conic programs over an offer's coordinates, against the same programs in cvxpy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from flexcore.offers.box import Box
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.hull import PROXIMAL_WEIGHT, Hull
from flexcore.offers.regions import CoordinateLimits
from tests.flexcore.references import solve_with_clarabel

T = 3
ANCHORS = 5
seeds = pytest.mark.parametrize("seed", range(3))


def random_hull(rng):
    root = rng.normal(0, 0.4, (T, T))
    e = rng.normal(size=T)
    return Hull(root @ root.T, e, e + rng.normal(size=(ANCHORS, T)))


def in_cvxpy(hull):
    """The coordinates, their trajectory, and the constraints on them."""
    z = cp.Variable(T + ANCHORS)
    xi = z[:T]
    weights = z[T:]
    p0 = hull.e + hull.E @ xi + (hull.anchors - hull.e).T @ weights
    return z, p0, [weights >= 0, cp.norm(xi) + cp.sum(weights) <= 1]


def assert_feasible(variable, value, constraints):
    variable.value = value
    assert max(np.max(constraint.violation()) for constraint in constraints) <= 1e-6


@seeds
def test_the_nearest_trajectory(seed):
    rng = np.random.default_rng(seed)
    hull = random_hull(rng)
    outside = hull.e + rng.normal(0, 5, T)
    z, p0, inside = in_cvxpy(hull)
    distance = cp.norm(p0 - outside)
    least = solve_with_clarabel(cp.Minimize(distance), inside)
    assert_feasible(z, hull.nearest(outside), inside)
    assert distance.value == pytest.approx(least, abs=1e-6)
    assert least > 0.1


@seeds
def test_the_cheapest_mix_for_a_dispatch(seed):
    rng = np.random.default_rng(seed)
    hull = random_hull(rng)
    some_mix = hull.sample(rng, 1, boundary=False)[0]
    dispatch = hull.trajectory(some_mix)
    cost = rng.normal(size=T + ANCHORS)
    z, p0, inside = in_cvxpy(hull)
    constraints = [*inside, p0 == dispatch]
    least = solve_with_clarabel(cp.Minimize(cost @ z), constraints)
    assert_feasible(z, hull.locate_cheapest(dispatch, cost), constraints)
    assert cost @ z.value == pytest.approx(least, abs=1e-4)
    assert least < cost @ some_mix - 0.01


@seeds
def test_retargeting_stays_near_what_was_bought_and_within_its_limits(seed):
    rng = np.random.default_rng(seed)
    hull = random_hull(rng)
    bought = hull.sample(rng, 1, boundary=False)[0]
    target = 1.2 * hull.anchors[0] - 0.2 * hull.e
    first_weight = np.eye(T + ANCHORS)[[T]]
    limits = CoordinateLimits(first_weight, first_weight @ bought + 0.05)
    z, p0, inside = in_cvxpy(hull)
    constraints = [*inside, limits.A @ z <= limits.most]
    objective = cp.norm(p0 - target) / np.abs(hull.G).max() + PROXIMAL_WEIGHT / 2 * cp.sum_squares(z - bought)
    least = solve_with_clarabel(cp.Minimize(objective), constraints)
    best = z.value

    found = hull.retarget(bought, target, bought, limits, tolerance_mw=1e-6)
    assert_feasible(z, found, constraints)
    assert objective.value == pytest.approx(least, abs=1e-6)
    assert found == pytest.approx(best, abs=1e-3)
    assert limits.A @ found == pytest.approx(limits.most, abs=1e-6)


@seeds
def test_the_cheapest_point_of_each_shape(seed):
    rng = np.random.default_rng(seed)
    hull = random_hull(rng)
    prices = rng.normal(30, 20, T)
    xi = cp.Variable(T)
    half_widths = np.diag(np.diag(hull.E))
    statements = {
        hull: in_cvxpy(hull),
        Ellipsoid(hull.E, hull.e): (xi, hull.E @ xi + hull.e, [cp.norm(xi) <= 1]),
        Box(half_widths, hull.e): (xi, half_widths @ xi + hull.e, [cp.abs(xi) <= 1]),
    }
    for region, (z, p0, inside) in statements.items():
        own_cost = rng.normal(0, 10, z.size)
        total = prices @ p0 + own_cost @ z
        least = solve_with_clarabel(cp.Minimize(total), inside)
        assert_feasible(z, replace(region.conic(), cost=own_cost).cheapest(prices), inside)
        assert total.value == pytest.approx(least, abs=1e-5)
