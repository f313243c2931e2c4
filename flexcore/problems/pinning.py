"""Fixing the policy of controls whose range an error can reduce to nothing, such as PV whose availability may vanish.

Such a control has the limits

    0 <= p <= forecast + width zeta,    with |width| about equal to the forecast.

At the worst error p must be zero, so an affine policy can only take a fixed share of what is available:

    p = share (forecast + width zeta).

These limits then have no slack, which the solvers need. So the share is chosen beforehand, and the control is pinned
to it: its constant part becomes an equality, and its response to the error moves into Theta and B.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from flexcore.problems.matrices import entries_per_row, first_entries, tidy
from flexcore.problems.problem import Problem

NEGLIGIBLE_RANGE = (
    0.02  # share of a control's range at the forecast, below which that at the worst error counts as none
)
SHARES = (1.0, 0.5, 0.0)  # of what is available, tried in turn until the limits can be kept


@dataclass(frozen=True, eq=False)
class Pinned:
    """The set-points of the original problem are those of `problem`, plus `L` (N, KT) zeta on these `controls`."""

    problem: Problem
    L: sp.csr_array
    controls: np.ndarray


@dataclass(frozen=True, eq=False)
class _Availability:
    """The `constraints` p[controls] <= forecast + width zeta[errors], one for each control that is to be pinned."""

    constraints: np.ndarray
    controls: np.ndarray
    errors: np.ndarray
    forecast: np.ndarray
    width: np.ndarray


def shares_to_try(problem: Problem) -> tuple[float, ...]:
    """All SHARES, or only the first if no control is pinned."""
    if len(_vanishing_availability(problem).controls):
        return SHARES
    return SHARES[:1]


def pin(problem: Problem, share: float = 1.0, given: np.ndarray | None = None) -> Pinned:
    """Pin every control whose range can vanish.

    Parameters
    ----------
    share : float
        The part that each takes of the most that its availability and its own upper bound allow.
    given : (N, KT) array, optional
        A recourse L. With it, each control takes the share that its entry of L implies.
    """
    available = _vanishing_availability(problem)
    controls = available.controls
    L_shape = (problem.N, problem.K * problem.T)
    if not len(controls):
        return Pinned(problem, sp.csr_array(L_shape), controls)

    _, upper_bound = problem.bounds
    most_available = available.forecast + np.abs(available.width)
    largest_shares = np.minimum(upper_bound[controls] / most_available, 1)
    if given is None:
        shares = share * largest_shares
    else:
        shares = np.clip(given[controls, available.errors] / available.width, 0, largest_shares)

    L = sp.csr_array((shares * available.width, (controls, available.errors)), shape=L_shape)
    gamma = np.zeros(problem.N)
    gamma[controls] = shares * available.forecast
    return Pinned(_substituted(problem, available, gamma, L), L, controls)


def _substituted(problem: Problem, available: _Availability, gamma: np.ndarray, L: sp.csr_array) -> Problem:
    """The problem in which the pinned controls are fixed at gamma (N,), and L zeta acts like any other error."""
    W = problem.W
    bounded_control, _ = first_entries(W, problem.bound_constraints)
    their_bounds = problem.bound_constraints[np.isin(bounded_control, available.controls)]
    lower = problem.lower.copy()
    upper = problem.upper.copy()
    lower[their_bounds] = upper[their_bounds] = W[their_bounds] @ gamma
    upper[available.constraints] = np.inf

    other_constraints = sp.diags_array(1.0 - np.isin(np.arange(W.shape[0]), their_bounds))
    Theta = tidy(problem.Theta + other_constraints @ W @ L)
    B = tidy(problem.B + problem.D @ L)
    L_by_period = L.toarray().reshape(problem.N, problem.T, problem.K)
    blocks = []
    for block in problem.blocks:
        through_pinned = block.W @ L_by_period[block.controls, block.period - 1]
        blocks.append(replace(block, Theta=block.Theta + through_pinned))
    return replace(problem, Theta=Theta, B=B, lower=lower, upper=upper, blocks=tuple(blocks))


def _vanishing_availability(problem: Problem) -> _Availability:
    """Find the limits of the module's docstring among the constraints with one control and one error."""
    constraints = np.flatnonzero((entries_per_row(problem.W) == 1) & (entries_per_row(problem.Theta) == 1))
    controls, coefficient = first_entries(problem.W, constraints)
    errors, theta = first_entries(problem.Theta, constraints)
    width = -theta
    forecast = problem.upper[constraints]
    lower_bound, upper_bound = problem.bounds

    is_upper_limit = (coefficient == 1) & np.isneginf(problem.lower[constraints])
    starts_at_zero = (lower_bound[controls] == 0) & (upper_bound[controls] > 0)
    never_negative = np.abs(width) <= (1 + 1e-12) * forecast
    can_vanish = np.abs(width) >= (1 - NEGLIGIBLE_RANGE) * forecast
    same_period = problem.zeta_period[errors] == problem.period[controls]
    only_such_limit = np.bincount(controls, minlength=1)[controls] == 1
    found = is_upper_limit & starts_at_zero & never_negative & can_vanish & same_period & only_such_limit
    return _Availability(constraints[found], controls[found], errors[found], forecast[found], width[found])
