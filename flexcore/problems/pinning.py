"""Controls that an error can leave no room at all, such as PV where the sun may vanish.

At that error such a control must be zero, so an affine policy can only give a share of what is available. Solvers
need room on every row, so the share is chosen beforehand, and the control leaves the problem.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from flexcore.problems.matrices import tidy
from flexcore.problems.problem import Problem

NO_ROOM = 0.02  # share of its room at the forecast, below which the room at the worst error is as good as none
SHARES = (1.0, 0.5, 0.0)  # of what is available, tried in turn until the limits can be kept


@dataclass(frozen=True, eq=False)
class Pinned:
    """The set-points of the original problem are those of `problem`, plus `L` zeta on these `controls`."""

    problem: Problem
    L: sp.csr_array
    controls: np.ndarray


def shares_to_try(problem: Problem) -> tuple[float, ...]:
    return SHARES if len(_tight(problem)[0]) else SHARES[:1]


def pin(problem: Problem, share: float = 1.0, given: np.ndarray | None = None) -> Pinned:
    """At this share, or at the one with which each control answers its error in a `given` L."""
    rows, controls, columns, width = _tight(problem)
    shape, centre = (problem.N, problem.K * problem.T), problem.upper[rows]
    if not len(rows):
        return Pinned(problem, sp.csr_array(shape), controls)
    most = np.minimum(problem.bounds[1][controls] / (centre + np.abs(width)), 1)
    shares = share * most if given is None else np.clip(given[controls, columns] / width, 0, most)
    L, gamma = sp.csr_array((shares * width, (controls, columns)), shape=shape), np.zeros(problem.N)
    gamma[controls] = shares * centre

    W, lower, upper = problem.W, problem.lower.copy(), problem.upper.copy()
    own = problem.bound_constraints[np.isin(W.indices[W.indptr[problem.bound_constraints]], controls)]
    lower[own] = upper[own] = W[own] @ gamma
    upper[rows] = np.inf
    others = sp.diags_array(1.0 - np.isin(np.arange(W.shape[0]), own))
    by_period = L.toarray().reshape(problem.N, problem.T, problem.K)
    blocks = tuple(
        replace(block, Theta=block.Theta + block.W @ by_period[block.controls, block.period - 1])
        for block in problem.blocks
    )
    Theta, B = tidy(problem.Theta + others @ W @ L), tidy(problem.B + problem.D @ L)
    return Pinned(replace(problem, Theta=Theta, B=B, lower=lower, upper=upper, blocks=blocks), L, controls)


def _tight(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows p <= centre + width zeta of such controls, and for each its control, its error and its width."""
    W, Theta = problem.W, problem.Theta
    rows = np.flatnonzero((np.diff(W.indptr) == 1) & (np.diff(Theta.indptr) == 1))
    controls, columns, width = (
        W.indices[W.indptr[rows]],
        Theta.indices[Theta.indptr[rows]],
        -Theta.data[Theta.indptr[rows]],
    )
    (low, high), centre = problem.bounds, problem.upper[rows]
    tight = (
        (W.data[W.indptr[rows]] == 1) & np.isneginf(problem.lower[rows]) & (low[controls] == 0) & (high[controls] > 0)
    )
    tight &= (np.abs(width) <= (1 + 1e-12) * centre) & (np.abs(width) >= (1 - NO_ROOM) * centre)
    tight &= (problem.zeta_period[columns] == problem.period[controls]) & (
        np.bincount(controls, minlength=1)[controls] == 1
    )
    return rows[tight], controls[tight], columns[tight], width[tight]
