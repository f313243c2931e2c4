"""Constraint generation: which of the constraints that a solution violates to enforce next.

The choice is a heuristic. Neighbouring nodes have nearly the same constraint, so enforcing the worst of them usually
settles the others. It affects only the time taken, as the solvers go on until no constraint is violated.
"""

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.problems.uncertainty import unit
from flexcore.solvers.scaling import ScaledProblem

SHORTLIST_PER_PERIOD = 40  # at most, spread geometrically from the worst violation to the least
ADDED_PER_PERIOD = 10  # at most
PARALLEL = 0.99  # the cosine above which two constraints count as the same
LEAST_RANGE = 1e4  # in units of rounding, so that a margin also covers constraints that the policy holds still


def violated_constraints(scaled: ScaledProblem, offer: Offer, margin: float = 0.0) -> np.ndarray:
    """The positions in the problem of a few constraints of each period that `offer` violates and `scaled` lacks.

    With a `margin`, a constraint also counts if it comes within that share of its range of a limit.
    """
    candidates = _worst_first(scaled, offer, margin)
    if not len(candidates):
        return candidates

    periods = scaled.problem.constraint_period[candidates]
    shortlists = [_shortlist(candidates[periods == period]) for period in np.unique(periods)]
    W, _ = scaled.problem.take(np.concatenate(shortlists))
    A = scaled.on_free_controls(W)
    chosen = []
    start = 0
    for shortlist in shortlists:
        stop = start + len(shortlist)
        chosen.append(shortlist[_dissimilar(A[start:stop].toarray())])
        start = stop
    return np.concatenate(chosen)


def _worst_first(scaled: ScaledProblem, offer: Offer, margin: float) -> np.ndarray:
    """The violated constraints that are not yet considered, in falling order of their excess for their range."""
    lowest, highest = offer.ranges
    value_range = highest - lowest
    if margin:
        excess = offer.excess + margin * (value_range + LEAST_RANGE * offer.rounding)
    else:
        excess = offer.excess - offer.rounding
    violated = np.flatnonzero((excess > 0) & ~scaled.considered)
    relative_excess = excess[violated] / (value_range[violated] + excess[violated])
    return violated[np.argsort(-relative_excess, kind="stable")]


def _shortlist(worst_first: np.ndarray) -> np.ndarray:
    ranks = np.unique(np.geomspace(1, len(worst_first), SHORTLIST_PER_PERIOD).astype(int))
    return worst_first[ranks - 1]


def _dissimilar(A: np.ndarray) -> list[int]:
    """The first row of A, and each later one that is parallel to none picked before it."""
    directions = unit(A[:, A.any(axis=0)])
    parallel = np.abs(directions @ directions.T) > PARALLEL
    picked = [0]
    for row in range(1, len(A)):
        if len(picked) < ADDED_PER_PERIOD and not parallel[row, picked].any():
            picked.append(row)
    return picked
