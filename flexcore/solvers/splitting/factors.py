"""The splitting solver's linear algebra: a small inverse for each device, and a low-rank term for the network."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from flexcore.solvers.splitting.layout import Layout

DENSE_SHARE = 0.1  # of its entries that are not zero, from which a matrix is multiplied faster as a dense one


class BlockDiagonal:
    """A diagonal part followed by stacks of equal dense blocks (count, m, n), so that one product serves each stack."""

    def __init__(self, diagonal: np.ndarray, stacks: Sequence[np.ndarray], dtype: type[np.floating]) -> None:
        self._diagonal: np.ndarray = diagonal.astype(dtype)[:, None]
        self._stacks = [np.ascontiguousarray(stack, dtype=dtype) for stack in stacks]
        self._height = len(diagonal) + sum(len(stack) * stack.shape[1] for stack in stacks)

    def times(self, X: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The product with the first rows of X, written to the first rows of `out` if that is given."""
        width = X.shape[1]
        if out is None:
            out = np.empty((self._height, width), dtype=self._diagonal.dtype)
        row = column = len(self._diagonal)
        np.multiply(self._diagonal, X[:row], out=out[:row])
        for stack in self._stacks:
            count, m, n = stack.shape
            factor = X[column : column + count * n].reshape(count, n, width)
            result = out[row : row + count * m].reshape(count, m, width)
            if n == 1:  # matmul is slow on thousands of tiny blocks
                np.multiply(stack, factor, out=result)
            else:
                np.matmul(stack, factor, out=result)
            row += count * m
            column += count * n
        return out


@dataclass(frozen=True, eq=False)
class Factors:
    """The matrices with which `Iteration` minimises sum_i weight_i |A_i X - target_i|^2 for a given D X.

    Let A_d be the devices' constraints and C the k coupling ones, with their weights in the diagonal matrices W_d and
    W_c. H = A_d' W_d A_d is block diagonal. C and D have few rows, and enter by the Woodbury identity, through

        Q = (C H^-1 C' + W_c^-1)^-1                        (k, k),
        S = D H^-1 D' - D H^-1 C' Q C H^-1 D'              (rows of D, rows of D).

    A multiplier M on D X moves it by S M. A tolerance has no part in xi's columns of X. So these have an S of their
    own, without it, and for the periods that have an entry of xi. A tolerance is in no constraint but its bounds, so
    all else is the same for both.
    """

    A_d: BlockDiagonal
    H_inverse: BlockDiagonal
    fit: BlockDiagonal  # H^-1 A_d' W_d
    CD: sp.csr_array | np.ndarray  # C above D
    CD_transposed: sp.csr_array | np.ndarray
    coupling_gain: np.ndarray  # Q above D H^-1 C' Q
    root_inverse: np.ndarray  # R^-1, where S = R R' and R is lower triangular
    xi_root_inverse: np.ndarray  # the same for xi's columns

    @classmethod
    def of(cls, layout: Layout, weight: np.ndarray, xi_rows: np.ndarray, dtype: type[np.floating]) -> "Factors":
        """Factorise in double precision for this `weight` by slot, and keep the large matrices as `dtype`.

        `xi_rows` are the rows of D whose periods have an entry of xi.
        """
        lone_inverse = 1 / weight[: layout.lone_count]
        inverses = []
        fits = []
        for stack, stack_weight in zip(layout.stacks, layout.by_stack(weight), strict=True):
            weighted_transpose = stack.transpose(0, 2, 1) * stack_weight[:, None]
            inverse = np.linalg.inv(weighted_transpose @ stack)
            inverses.append(inverse)
            fits.append(inverse @ weighted_transpose)

        CD = sp.vstack([layout.C, layout.D], format="csr")
        if CD.nnz >= DENSE_SHARE * CD.shape[0] * CD.shape[1]:
            CD = CD.toarray()
            dense_transpose = np.ascontiguousarray(CD.T)
            CD_transposed = dense_transpose.astype(dtype)
        else:
            dense_transpose = CD.T.toarray(order="C")
            CD_transposed = sp.csr_array(CD.T, dtype=dtype)

        k = layout.C.shape[0]
        tolerance_D = dense_transpose[layout.tolerance_controls, k:].T
        by_tolerance = (tolerance_D / weight[layout.tolerance_bounds]) @ tolerance_D.T
        of_devices = dense_transpose.copy()
        of_devices[layout.tolerance_controls] = 0
        gram = CD @ BlockDiagonal(lone_inverse, inverses, np.float64).times(of_devices)  # [C; D] H^-1 [C; D]'
        Q = scipy.linalg.inv(gram[:k, :k] + np.diag(1 / weight[layout.coupling_slots]), check_finite=False)
        power_gain = gram[k:, :k] @ Q
        S_of_devices = gram[k:, k:] - power_gain @ gram[:k, k:]
        identity = np.ones(layout.lone_count)
        return cls(
            A_d=BlockDiagonal(identity, layout.stacks, dtype),
            H_inverse=BlockDiagonal(lone_inverse, inverses, dtype),
            fit=BlockDiagonal(identity, fits, dtype),
            CD=CD.astype(dtype),
            CD_transposed=CD_transposed,
            coupling_gain=np.vstack([Q, power_gain]).astype(dtype),
            root_inverse=np.linalg.inv(np.linalg.cholesky(S_of_devices + by_tolerance)),
            xi_root_inverse=np.linalg.inv(np.linalg.cholesky(S_of_devices[np.ix_(xi_rows, xi_rows)])),
        )
