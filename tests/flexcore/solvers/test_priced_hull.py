"""What a hull costs on one window, between the best that any schedule does and the ellipsoid inside it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flexcore import EmptyRegionError, InputError, Solver
from flexcore.offers.terms import passed_on
from flexcore.problems.costs import Costs
from flexcore.solvers.robust_schedule import RobustScheduleProblem, price_level
from tests.flexcore.references import small_problem

PRICES = st.lists(st.integers(-20, 90), min_size=3, max_size=3).filter(any).map(lambda each: np.array(each, float))


def least(hull, prices):
    """Of its ellipsoid, and of the whole hull: a linear cost is least at an anchor or on the ellipsoid."""
    region, bought = hull.region, hull.terms.reserve_price * hull.terms.reserve_mw.sum(axis=1)
    ellipsoid = prices @ region.e - np.linalg.norm(region.E @ prices) + bought[-1]
    return ellipsoid, min(ellipsoid, *(region.anchors @ prices + bought[:-1]))


@settings(max_examples=12)
@given(seed=st.integers(0, 2), expected=PRICES, prices=PRICES, reserve_price=st.sampled_from([0, 5, 20, 200]))
def test_central_control_costs_no_more_than_the_hull_and_that_no_more_than_its_ellipsoid(
    seed, expected, prices, reserve_price
):
    problem = small_problem(seed, classes=1 + seed % 2, first_hour=9 + 3 * seed, delta=0.1)
    best = RobustScheduleProblem(problem, Costs.none(problem.N, reserve_price), price_level(prices)).best(prices)
    central = prices @ best.region.e + reserve_price * passed_on(problem, best.policy.L).sum()
    alone = Solver().solve(problem).region
    rounding = 1e-3 * np.abs(prices).max() * np.abs(alone.E).max()
    for told in (expected, prices):
        ellipsoid, hull = least(Solver("hull").solve(problem, told, reserve_price, anchors=3), prices)
        assert ellipsoid == pytest.approx(prices @ alone.e - np.linalg.norm(alone.E @ prices))
        assert central - rounding <= hull <= ellipsoid
    assert hull <= central + rounding  # it was told the true prices


def test_a_priced_hull_exists_where_no_ellipsoid_does_and_buys_less_reserve_as_that_gets_dearer():
    problem, prices = small_problem(0, counts=(0, 1, 0), delta=0.9), [30, 10, 50]
    with pytest.raises(EmptyRegionError):
        Solver().solve(problem)
    hulls = [Solver("hull").solve(problem, prices, price, anchors=1) for price in (0, 20, 2000)]
    bought = [hull.terms.reserve_mw[0].sum() for hull in hulls]
    assert bought[0] >= bought[1] >= bought[2] > 0 and bought[2] < 0.99 * bought[0]
    for hull, zeta in zip(hulls, np.ones((3, 3, problem.K)) / np.sqrt(problem.K), strict=True):
        p = hull.disaggregate(p0 := hull.region.anchors[0], zeta)
        missed = problem.D @ p + problem.B @ zeta.ravel() + problem.b - p0
        assert (np.abs(missed) <= hull.terms.reserve_mw[0] + 1e-9).all()


@pytest.mark.parametrize("prices", [None, [1, 2], [1, 2, np.nan], ["a", "b", "c"]])
def test_a_hull_needs_a_price_for_each_period(prices):
    with pytest.raises(InputError, match="each of the 3 periods"):
        Solver("hull").solve(small_problem(0), prices)
