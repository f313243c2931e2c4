"""Solving a network's matrix for many right-hand sides at once.

SuperLU walks its factors one tiny block at a time. A `Transfer` instead does Gaussian elimination in rounds, each of
states that are not neighbours, so that a round is one sparse product forwards and one backwards. A feeder is nearly a
tree, so a dozen rounds or so leave a small core.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

LEAST_PIVOT = 1e-3  # of the largest entry in its column
MAX_NEIGHBOURS = 12  # eliminating a state with so many would fill the matrix, so it waits
LEAST_ROUND_SHARE = 0.03  # a round must take this share of the remaining states to be worth its products
CORE_SIZE = 50  # so few states are left to SuperLU


def factorised(matrix: sparse.sparray, least_pivot: float = LEAST_PIVOT) -> SuperLU:
    """The LU factors, with pivots on the diagonal wherever it has `least_pivot` of its column's largest entry.

    Diagonal pivots halve the fill. Next to a switch of microohms, other pivots leave 1e-8 p.u. of noise.
    """
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=least_pivot,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )


class Transfer:
    """The operator outputs @ matrix^-1 @ inputs, which is applied as `transfer @ b`.

    A round eliminates states e whose block D of the matrix is diagonal, and leaves the Schur complement on the rest r:

        [D  B]   [I  0] [D     0   ] [I  U]
        [C  A] = [L  I] [0  A - L B] [0  I],    L = C D^-1,    U = D^-1 B.

    So a solve is x_r -= L x_e for each round in turn, a division by each D and a solve of the core, and then
    x_e -= U x_r for each round in reverse. States with no input and no output are eliminated first, and their factors
    are not kept (Kron reduction), so they cost next to nothing.
    """

    def __init__(self, matrix: sparse.sparray, inputs: sparse.csr_array, outputs: sparse.csr_array) -> None:
        n = matrix.shape[0]
        has_input = np.diff(inputs.indptr) > 0
        has_output = np.bincount(outputs.indices, minlength=n) > 0
        remainder = _Remainder(matrix)
        remainder.eliminate(allowed=~has_input & ~has_output)
        rounds = remainder.eliminate(allowed=np.ones(n, dtype=bool))

        # The working vector has the states of each round in turn, and last the core.
        groups = [*(each.states for each in rounds), remainder.states]
        order = np.concatenate(groups)
        place = np.zeros(n, dtype=int)
        place[order] = np.arange(len(order))
        bounds = np.cumsum([0, *map(len, groups)]).tolist()
        spans = [slice(start, stop) for start, stop in pairwise(bounds)]

        L = _assembled([each.lower for each in rounds], place, len(order))
        U = _assembled([each.upper for each in rounds], place, len(order))
        self._forward = [(span, L[span]) for span in spans[1:]]
        self._backward = [(span, U[span]) for span in reversed(spans[:-1])]
        inverse_pivots = [each.inverse_pivots for each in rounds]
        self._inverse_pivots = np.concatenate([*inverse_pivots, np.ones(len(remainder.states))])[:, None]
        self._core = spans[-1]
        self._core_lu = factorised(remainder.matrix)
        self._inputs = inputs[order].astype(complex)
        self._outputs = outputs[:, order].astype(complex)

    def __matmul__(self, b: np.ndarray) -> np.ndarray:
        x = self._inputs @ b
        for span, lower in self._forward:
            x[span] -= lower @ x
        x *= self._inverse_pivots
        x[self._core] = self._core_lu.solve(x[self._core])
        for span, upper in self._backward:
            x[span] -= upper @ x
        return self._outputs @ x


@dataclass(frozen=True)
class _Entries:
    """Entries of a factor, with rows and columns numbered as in the whole matrix."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True)
class _Round:
    """The states that one round eliminates, with its D^-1, L and U."""

    states: np.ndarray
    inverse_pivots: np.ndarray
    lower: _Entries
    upper: _Entries


class _Remainder:
    """The `states` that are not yet eliminated, and the Schur complement `matrix` on them."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.matrix = sparse.csr_array(matrix, dtype=complex)
        self.states = np.arange(matrix.shape[0])

    def eliminate(self, allowed: np.ndarray) -> list[_Round]:
        """Eliminate states that are `allowed` (n,), for as long as a round is worth its cost."""
        rounds = []
        while len(self.states) > CORE_SIZE:
            chosen = _independent_states(self.matrix, allowed[self.states])
            if chosen.sum() < LEAST_ROUND_SHARE * len(self.states) or chosen.all():
                break
            rounds.append(self._eliminate_round(chosen))
        return rounds

    def _eliminate_round(self, chosen: np.ndarray) -> _Round:
        eliminated = self.states[chosen]
        rest = self.states[~chosen]
        inverse_pivots = 1 / self.matrix.diagonal()[chosen]
        B = self.matrix[chosen][:, ~chosen]
        rows_of_rest = self.matrix[~chosen]
        L = sparse.coo_array(rows_of_rest[:, chosen] * inverse_pivots)
        U = sparse.coo_array(B * inverse_pivots[:, None])
        lower = _Entries(L.data, rest[L.row], eliminated[L.col])
        upper = _Entries(U.data, eliminated[U.row], rest[U.col])

        self.matrix = sparse.csr_array(rows_of_rest[:, ~chosen] - L @ B)
        self.states = rest
        return _Round(eliminated, inverse_pivots, lower, upper)


def _independent_states(matrix: sparse.csr_array, allowed: np.ndarray) -> np.ndarray:
    """A mask of `allowed` states with sound pivots, no two of them neighbours, chosen greedily by least degree."""
    magnitudes = abs(matrix)
    graph = sparse.csr_array(magnitudes + magnitudes.T)
    degree = np.diff(graph.indptr) - 1
    has_sound_pivot = magnitudes.diagonal() > LEAST_PIVOT * magnitudes.max(axis=0).toarray().ravel()
    available = allowed & has_sound_pivot & (degree < MAX_NEIGHBOURS)
    by_degree = np.flatnonzero(available)[np.argsort(degree[available], kind="stable")]

    chosen = np.zeros_like(available)
    for state in by_degree.tolist():
        if available[state]:
            chosen[state] = True
            neighbours = graph.indices[graph.indptr[state] : graph.indptr[state + 1]]
            available[neighbours] = False
    return chosen


def _assembled(parts: list[_Entries], place: np.ndarray, size: int) -> sparse.csr_array:
    """One matrix of all these entries, with each state moved to its `place`."""
    if not parts:
        return sparse.csr_array((size, size))
    values = np.concatenate([part.values for part in parts])
    rows = np.concatenate([part.rows for part in parts])
    columns = np.concatenate([part.columns for part in parts])
    return sparse.csr_array((values, (place[rows], place[columns])), shape=(size, size))
