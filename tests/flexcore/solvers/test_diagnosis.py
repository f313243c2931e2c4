"""An empty region's explanation: its remedies must work, and be nearly the least that do."""

import re

import numpy as np
import pytest

from benchmarks.synthetic import with_rows
from flexcore.errors import EmptyRegionError
from flexcore.solvers.diagnosis import explain
from flexcore.solvers.solve import Solver, is_small
from tests.flexcore.references import small_problem


def explanation(problem, delta, tolerance=0.0):
    with pytest.raises(EmptyRegionError) as caught:
        Solver().solve(problem.with_tolerance(tolerance))
    return explain(problem, caught.value, True, delta, tolerance)


def number_after(words, text):
    return float(re.search(rf"{words} ([\d.e-]+)", text)[1])


def assert_edge(works, fails):
    Solver().solve(works)
    with pytest.raises(EmptyRegionError):
        Solver().solve(fails)


def test_remedies_for_the_reference_problem(load):
    problem = load("small_empty")
    text = explanation(problem, None)
    share, tolerance = number_after(r"B\) by", text), number_after("tolerance_mw to", text)
    assert re.search(r"in period \d.*row \d+", text)
    assert_edge(problem.scale_errors(share), problem.scale_errors(1.03 * share))
    assert_edge(problem.with_tolerance(tolerance), problem.with_tolerance(0.97 * tolerance))


@pytest.mark.parametrize(("T", "counts", "given"), [(3, (2, 2, 1), 0.0), (3, (2, 2, 1), 0.02), (8, (6, 6, 2), 0.0)])
def test_remedies_for_a_feeder_at_night(T, counts, given):
    def feeder(delta):
        return small_problem(0, T=T, counts=counts, first_hour=20, delta=delta, band_pu=0.12)

    assert is_small(feeder(0.9)) == (T == 3)
    text = explanation(feeder(0.9), 0.9, given)
    delta, tolerance = number_after("delta to", text), number_after("tolerance_mw to", text)
    assert re.search(r"d\d+'s (energy|power)", text)
    assert_edge(feeder(delta).with_tolerance(given), feeder(1.05 * delta).with_tolerance(given))
    assert_edge(feeder(0.9).with_tolerance(tolerance), feeder(0.9).with_tolerance(0.95 * tolerance))


@pytest.mark.parametrize("count", [2, 200])
def test_pv_alone_at_night_can_meet_no_error(count):
    problem = small_problem(0, counts=(count, 0, 0), first_hour=21, band_pu=0.1)
    text = explanation(problem, 0.1)
    assert "no device can move in period 1, 2, 3" in text
    assert number_after("delta to", text) == 0
    assert number_after("tolerance_mw to", text) == pytest.approx(
        np.linalg.norm(problem.B.toarray(), axis=1).max(), 0.03
    )


def test_no_remedy_is_promised_when_the_limits_conflict_without_errors():
    problem = small_problem(0)
    first = problem.D.toarray()[[0, 0]]
    text = explanation(with_rows(problem, first, np.array([0.05, -np.inf]), np.array([np.inf, 0.0])), 0.1)
    assert "in period 1, " in text and "even with no load error" in text
