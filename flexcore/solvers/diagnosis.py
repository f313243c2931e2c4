"""Why a region is empty, and what would mend it."""

from collections.abc import Callable

import numpy as np

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.problems.problem import Problem
from flexcore.solvers.scaling import Scaled
from flexcore.solvers.schedules import Schedules
from flexcore.solvers.solve import is_small
from flexcore.solvers.splitting.driver import Splitting

NAMED = 6


def conflict(problem: Problem, error: EmptyRegionError) -> str:
    """The periods and limits that cannot all be kept."""
    if not error.rows:
        return str(error)
    rows = np.array(error.rows)
    periods = ", ".join(str(t) for t in np.unique(problem.constraint_period[rows]))
    names = list(dict.fromkeys(problem.describe(row) for row in rows[:200]))
    more = ", and more" if len(names) > NAMED else ""
    return f"{error}: in period {periods}, these limits conflict: {', '.join(names[:NAMED])}{more}"


def explain(
    problem: Problem, error: EmptyRegionError, causal: bool, delta: float | None, tolerance: float, spare: float = 0.0
) -> str:
    """The conflict, the largest delta that would do, and the smallest tolerance.

    `problem` does not yet include the `tolerance` device. Without a `delta`, errors are given as a share. The
    remedies go further by the share `spare`, for a problem that will still be tightened.
    """
    text = conflict(problem.with_tolerance(tolerance), error)
    remedies = []
    if not problem.certain and _feasible(problem.scale_errors(0).with_tolerance(tolerance), causal):
        share = _edge(lambda s: _feasible(problem.scale_errors(s).with_tolerance(tolerance), causal), 0.0, 1.0)
        largest = _round((1 - spare) * share * (delta or 1), np.floor)
        remedies.append(
            f"lower uncertainty.delta to {largest:g}"
            if delta
            else f"scale delta and all other errors (Theta and B) by {largest:g} or less"
        )
    enough = 1.01 * float(np.sqrt(problem.B.power(2).sum(axis=1)).max())
    if enough > tolerance and _feasible(problem.with_tolerance(enough), causal):
        least = _edge(lambda size: _feasible(problem.with_tolerance(size), causal), enough, tolerance)
        remedies.append(f"raise offer.tolerance_mw to {_round(least + spare * enough, np.ceil):g}")
    if not remedies:
        return f"{text}. No delta or tolerance_mw would do: the limits conflict even with no load error"
    return f"{text}. To get an offer, {', or '.join(remedies)}"


def _feasible(problem: Problem, causal: bool) -> bool:
    """True only if an offer is known to exist, so that every remedy works."""
    try:
        if problem.certain:
            Schedules(problem).cheapest(np.zeros(problem.T))
        elif is_small(problem):
            from flexcore.solvers.conic.program import Conic

            Conic(Scaled(problem, causal), Ellipsoid, "affine", "clarabel").interior()
        else:
            Splitting(Scaled(problem, causal), Ellipsoid, gap=0.5).solve(max_iterations=600)
    except (EmptyRegionError, SolverError):
        return False
    return True


def _edge(works: Callable[[float], bool], good: float, bad: float) -> float:
    for _ in range(14):
        if abs(good - bad) <= 0.01 * good:
            break
        middle = (good + bad) / 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return good


def _round(value: float, way: Callable[[float], float]) -> float:
    """To three digits, towards the side that works."""
    unit = 10.0 ** (np.floor(np.log10(value)) - 2) if value > 0 else 1.0
    return float(way(value / unit) * unit)
