"""Solving a network's matrix for many right-hand sides at once.

SuperLU walks its factors one tiny block at a time. A `Transfer` eliminates in rounds, each of states that do not touch
each other, which is one sparse product forwards and one backwards. A feeder is nearly a tree, so a dozen rounds or so
leave a small core.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

LEAST_PIVOT = 1e-3  # of the largest entry in its column
MOST_LINKS = 12  # a state with more neighbours would fill the matrix, and waits
LEAST_SHARE = 0.03  # of the states left, that a round must take to be worth its products
CORE = 50  # so few states are left to SuperLU

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # values, rows and columns


def factorised(matrix: sparse.sparray, least_pivot: float = LEAST_PIVOT) -> SuperLU:
    """Pivots on the diagonal halve the fill. Next to a switch of microohms, others leave 1e-8 p.u. of noise."""
    options = {"SymmetricMode": True}
    return splu(
        sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=least_pivot, relax=1, panel_size=1, options=options
    )


class Transfer:
    """`transfer @ b` is outputs @ solve(matrix, inputs @ b). States that neither touches cost next to nothing."""

    def __init__(self, matrix: sparse.sparray, inputs: sparse.csr_array, outputs: sparse.csr_array) -> None:
        left, states = sparse.csr_array(matrix, dtype=complex), np.arange(matrix.shape[0])
        unused = (np.diff(inputs.indptr) == 0) & (np.bincount(outputs.indices, minlength=len(states)) == 0)
        order, per_pivots, lower, upper = [], [], list[Entries](), list[Entries]()
        for for_good in (True, False):
            while len(states) > CORE:
                now = _apart(left, unused[states] | (not for_good))
                if now.sum() < LEAST_SHARE * len(states) or now.all():
                    break
                per_pivot, out, rest = 1 / left.diagonal()[now], left[now][:, ~now], left[~now]
                down, up = sparse.coo_array(rest[:, now] * per_pivot), sparse.coo_array(out * per_pivot[:, None])
                if not for_good:
                    order.append(states[now])
                    per_pivots.append(per_pivot)
                    lower.append((down.data, states[~now][down.row], states[now][down.col]))
                    upper.append((up.data, states[now][up.row], states[~now][up.col]))
                left, states = sparse.csr_array(rest[:, ~now] - down @ out), states[~now]
        kept, place = np.concatenate([*order, states]), np.zeros(matrix.shape[0], dtype=int)
        place[kept] = np.arange(len(kept))
        spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, order), len(states)]).tolist())]
        L, U = (_gathered(parts, place, len(kept)) for parts in (lower, upper))
        self._forward = [(span, L[span]) for span in spans[1:]]
        self._backward = [(span, U[span]) for span in spans[-2::-1]]
        self._per_pivot = np.concatenate([*per_pivots, np.ones(len(states))])[:, None]
        self._core, self._core_lu = spans[-1], factorised(left)
        self._inputs, self._outputs = inputs[kept].astype(complex), outputs[:, kept].astype(complex)

    def __matmul__(self, b: np.ndarray) -> np.ndarray:
        x = self._inputs @ b
        for span, earlier in self._forward:
            x[span] -= earlier @ x
        x *= self._per_pivot
        x[self._core] = self._core_lu.solve(x[self._core])
        for span, later in self._backward:
            x[span] -= later @ x
        return self._outputs @ x


def _apart(matrix: sparse.csr_array, allowed: np.ndarray) -> np.ndarray:
    """Of the `allowed` states with a sound pivot, those of fewest neighbours, such that no two are neighbours."""
    size = abs(matrix)
    links = sparse.csr_array(size + size.T)
    degree = np.diff(links.indptr) - 1
    free = allowed & (size.diagonal() > LEAST_PIVOT * size.max(axis=0).toarray().ravel()) & (degree < MOST_LINKS)
    chosen = np.zeros_like(free)
    for state in np.flatnonzero(free)[np.argsort(degree[free], kind="stable")].tolist():
        if free[state]:
            chosen[state], free[links.indices[links.indptr[state] : links.indptr[state + 1]]] = True, False
    return chosen


def _gathered(parts: list[Entries], place: np.ndarray, size: int) -> sparse.csr_array:
    if not parts:
        return sparse.csr_array((size, size))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (place[rows], place[columns])), shape=(size, size))
