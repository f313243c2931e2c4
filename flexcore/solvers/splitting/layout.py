"""The splitting solver's linear algebra: one small matrix for each device, and a low-rank term for the network."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexcore.errors import SolverError
from flexcore.solvers.scaling import Constraints, Scaled

MAX_PADDED = 5e7
DENSE_SHARE = 0.1  # of its entries, from which a matrix is multiplied faster as a dense one
ALIKE = 2  # units are padded to a common size where the largest is at most this many times as large


class BlockDiagonal:
    """A diagonal part followed by stacks of equal dense blocks (count, m, n), so that one product serves each stack."""

    def __init__(self, diagonal: np.ndarray, stacks: Sequence[np.ndarray], dtype: type[np.floating]) -> None:
        self.diagonal: np.ndarray = diagonal.astype(dtype)[:, None]
        self.stacks = [np.ascontiguousarray(blocks, dtype=dtype) for blocks in stacks]
        self.height = len(diagonal) + sum(len(blocks) * blocks.shape[1] for blocks in stacks)

    def times(self, X: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        row = column = len(self.diagonal)
        if out is None:
            out = np.empty((self.height, X.shape[1]), dtype=self.diagonal.dtype)
        np.multiply(self.diagonal, X[:row], out=out[:row])
        for blocks in self.stacks:
            (count, m, n), width = blocks.shape, X.shape[1]
            below = out[row : row + count * m].reshape(count, m, width)
            product = np.multiply if n == 1 else np.matmul  # matmul is slow on thousands of tiny blocks
            product(blocks, X[column : column + count * n].reshape(count, n, width), out=below)
            row, column = row + count * m, column + count * n
        return out


class Layout:
    """Slots for controls and rows: first the controls that have only bounds, then each unit of controls that share
    rows, in stacks that are padded to a common size (a unit's bounds, then its other rows), then the rows that couple
    devices.
    """

    def __init__(self, scaled: Scaled, periods: np.ndarray) -> None:
        local, unit = scaled.local, _units(scaled)
        row_unit, entries = unit[local.A.indices[local.A.indptr[:-1]]], local.A.tocoo()
        alone = ~np.isin(unit, row_unit)
        self.plain = self.controls = self.own_rows = int(alone.sum())
        self.control_slot, bound_slot = np.empty((2, len(unit)), dtype=int)
        self.control_slot[alone] = bound_slot[alone] = np.arange(self.plain)
        local_slot, sizes, self.stacks = np.empty(len(local), dtype=int), np.bincount(unit), list[np.ndarray]()
        left = np.unique(row_unit)
        while len(left):
            largest = ALIKE * sizes[left] >= sizes[left].max()
            members, left = left[largest], left[~largest]
            controls, rows = np.isin(unit, members), np.isin(row_unit, members)
            of_control, of_row = np.searchsorted(members, unit[controls]), np.searchsorted(members, row_unit[rows])
            within, row_within = _rank_in_group(of_control), _rank_in_group(of_row)
            count, n, m = len(members), within.max() + 1, row_within.max() + 1
            if count * n * (n + m) > MAX_PADDED:
                raise SolverError("its devices are too unequal in size")
            self.control_slot[controls] = self.controls + of_control * n + within
            bound_slot[controls] = self.own_rows + of_control * (n + m) + within
            local_slot[rows] = self.own_rows + of_row * (n + m) + n + row_within
            blocks, mine = np.zeros((count, n + m, n)), rows[entries.row]
            blocks[:, :n] = np.eye(n)
            where = (
                local_slot[entries.row[mine]] - self.own_rows,
                (self.control_slot[entries.col[mine]] - self.controls) % n,
            )
            blocks.reshape(-1, n)[where] = entries.data[mine]
            self.stacks.append(blocks)
            self.controls, self.own_rows = self.controls + count * n, self.own_rows + count * (n + m)
        self.row_slot = np.concatenate([bound_slot, local_slot])
        self.rows: Constraints = scaled.bounds + local
        self.D = self._in_slots(scaled.D[np.flatnonzero(periods)])
        self.coupling = sp.csr_array((0, self.controls))

    @property
    def size(self) -> int:
        return self.own_rows + int(self.coupling.shape[0])

    def couple(self, rows: Constraints) -> None:
        self.row_slot = np.append(self.row_slot, self.size + np.arange(len(rows)))
        self.rows += rows
        self.coupling = sp.vstack([self.coupling, self._in_slots(rows.A)], format="csr")

    def by_slot(self, values: np.ndarray, padding: float) -> np.ndarray:
        """Values for `rows`, each moved to its slot."""
        placed = np.full((self.size, *values.shape[1:]), padding, dtype=values.dtype)
        placed[self.row_slot] = values
        return placed

    def by_unit(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """Views (units, rows, ...) of values by slot, one for each stack."""
        first = self.plain
        for blocks in self.stacks:
            count, rows, _ = blocks.shape
            yield values[first : first + count * rows].reshape(count, rows, *values.shape[1:])
            first += count * rows

    def whole_devices(self, marked: np.ndarray) -> np.ndarray:
        """These slots, and every other row of a unit that has one of them."""
        marked = marked.copy()
        for by_unit in self.by_unit(marked):
            by_unit |= by_unit.any(axis=1, keepdims=True)
        return marked

    def _in_slots(self, A: sp.csr_array) -> sp.csr_array:
        return sp.csr_array((A.data, self.control_slot[A.indices], A.indptr), shape=(A.shape[0], self.controls))


@dataclass(frozen=True, eq=False)
class Factors:
    """For minimising the sum of weight_i |a_i X - target_i|^2 with D X prescribed. H is the devices' own a'(weight)a.

    `fit` gives the minimiser over the devices' rows alone. The coupling rows and D then pull it along H^-1 `joint`'.
    """

    fit: BlockDiagonal
    own: BlockDiagonal
    inverse: BlockDiagonal
    joint: sp.csr_array | np.ndarray  # the coupling rows above D
    joint_t: sp.csr_array | np.ndarray
    couple: np.ndarray  # from the coupling rows' misfit to their pull, and below it the change in D X
    root: np.ndarray  # S = root root' is the response of D X to a pull along D'
    root_inverse: np.ndarray

    @classmethod
    def of(cls, layout: Layout, weight: np.ndarray, dtype: type[np.floating]) -> "Factors":
        plain, stacks, k = layout.plain, layout.stacks, layout.coupling.shape[0]
        weighted = [
            blocks.transpose(0, 2, 1) * own[:, None] for blocks, own in zip(stacks, layout.by_unit(weight), strict=True)
        ]
        inverses = [np.linalg.inv(each @ blocks) for each, blocks in zip(weighted, stacks, strict=True)]
        joint = sp.vstack([layout.coupling, layout.D], format="csr")
        if dense := joint.nnz >= DENSE_SHARE * joint.shape[0] * joint.shape[1]:
            joint = joint.toarray()
        transposed = np.ascontiguousarray(joint.T) if dense else joint.T.toarray(order="C")
        M = joint @ BlockDiagonal(1 / weight[:plain], inverses, np.float64).times(transposed)
        pull = scipy.linalg.inv(M[:k, :k] + np.diag(1 / weight[layout.own_rows :]), check_finite=False)
        change = M[k:, :k] @ pull
        root = np.linalg.cholesky(M[k:, k:] - change @ M[:k, k:])
        return cls(
            fit=BlockDiagonal(np.ones(plain), list(map(np.matmul, inverses, weighted)), dtype),
            own=BlockDiagonal(np.ones(plain), stacks, dtype),
            inverse=BlockDiagonal(1 / weight[:plain], inverses, dtype),
            joint=joint.astype(dtype),
            joint_t=transposed.astype(dtype) if dense else sp.csr_array(joint.T, dtype=dtype),
            couple=np.vstack([pull, change]).astype(dtype),
            root=root,
            root_inverse=np.linalg.inv(root),
        )


def _units(scaled: Scaled) -> np.ndarray:
    """A label for each control. A device is one unit if it has one control a period and rows that no error moves.
    Other devices fall apart into the sets of controls that their rows tie together, often one for each period.
    """
    local, device = scaled.local, np.unique(scaled.device, return_inverse=True)[1]
    tied = connected_components(sp.block_array([[None, abs(local.A).T], [abs(local.A), None]]))[1][: len(device)]
    moved = device[local.A.indices[local.A.indptr[:-1]]][np.diff(local.theta.indptr) > 0]
    several = np.bincount(device * (scaled.problem.T + 1) + scaled.period) > 1
    apart = np.isin(device, [*moved, *np.flatnonzero(several) // (scaled.problem.T + 1)])
    return np.where(apart, device.max(initial=0) + 1 + tied, device)


def _rank_in_group(group: np.ndarray) -> np.ndarray:
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), dtype=int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank
