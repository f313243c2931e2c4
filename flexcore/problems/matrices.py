"""Sparse matrices, made in few calls to scipy, each of which takes longer than the arithmetic of a small problem."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike


class Entries:
    """The entries of a sparse matrix, gathered piece by piece."""

    def __init__(self) -> None:
        self._rows: list[np.ndarray] = []
        self._columns: list[np.ndarray] = []
        self._values: list[np.ndarray] = []

    def put(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """Add `values` at these places. The three arguments are broadcast against each other."""
        rows, columns, values = np.broadcast_arrays(rows, columns, values)
        self._rows.append(rows.ravel())
        self._columns.append(columns.ravel())
        self._values.append(values.ravel())

    def matrix(self, height: int, width: int) -> sp.csr_array:
        """The matrix, in which entries at the same place add up."""
        values = np.concatenate(self._values)
        nonzero = values != 0
        rows = np.concatenate(self._rows)[nonzero]
        columns = np.concatenate(self._columns)[nonzero]
        return sp.csr_array((values[nonzero], (rows, columns)), shape=(height, width))


def rescaled(matrix: sp.csr_array, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> sp.csr_array:
    """diag(rows) matrix diag(columns), where factors that are left out are 1."""
    data = matrix.data.astype(float)
    if columns is not None:
        data *= columns[matrix.indices]
    if rows is not None:
        data *= rows.repeat(entries_per_row(matrix))
    return _pruned(sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape))


def tidy(matrix: Any) -> sp.csr_array:
    """A copy as CSR in floating point with no stored zero, so that a row's structure says what it involves."""
    return _pruned(sp.csr_array(matrix, dtype=float, copy=True))


def entries_per_row(matrix: sp.csr_array) -> np.ndarray:
    return np.diff(matrix.indptr)


def first_entries(matrix: sp.csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column and the value of the first stored entry in each of these rows, none of which may be empty."""
    first = matrix.indptr[rows]
    return matrix.indices[first], matrix.data[first]


def row_max(matrix: sp.csr_array, values: np.ndarray) -> np.ndarray:
    """For each row, the largest of the non-negative `values` among the columns that it touches; 0 if none."""
    result = np.zeros(matrix.shape[0], dtype=values.dtype)
    filled = entries_per_row(matrix) > 0
    result[filled] = np.maximum.reduceat(values[matrix.indices], matrix.indptr[:-1][filled])
    return result


def _pruned(matrix: sp.csr_array) -> sp.csr_array:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
