"""Problems that a researcher might bring, with solutions known in closed form or from an equivalent problem."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from benchmarks.synthetic import arrays_of, disguised, with_rows
from flexcore.errors import EmptyRegionError, InputError, TdflexError
from flexcore.matfiles import make_problem
from flexcore.solvers.solve import Solver
from tests.flexcore.references import changed, small_problem

inf = np.inf
both_solvers = pytest.mark.parametrize("solver", ["auto", "clarabel"])


def plane(W, lower, upper, **more):
    """Two periods, whose substation powers are the two controls."""
    arrays = {"D": np.eye(2), "b": [0, 0], "period": [1, 2], "device": [1, 1], **more}
    return make_problem(W=W, lower=lower, upper=upper, **arrays)


def assert_log_det(offer, wanted):
    assert -1e-5 <= wanted - offer.region.log_det <= (offer.gap or 0) + 1e-5


@both_solvers
def test_a_triangle_of_one_sided_rows_gets_its_steiner_ellipse(solver):
    triangle = plane([[1, 0], [0, 1], [1, 1]], [0, 0, -inf], [inf, inf, 1])
    region = Solver(solver=solver).solve(triangle).region
    assert region.volume == pytest.approx(math.pi / (6 * math.sqrt(3)), rel=1e-5)
    assert region.e == pytest.approx([1 / 3, 1 / 3], abs=1e-3)
    assert Solver(solver=solver, shape="box").solve(triangle).region.volume == pytest.approx(0.25, rel=1e-5)


@pytest.mark.parametrize("policy", ["affine", "quadratic"])
def test_controls_with_no_bounds_of_their_own(policy):
    diamond = plane([[1, 1], [1, -1]], [-1, -1], [1, 1])
    assert Solver(policy=policy).solve(diamond).region.volume == pytest.approx(math.pi / 2, rel=1e-5)


@both_solvers
def test_a_control_may_act_on_another_periods_power(solver):
    offer = Solver(solver=solver).solve(plane(np.eye(2), [-1, -1], [1, 1], D=[[2, 0], [1, 3]]))
    assert_log_det(offer, math.log(6))


@both_solvers
@pytest.mark.parametrize("classes", [1, 2, 5])
def test_load_errors_of_any_number_of_classes_take_their_norm_from_each_axis(solver, classes):
    errors = np.random.default_rng(classes).uniform(0, 0.3, (2, classes))
    B = np.zeros((2, 2 * classes))
    B[0, :classes], B[1, classes:] = errors
    offer = Solver(solver=solver).solve(plane(np.eye(2), [-1, 0], [1, 4], B=B))
    assert_log_det(offer, np.log([1, 2] - np.linalg.norm(errors, axis=1)).sum())


@both_solvers
@pytest.mark.parametrize(
    "rows", [([[1, 1]], [0.5], [0.5]), ([[1, 1], [-2, -2]], [-inf, -inf], [0.5, -1])], ids=["equality", "two rows"]
)
def test_an_equality_leaves_a_segment(solver, rows):
    offer = Solver(solver=solver).solve(with_rows(plane(np.eye(2), [-1, -1], [1, 1]), *map(np.array, rows)))
    assert offer.region.rank == 1
    assert_log_det(offer, math.log(0.75 * math.sqrt(2)))
    assert offer.disaggregate(np.array([0.5, 0.0])) == pytest.approx([0.5, 0], abs=1e-7)
    with pytest.raises(TdflexError, match="outside the offer"):
        offer.disaggregate(np.array([0.25, 0.251]))


@both_solvers
def test_an_equality_between_devices_keeps_the_full_rank(solver):
    W = np.vstack([np.eye(3), [1, -2, 0]])
    arrays = {"D": [[1, 1, 0], [0, 0, 1]], "period": [1, 1, 2], "device": [1, 2, 1]}
    offer = Solver(solver=solver).solve(plane(W, [-1, -1, -1, 0], [1, 1, 1, 0], **arrays))
    assert_log_det(offer, math.log(1.5))


@both_solvers
@pytest.mark.parametrize("options", [{}, {"shape": "box"}, {"policy": "quadratic"}])
def test_a_region_of_one_point(solver, options):
    for problem in (plane(np.eye(2), [1, 2], [1, 2]), plane([[1, 0], [0, 1], [1, 1]], [0, 0, 3], [1, 2, inf])):
        offer = Solver(solver=solver, **options).solve(problem)
        assert (offer.region.rank, offer.region.volume) == (0, 0)
        assert offer.disaggregate(np.array([1.0, 2.0])) == pytest.approx([1, 2], abs=1e-7)


@both_solvers
def test_fixed_controls_must_still_keep_the_other_rows(solver):
    with pytest.raises(EmptyRegionError):
        Solver(solver=solver).solve(plane([[1, 0], [0, 1], [1, 1]], [1, 2, 0], [1, 2, 2.9], device=[1, 2]))


@both_solvers
@pytest.mark.parametrize(
    "rows",
    [
        ([[1, 0]], [2], [3]),
        ([[1, 1]], [2.5], [inf]),
        ([[0, 0]], [1], [2]),
        ([[1, 1], [1, 1]], [0.5, -inf], [inf, 0.4]),
        ([[1, 1], [1, 1]], [0.5, 0.4], [0.5, 0.4]),
    ],
)
def test_limits_that_conflict_are_an_empty_region(solver, rows):
    with pytest.raises(EmptyRegionError) as caught:
        Solver(solver=solver).solve(with_rows(plane(np.eye(2), [-1, -1], [1, 1]), *map(np.array, rows)))
    assert 2 in caught.value.rows


@pytest.mark.parametrize(
    ("W", "lower", "upper", "words"),
    [
        (np.eye(2), [0, 0], [1, inf], "rise without limit in period 2"),
        ([[0, 1]], [0], [1], "fall without limit in period 1"),
        ([[1, -1]], [-1], [1], "fall without limit in period 1"),
        (np.zeros((0, 2)), [], [], "fall without limit in period 1"),
    ],
)
def test_an_unbounded_problem_says_where(W, lower, upper, words):
    with pytest.raises(InputError, match=words):
        Solver().solve(plane(W, lower, upper))


@both_solvers
@pytest.mark.parametrize("seed", range(2))
def test_order_sign_units_and_sidedness_change_nothing(solver, seed):
    rng, problem = np.random.default_rng(seed), small_problem(seed, first_hour=15)
    wanted, a = Solver(solver="clarabel").solve(problem).region.log_det, arrays_of(problem)
    doubled = {key: np.vstack([a[key], -a[key]]) for key in ("W", "Theta")}
    upper = np.concatenate([a["upper"], -a["lower"]])
    one_sided = changed(problem, **doubled, lower=np.full(len(upper), -inf), upper=upper)
    labels = [changed(problem, device=device) for device in (np.zeros(problem.N), -np.arange(problem.N))]
    for same in (disguised(problem, rng, 3), disguised(one_sided, rng, 0), *labels):
        offer = Solver(solver=solver).solve(same)
        assert offer.solver == solver.replace("auto", "splitting")
        assert_log_det(offer, wanted)


@both_solvers
def test_network_rows_may_be_a_linear_operator(solver):
    problem = small_problem(0, band_pu=0.03)
    lazy = replace(problem, blocks=tuple(replace(block, W=aslinearoperator(block.W)) for block in problem.blocks))
    rows = np.random.default_rng(0).permutation(len(problem.lower))
    dense = np.zeros((len(rows), problem.N))
    dense[: problem.W.shape[0]] = problem.W.toarray()
    for start, block in zip(problem.block_starts, problem.blocks, strict=False):
        dense[start : start + len(block.W), block.controls] = block.W
    assert lazy.take(rows)[0].toarray() == pytest.approx(dense[rows])
    offer = Solver(solver=solver).solve(lazy)
    assert_log_det(offer, Solver(solver="clarabel").solve(changed(problem)).region.log_det)
    assert offer.excess[problem.W.shape[0] :].max() > -1e-3  # the network binds


def test_a_problem_too_large_for_the_quadratic_policy_is_refused(load):
    with pytest.raises(InputError, match=r"too large for the quadratic policy: it has [\d,]+ .* limits are 9,000"):
        Solver(policy="quadratic").solve(load("ieee123_t8"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shape": "ball"}, "ellipsoid, box"),
        ({"solver": "gurobi"}, "splitting"),
        ({"shape": "box", "policy": "quadratic"}, "ellipsoid only"),
        ({"gap": 0}, "gap is 0"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        Solver(**options)
