"""The reference values. `python -m benchmarks.agreement` checks those that are too slow for here."""

import pytest

from benchmarks.agreement import OPTIONS, expected_values, outside_verdict
from flexcore.errors import EmptyRegionError
from flexcore.solvers.solve import Solver

SMALL = ("small", "small_certain", "small_sunset")


def assert_accepted(shared, name, offer, causal):
    verdict = outside_verdict(shared / "problems" / f"{name}.mat", offer)
    assert verdict["feasible"]
    assert verdict["causal"] == offer.causal
    assert verdict["causal"] or not causal
    assert verdict["rank"] == offer.region.rank == expected_values()[name].get("rank", offer.problem.T)
    assert verdict["log_det"] == pytest.approx(offer.region.log_det, abs=1e-9)
    assert abs(offer.region.E - offer.region.E.T).max() < 1e-12


@pytest.mark.parametrize(
    ("name", "key"),
    [
        *((name, key) for name in SMALL for key in ("causal", "anticipative")),
        ("small_flat", "causal"),
        ("ieee123_t4", "causal"),
    ],
)
def test_conic_solver_meets_the_affine_values(shared, load, name, key):
    offer = Solver(solver="clarabel", **OPTIONS[key]).solve(load(name))
    assert offer.solver == "clarabel"
    assert offer.region.log_det == pytest.approx(expected_values()[name][key], abs=1e-3)
    assert_accepted(shared, name, offer, key == "causal")


def test_conic_solver_meets_the_quadratic_value(load):
    offer = Solver(**OPTIONS["quadratic"]).solve(load("small_certain"))
    assert offer.region.log_det == pytest.approx(expected_values()["small_certain"]["quadratic"], abs=1e-3)


@pytest.mark.parametrize("name", ["small_certain", "ieee123_t4_certain"])
def test_exact_box_meets_its_volume(load, name):
    offer = Solver(shape="box").solve(load(name))
    assert offer.policy.name == "corners"
    assert offer.region.volume == pytest.approx(expected_values()[name]["box_volume"], rel=1e-3)


@pytest.mark.parametrize(
    "name", [*SMALL, "small_flat", "ieee123_t4", "ieee123_t4_certain", "ieee123_t8", "ieee123_t24"]
)
def test_splitting_solver_is_within_the_gap_that_it_proves(shared, load, name):
    offer, values = Solver().solve(load(name)), expected_values()[name]
    short = values.get("causal", values.get("causal_at_least")) - offer.region.log_det
    assert offer.solver == "splitting"
    assert short - 1e-5 <= offer.gap <= 0.005 * offer.problem.T
    assert short >= -1e-5 or "causal" not in values
    assert_accepted(shared, name, offer, causal=True)


def test_splitting_solver_uses_later_errors_only_when_anticipative(shared, load):
    offer = Solver(causal=False).solve(load("small_sunset"))
    assert offer.solver == "splitting" and not offer.causal
    assert -1e-5 <= expected_values()["small_sunset"]["anticipative"] - offer.region.log_det <= offer.gap + 1e-5
    assert_accepted(shared, "small_sunset", offer, causal=False)


def test_a_smaller_gap_can_be_asked_for(load):
    offer = Solver(gap=1e-4).solve(load("small"))
    assert offer.solver == "splitting"
    assert offer.region.log_det == pytest.approx(expected_values()["small"]["causal"], abs=3e-4)


def test_scs_gives_a_certified_offer(shared, load):
    offer = Solver(solver="scs").solve(load("small"))
    assert offer.region.log_det == pytest.approx(expected_values()["small"]["causal"], abs=1e-3)
    assert_accepted(shared, "small", offer, causal=True)


@pytest.mark.parametrize("options", [{}, {"solver": "clarabel"}, {"shape": "box"}, {"causal": False}])
def test_the_empty_problem_has_no_offer(load, options):
    with pytest.raises(EmptyRegionError):
        Solver(**options).solve(load("small_empty"))
