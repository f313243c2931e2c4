"""Sparse matrices, made in few steps: each of scipy's takes longer than the arithmetic of a small problem."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike


class Entries:
    """A matrix that is gathered piece by piece."""

    def __init__(self) -> None:
        self._pieces: list[list[np.ndarray]] = []

    def put(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> None:
        """The three are broadcast against each other. Entries in one place add up."""
        self._pieces.append([each.ravel() for each in np.broadcast_arrays(rows, columns, values)])

    def matrix(self, height: int, width: int) -> sp.csr_array:
        rows, columns, values = map(np.concatenate, zip(*self._pieces, strict=True))
        return sp.csr_array((values[kept := values != 0], (rows[kept], columns[kept])), shape=(height, width))


def stretched(matrix: sp.csr_array, rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> sp.csr_array:
    """With each row and each column multiplied by its factor."""
    data = matrix.data * (1.0 if columns is None else columns[matrix.indices])
    if rows is not None:
        data *= rows.repeat(np.diff(matrix.indptr))
    return _pruned(sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape))


def tidy(matrix: Any) -> sp.csr_array:
    """As CSR in floating point with no stored zero, since a row's structure says what it involves."""
    return _pruned(sp.csr_array(matrix, dtype=float, copy=True))


def _pruned(matrix: sp.csr_array) -> sp.csr_array:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def row_max(matrix: sp.csr_array, values: np.ndarray) -> np.ndarray:
    """For each row, the largest of the non-negative `values` among the columns that it touches; 0 if none."""
    result = np.zeros(matrix.shape[0], dtype=values.dtype)
    filled = np.diff(matrix.indptr) > 0
    result[filled] = np.maximum.reduceat(values[matrix.indices], matrix.indptr[:-1][filled])
    return result
