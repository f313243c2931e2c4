"""Why a region is empty, and what would give an offer."""

from collections.abc import Callable

import numpy as np

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.problems.pinning import pin, shares_to_try
from flexcore.problems.problem import Problem
from flexcore.solvers.scaling import ScaledProblem
from flexcore.solvers.schedules import Schedules
from flexcore.solvers.solve import is_small
from flexcore.solvers.splitting.driver import SplittingSolver

MAX_NAMED = 6  # limits in a message
MAX_DESCRIBED = 200  # constraints among which those names are looked for
MAX_BISECTIONS = 14
PRECISION = 0.01  # of a remedy, as a share of it
ANY_GAP = 0.5  # any offer shows that one exists, so the splitting solver need not come near the largest
MAX_ITERATIONS = 600


def conflict(problem: Problem, error: EmptyRegionError) -> str:
    """The error's message, with the periods and the limits that cannot all be kept."""
    if not error.rows:
        return str(error)
    constraints = np.array(error.rows)
    periods = ", ".join(str(t) for t in np.unique(problem.constraint_period[constraints]))
    names = list(dict.fromkeys(problem.describe(constraint) for constraint in constraints[:MAX_DESCRIBED]))
    more = ", and more" if len(names) > MAX_NAMED else ""
    return f"{error}: in period {periods}, these limits conflict: {', '.join(names[:MAX_NAMED])}{more}"


def explain(
    problem: Problem, error: EmptyRegionError, causal: bool, delta: float | None, tolerance: float, spare: float = 0.0
) -> str:
    """A message with the `conflict`, and the largest delta and the smallest tolerance that would give an offer.

    Parameters
    ----------
    problem : Problem
        Without the tolerance.
    error : EmptyRegionError
        What the problem raised with it.
    causal : bool
        Whether the policy must be causal.
    delta : float or None
        The size of the problem's errors. Without it, the remedy is a factor on them.
    tolerance : float
        In MW.
    spare : float
        The share by which the remedies go further, for a problem whose limits will still be tightened.
    """
    text = conflict(problem.with_tolerance(tolerance), error)
    remedies = []
    factor = _largest_error_factor(problem, causal, tolerance)
    if factor is not None:
        largest = _three_digits((1 - spare) * factor * (delta or 1), np.floor)
        if delta:
            remedies.append(f"lower uncertainty.delta to {largest:g}")
        else:
            remedies.append(f"scale delta and all other errors (Theta and B) by {largest:g} or less")
    least_mw = _least_tolerance_mw(problem, causal, tolerance, spare)
    if least_mw is not None:
        remedies.append(f"raise offer.tolerance_mw to {_three_digits(least_mw, np.ceil):g}")
    if not remedies:
        return f"{text}. No delta or tolerance_mw would do: the limits conflict even with no load error"
    return f"{text}. To get an offer, {', or '.join(remedies)}"


def _largest_error_factor(problem: Problem, causal: bool, tolerance_mw: float) -> float | None:
    """The largest factor on the errors that leaves an offer; None if not even zero does."""

    def works(factor: float) -> bool:
        return _has_offer(problem.scale_errors(factor).with_tolerance(tolerance_mw), causal)

    if problem.certain or not works(0):
        return None
    return _bisect(works, good=0.0, bad=1.0)


def _least_tolerance_mw(problem: Problem, causal: bool, tolerance_mw: float, spare: float) -> float | None:
    """The least tolerance that gives an offer; None if not even one that covers the substation's whole error does."""

    def works(size_mw: float) -> bool:
        return _has_offer(problem.with_tolerance(size_mw), causal)

    largest_error_mw = max(float(np.sqrt(each.B.power(2).sum(axis=1)).max()) for each in _pinned_problems(problem))
    enough_mw = (1 + PRECISION) * largest_error_mw
    if enough_mw <= tolerance_mw or not works(enough_mw):
        return None
    return _bisect(works, good=enough_mw, bad=tolerance_mw) + spare * enough_mw


def _pinned_problems(problem: Problem) -> list[Problem]:
    """The problems that `Solver` tries, one for each share of an availability that may vanish."""
    return [pin(problem, share).problem for share in shares_to_try(problem)]


def _has_offer(problem: Problem, causal: bool) -> bool:
    """True only if an offer is known to exist, so that every remedy works."""
    return any(_has_offer_as_pinned(each, causal) for each in _pinned_problems(problem))


def _has_offer_as_pinned(problem: Problem, causal: bool) -> bool:
    try:
        if problem.certain:
            Schedules(problem).cheapest(np.zeros(problem.T))
            return True
        scaled = ScaledProblem(problem, causal)
        only_tolerance_moves = scaled.flexible.any() and not scaled.without_tolerance(scaled.D).nnz
        if is_small(problem) or only_tolerance_moves:  # the splitting solver needs an offer with some extent
            from flexcore.solvers.conic.program import ConicSolver  # importing cvxpy takes longer than most solves

            ConicSolver(scaled, Ellipsoid, "affine", "clarabel").interior()
        else:
            SplittingSolver(scaled, Ellipsoid, ANY_GAP).solve(max_iterations=MAX_ITERATIONS)
    except (EmptyRegionError, SolverError):
        return False
    return True


def _bisect(works: Callable[[float], bool], good: float, bad: float) -> float:
    """A value that works and is close to one that does not, between a `good` and a `bad` one."""
    for _ in range(MAX_BISECTIONS):
        if abs(good - bad) <= PRECISION * good:
            break
        middle = (good + bad) / 2
        if works(middle):
            good = middle
        else:
            bad = middle
    return good


def _three_digits(value: float, to_whole: Callable[[float], float]) -> float:
    """Round to three significant digits, in the direction of `to_whole`, which is floor or ceil."""
    last_digit = 1.0
    if value > 0:
        last_digit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return float(to_whole(value / last_digit) * last_digit)
