"""What must hold on any problem, tried on seeded random ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.agreement import compare
from benchmarks.synthetic import hard_problem
from flexcore.errors import SolverError, TdflexError
from flexcore.solvers.solve import Solver
from tests.flexcore.references import deliverable, delivered, on_spheres, small_problem, violation

OFFERS = {
    "ellipsoid": {},
    "conic ellipsoid": {"solver": "clarabel"},
    "anticipative": {"causal": False},
    "box": {"shape": "box"},
    "conic box": {"shape": "box", "solver": "clarabel"},
    "exact box": {"shape": "box"},
    "quadratic": {"policy": "quadratic"},
    "certain quadratic": {"policy": "quadratic"},
    "hull": {"shape": "hull"},
}


@cache
def offer_of(name, seed):
    delta = 0 if name in ("exact box", "certain quadratic") else 0.1
    problem = small_problem(seed, classes=1 + seed % 2, first_hour=9 + 3 * seed, delta=delta)
    terms = {"prices": [3, -1, 2.0], "anchors": 5}
    return Solver(**OFFERS[name]).solve(problem, **(terms if "hull" in name else {}))


def exact(problem, **options):
    return Solver(solver="clarabel", **options).solve(problem).region


@pytest.mark.parametrize("seed", range(3))
def test_richer_policies_offer_no_less(seed):
    problem = small_problem(seed, counts=(1, 2, 0), classes=1 + seed % 2, first_hour=14.5 + seed, delta=0.15)
    sizes = [
        [exact(problem, policy=policy, causal=causal).log_det for causal in (True, False)]
        for policy in ("affine", "quadratic")
    ]
    assert np.diff(sizes, axis=0).min() >= -1e-5
    assert np.diff(sizes, axis=1).min() >= -1e-5


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_box_is_no_smaller_than_the_affine_one(seed):
    problem = small_problem(seed, delta=0)
    corners, affine = Solver(shape="box").solve(problem), Solver(shape="box", solver="splitting").solve(problem)
    assert (corners.policy.name, affine.policy.name) == ("corners", "affine")
    assert corners.region.volume >= affine.region.volume * (1 - 1e-6)


@pytest.mark.parametrize("shape", ["ellipsoid", "box"])
@pytest.mark.parametrize("seed", range(3))
def test_volume_falls_as_delta_rises(seed, shape):
    volumes = [exact(small_problem(seed, delta=delta), shape=shape).volume for delta in (0, 0.05, 0.1, 0.2)]
    assert (np.diff(volumes) < 0).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", OFFERS)
def test_boundary_points_can_be_delivered(name, seed):
    offer, rng = offer_of(name, seed), np.random.default_rng(seed)
    problem = offer.problem
    for p0 in offer.region.trajectory(offer.region.sample(rng, 12, boundary=True)):
        zeta = on_spheres(rng, problem.T, problem.K)
        assert deliverable(problem, p0, zeta)
        p = offer.disaggregate(p0, zeta)
        assert violation(problem, p, zeta) <= 1e-8
        assert delivered(problem, p, zeta) == pytest.approx(p0, abs=1e-6)


@pytest.mark.parametrize("name", OFFERS)
def test_the_certificate_bounds_every_sample_and_is_reached_at_the_worst(name):
    offer, rng = offer_of(name, 1), np.random.default_rng(0)
    problem, policy, (low, high) = offer.problem, offer.policy, offer.ranges
    rows = np.arange(len(low))
    z, zeta = policy.worst_case(policy.coefficients(problem, rows), problem, offer.region)
    z = np.vstack([z, offer.region.sample(rng, 500, boundary=True), offer.region.sample(rng, 500, boundary=False)])
    zeta = np.vstack([zeta, on_spheres(rng, 1000, problem.T, problem.K).reshape(1000, -1)])
    W, Theta = problem.take(rows)
    values = W @ policy.setpoints(z, zeta).T + Theta @ zeta.T
    assert (values <= high[:, None] + 1e-10).all() and (values >= low[:, None] - 1e-10).all()
    if policy.name != "quadratic":  # whose certificate is only a bound
        assert values.diagonal() == pytest.approx(high, abs=1e-10)


@pytest.mark.parametrize("name", [name for name in OFFERS if name != "anticipative"])
def test_setpoints_do_not_depend_on_later_errors(name):
    offer, rng = offer_of(name, 2), np.random.default_rng(0)
    zeta = on_spheres(rng, 3, offer.problem.K)
    p0 = offer.region.trajectory(offer.region.sample(rng, 1, boundary=False)[0])
    for t in (1, 2):
        turned = np.where(np.arange(3)[:, None] < t, zeta, -zeta)
        assert not (offer.disaggregate(p0, zeta) - offer.disaggregate(p0, turned))[offer.problem.period <= t].any()


@pytest.mark.parametrize("name", OFFERS)
def test_an_offer_inflated_by_half_fails_the_certificate(name):
    offer = offer_of(name, 0)
    offer.certify()
    region = replace(offer.region, E=1.5 * offer.region.E)
    with pytest.raises(SolverError, match="misses the substation's power"):
        replace(offer, region=region).certify()
    P = offer.policy.P.copy()
    P[:, :3] *= 1.5
    with pytest.raises(SolverError, match="breaks"):
        replace(offer, region=region, policy=replace(offer.policy, P=P)).certify()


def test_the_certificate_refuses_larger_errors_later_errors_and_nan():
    offer = offer_of("ellipsoid", 0)
    with pytest.raises(SolverError, match="misses"):
        replace(offer, problem=offer.problem.scale_errors(1.01)).certify()
    with pytest.raises(SolverError):
        replace(offer, policy=replace(offer.policy, gamma=offer.policy.gamma * np.nan)).certify()
    with pytest.raises(SolverError, match="still to come"):
        offer_of("anticipative", 2).certify(causal=True)


@pytest.mark.parametrize("name", OFFERS)
def test_a_dispatch_outside_the_offer_is_an_error(name):
    offer = offer_of(name, 0)
    edge = offer.region.trajectory(offer.region.sample(np.random.default_rng(0), 1, boundary=True)[0])
    with pytest.raises(TdflexError, match="outside the offer"):
        offer.disaggregate(edge + 1e-3 * (edge - offer.region.e))
    for p0 in (edge[:2], edge * np.nan):
        with pytest.raises(TdflexError, match="3 finite values"):
            offer.disaggregate(p0)
    for zeta in (np.full((3, 1), 1.001), np.zeros(2), np.full((3, 1), np.nan)):
        with pytest.raises(TdflexError, match="unit ball"):
            offer.disaggregate(edge, zeta)


@pytest.mark.parametrize("seed", [*range(20), 73])
def test_the_solvers_agree_on_hard_problems(seed):
    assert compare(hard_problem(seed)[1]).fault == ""


@pytest.mark.parametrize("options", [{"shape": "box"}, {"causal": False}])
@pytest.mark.parametrize("seed", [0, 3, 4, 5, 8, 9])
def test_the_solvers_agree_on_boxes_and_anticipative_offers(seed, options):
    result = compare(hard_problem(seed)[1], **options)
    assert (result.fault, result.fell_back) == ("", False)


def test_the_exact_box_of_a_flat_region():
    problem = hard_problem(32)[1]  # on which Clarabel's default settings break down
    corners, affine = (Solver(shape="box", solver=solver).solve(problem).region for solver in ("auto", "splitting"))
    assert corners.rank == affine.rank == problem.T - 1
    assert corners.log_det >= affine.log_det - 1e-5
