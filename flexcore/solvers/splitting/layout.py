"""The splitting solver's linear algebra: one small matrix for each device, and a low-rank term for the network."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from flexcore.errors import SolverError
from flexcore.solvers.scaling import Rows, Scaled

MAX_PADDED = 5e7


class BlockDiagonal:
    """A diagonal part followed by equal dense blocks (count, m, n), so that one batched product serves them all."""

    def __init__(self, diagonal: np.ndarray, blocks: np.ndarray, dtype: type[np.floating]) -> None:
        self.diagonal: np.ndarray = diagonal.astype(dtype)[:, None]
        self.blocks: np.ndarray = np.ascontiguousarray(blocks, dtype=dtype)

    def times(self, X: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        plain, (count, m, n), width = len(self.diagonal), self.blocks.shape, X.shape[1]
        if out is None:
            out = np.empty((plain + count * m, width), dtype=self.blocks.dtype)
        np.multiply(self.diagonal, X[:plain], out=out[:plain])
        below = out[plain : plain + count * m].reshape(count, m, width)
        np.matmul(self.blocks, X[plain : plain + count * n].reshape(count, n, width), out=below)
        return out


class Layout:
    """Slots for controls and rows: first the controls that have only bounds, then each device with a state, padded
    to a common size (its bounds, then its other rows), then the rows that couple devices.
    """

    def __init__(self, scaled: Scaled, periods: np.ndarray) -> None:
        local = scaled.local
        owner = scaled.device[local.A.indices[local.A.indptr[:-1]]]
        devices, row_device = np.unique(owner, return_inverse=True)
        stateful = np.isin(scaled.device, devices)
        control_device = np.searchsorted(devices, scaled.device[stateful])
        within, row_within = _rank_in_group(control_device), _rank_in_group(row_device)
        count, n, m = len(devices), within.max(initial=0) + 1, row_within.max(initial=0) + 1
        if count * n * (n + m) > MAX_PADDED:
            raise SolverError("its devices are too unequal in size")
        self.plain = plain = int((~stateful).sum())
        self.controls, self.own_rows = plain + count * n, plain + count * (n + m)

        self.control_slot, bound_slot = np.empty((2, len(stateful)), dtype=int)
        self.control_slot[~stateful] = bound_slot[~stateful] = np.arange(plain)
        self.control_slot[stateful] = plain + control_device * n + within
        bound_slot[stateful] = plain + control_device * (n + m) + within
        self.row_slot = np.concatenate([bound_slot, plain + row_device * (n + m) + n + row_within])

        self.blocks = np.zeros((count, n + m, n))
        self.blocks[:, :n] = np.eye(n)
        entries = local.A.tocoo()
        column = (self.control_slot[entries.col] - plain) % n
        self.blocks[row_device[entries.row], n + row_within[entries.row], column] = entries.data
        self.rows: Rows = scaled.bounds + local
        self.D = self._in_slots(scaled.D[np.flatnonzero(periods)])
        self.coupling = sp.csr_array((0, self.controls))

    @property
    def size(self) -> int:
        return self.own_rows + int(self.coupling.shape[0])

    def couple(self, rows: Rows) -> None:
        self.row_slot = np.append(self.row_slot, self.size + np.arange(len(rows)))
        self.rows += rows
        self.coupling = sp.vstack([self.coupling, self._in_slots(rows.A)], format="csr")

    def by_slot(self, values: np.ndarray, padding: float) -> np.ndarray:
        """Values for `rows`, each moved to its slot."""
        placed = np.full((self.size, *values.shape[1:]), padding, dtype=values.dtype)
        placed[self.row_slot] = values
        return placed

    def whole_devices(self, marked: np.ndarray) -> np.ndarray:
        """These slots, and every other row of a device with a state that has one of them."""
        marked = marked.copy()
        by_device = marked[self.plain : self.own_rows].reshape(self.blocks.shape[:2])
        by_device |= by_device.any(axis=1, keepdims=True)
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
    joint: sp.csr_array  # the coupling rows above D
    joint_t: sp.csr_array
    couple: np.ndarray  # from the coupling rows' misfit to their pull, and below it the change in D X
    root: np.ndarray  # S = root root' is the response of D X to a pull along D'
    root_inverse: np.ndarray

    @classmethod
    def of(cls, layout: Layout, weight: np.ndarray, dtype: type[np.floating]) -> "Factors":
        plain, blocks, k = layout.plain, layout.blocks, layout.coupling.shape[0]
        weighted = blocks.transpose(0, 2, 1) * weight[plain : layout.own_rows].reshape(-1, 1, blocks.shape[1])
        inverses = np.linalg.inv(weighted @ blocks)
        joint = sp.vstack([layout.coupling, layout.D], format="csr")
        M = joint @ BlockDiagonal(1 / weight[:plain], inverses, np.float64).times(joint.T.toarray(order="C"))
        pull = scipy.linalg.inv(M[:k, :k] + np.diag(1 / weight[layout.own_rows :]), check_finite=False)
        change = M[k:, :k] @ pull
        root = np.linalg.cholesky(M[k:, k:] - change @ M[:k, k:])
        return cls(
            fit=BlockDiagonal(np.ones(plain), inverses @ weighted, dtype),
            own=BlockDiagonal(np.ones(plain), blocks, dtype),
            inverse=BlockDiagonal(1 / weight[:plain], inverses, dtype),
            joint=joint.astype(dtype),
            joint_t=sp.csr_array(joint.T, dtype=dtype),
            couple=np.vstack([pull, change]).astype(dtype),
            root=root,
            root_inverse=np.linalg.inv(root),
        )


def _rank_in_group(group: np.ndarray) -> np.ndarray:
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), dtype=int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank
