"""The paper's general problem: linear limits on controls and forecast errors, and the substation's power."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from flexcore.problems.matrices import Entries, entries_per_row, first_entries, row_max, tidy

ROUNDING = 1e-8  # share of a constraint's own magnitude that is put down to floating point


@dataclass(frozen=True, eq=False)
class ConstraintBlock:
    """Constraints W p[controls] + Theta zeta_period that act in one period, such as the network's.

    Attributes
    ----------
    period : int
        From 1 to T.
    controls : (n,) array of int
        Positions among the problem's controls.
    W : (m, n) array or LinearOperator
        As an operator, it spares a large feeder one huge matrix.
    Theta : (m, K) array
    """

    period: int
    controls: np.ndarray
    W: Any
    Theta: np.ndarray

    @property
    def size(self) -> int:
        """The number of constraints, m."""
        return len(self.Theta)

    def dense_rows(self, rows: np.ndarray) -> np.ndarray:
        """These rows of W, as an array (len(rows), n)."""
        if isinstance(self.W, np.ndarray):
            return self.W[rows]
        unit_vectors = np.equal.outer(np.arange(self.size), rows).astype(float)
        return (self.W.T @ unit_vectors).T


@dataclass(frozen=True, eq=False)
class Problem:
    """The limits on N controls p over T periods, and the substation's power p0:

        lower <= W p + Theta zeta <= upper,    p0 = D p + B zeta + b.

    zeta (KT,) holds the K forecast errors of each period in turn, and each period's lie in the unit ball. These are
    the paper's W p <= z(zeta) and p0 = D p + b(zeta), with both sides of a limit in one constraint.

    Attributes
    ----------
    W : (m0, N) sparse matrix
    Theta : (m0, KT) sparse matrix
        These hold the first m0 of the m constraints. Those of `blocks` follow.
    lower, upper : (m,) array
    D : (T, N) sparse matrix
    B : (T, KT) sparse matrix
    b : (T,) array
        The last three give MW.
    period : (N,) array of int
        Each control's period, from 1 to T.
    device : (N,) array of int
        A label for each control's device.
    limit : (m,) array of int, optional
        Each constraint's position in `limit_names`, which is the same in every period.
    recourse_only : (N,) array of bool, optional
        The controls that only respond to errors, and are zero when there is none: the substation's tolerance. Each has
        bounds of equal size on both sides, and is in no other constraint.
    """

    W: sp.csr_array
    Theta: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    D: sp.csr_array
    B: sp.csr_array
    b: np.ndarray
    period: np.ndarray
    device: np.ndarray
    blocks: tuple[ConstraintBlock, ...] = ()
    limit: np.ndarray | None = None
    limit_names: tuple[str, ...] = ()
    recourse_only: np.ndarray | None = None

    @property
    def N(self) -> int:
        return len(self.period)

    @property
    def T(self) -> int:
        return len(self.b)

    @property
    def K(self) -> int:
        return int(self.B.shape[1]) // self.T

    @property
    def zeta_period(self) -> np.ndarray:
        """(KT,): the period of each entry of zeta."""
        return np.repeat(np.arange(1, self.T + 1), self.K)

    @property
    def dispatchable(self) -> np.ndarray:
        """(N,): whether each control may help to deliver a dispatch, as all do but those that are `recourse_only`."""
        if self.recourse_only is None:
            return np.ones(self.N, dtype=bool)
        return ~self.recourse_only

    @cached_property
    def certain(self) -> bool:
        """Whether no forecast error has any effect."""
        if self.B.count_nonzero() or self.Theta.count_nonzero():
            return False
        return not any(block.Theta.any() for block in self.blocks)

    @cached_property
    def block_starts(self) -> np.ndarray:
        """The position of each block's first constraint, and last the number of all constraints."""
        return np.cumsum([self.W.shape[0], *(block.size for block in self.blocks)])

    @cached_property
    def constraint_period(self) -> np.ndarray:
        """(m,): the last period whose controls or forecast errors each constraint involves."""
        last = np.maximum(row_max(self.W, self.period), row_max(self.Theta, self.zeta_period))
        of_blocks = [np.full(block.size, block.period) for block in self.blocks]
        return np.concatenate([np.maximum(last, 1), *of_blocks])

    @cached_property
    def bound_constraints(self) -> np.ndarray:
        """The positions of the constraints that involve one control and nothing else."""
        return np.flatnonzero((entries_per_row(self.W) == 1) & (entries_per_row(self.Theta) == 0))

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value (N,) that `bound_constraints` allow each control; infinite if none do."""
        constraints = self.bound_constraints
        control, coefficient = first_entries(self.W, constraints)
        from_lower = self.lower[constraints] / coefficient
        from_upper = self.upper[constraints] / coefficient
        lowest = np.full(self.N, -np.inf)
        highest = np.full(self.N, np.inf)
        np.maximum.at(lowest, control, np.where(coefficient > 0, from_lower, from_upper))
        np.minimum.at(highest, control, np.where(coefficient > 0, from_upper, from_lower))
        return lowest, highest

    @cached_property
    def _abs_W(self) -> sp.csr_array:
        return abs(self.W)

    @cached_property
    def _error_magnitude(self) -> np.ndarray:
        return abs(self.Theta).sum(axis=1)

    def rounding(self, size: np.ndarray) -> np.ndarray:
        """How far (m,) each constraint may pass a limit through floating point alone, for controls of `size` (N,)."""
        magnitude = np.zeros(len(self.lower))
        magnitude[: self.W.shape[0]] = self._abs_W @ size + self._error_magnitude
        nearest_limit = np.minimum(np.abs(self.lower), np.abs(self.upper))
        return ROUNDING * (magnitude + np.where(np.isfinite(nearest_limit), nearest_limit, 0))

    def constraint_coefficients(self, X: np.ndarray, zeta_at: int | None) -> Iterator[np.ndarray]:
        """Yield W X for all constraints: first for those of `W`, and then for each block.

        Parameters
        ----------
        X : (N, n) array
            Such as a policy's coefficients.
        zeta_at : int or None
            The first of X's columns that multiply zeta. Theta is added there, unless it is None.
        """
        Y = self.W @ X
        if zeta_at is not None and self.Theta.nnz:
            theta = self.Theta.tocoo()
            Y[theta.row, zeta_at + theta.col] += theta.data
        yield Y
        for block in self.blocks:
            Y = block.W @ X[block.controls]
            if zeta_at is not None:
                first = zeta_at + self.K * (block.period - 1)
                Y[:, first : first + self.K] += block.Theta
            yield Y

    def take(self, rows: np.ndarray) -> tuple[sp.csr_array, sp.csr_array]:
        """The coefficients W (len(rows), N) and Theta (len(rows), KT) of these constraints, in a block or not."""
        block_number = np.searchsorted(self.block_starts, rows, side="right") - 1
        outside_blocks = np.flatnonzero(block_number < 0)
        if len(outside_blocks) == len(rows):
            return self.W[rows], self.Theta[rows]

        W = Entries()
        Theta = Entries()
        if len(outside_blocks):
            for entries, matrix in ((W, self.W), (Theta, self.Theta)):
                part = matrix[rows[outside_blocks]].tocoo()
                entries.put(outside_blocks[part.row], part.col, part.data)
        for number in np.unique(block_number[block_number >= 0]):
            block = self.blocks[number]
            in_result = np.flatnonzero(block_number == number)
            in_block = rows[in_result] - self.block_starts[number]
            zeta_columns = self.K * (block.period - 1) + np.arange(self.K)
            W.put(in_result[:, None], block.controls, block.dense_rows(in_block))
            Theta.put(in_result[:, None], zeta_columns, block.Theta[in_block])
        return W.matrix(len(rows), self.N), Theta.matrix(len(rows), self.K * self.T)

    def scale_errors(self, factor: float) -> "Problem":
        """The problem whose uncertainty set is `factor` times as large."""
        blocks = tuple(replace(block, Theta=factor * block.Theta) for block in self.blocks)
        return replace(self, Theta=tidy(factor * self.Theta), B=tidy(factor * self.B), blocks=blocks)

    def with_tolerance(self, tolerance: float) -> "Problem":
        """The problem in which errors may move p0 by up to `tolerance` MW.

        It has T more controls, which stand at the substation and are `recourse_only`.
        """
        if tolerance == 0:
            return self
        T = self.T
        identity = sp.eye_array(T)
        size_mw = np.full(T, tolerance)
        before_blocks = self.W.shape[0]
        limit = self.limit
        if limit is not None:
            limit = np.insert(limit, before_blocks, np.full(T, len(self.limit_names)))
        return replace(
            self,
            W=tidy(sp.block_diag([self.W, identity])),
            Theta=tidy(sp.vstack([self.Theta, sp.csr_array((T, self.Theta.shape[1]))])),
            lower=np.insert(self.lower, before_blocks, -size_mw),
            upper=np.insert(self.upper, before_blocks, size_mw),
            D=tidy(sp.hstack([self.D, identity])),
            period=np.append(self.period, np.arange(1, T + 1)),
            device=np.append(self.device, np.full(T, self.device.max(initial=0) + 1)),
            limit=limit,
            limit_names=(*self.limit_names, "the substation's tolerance"),
            recourse_only=np.append(~self.dispatchable, np.ones(T, dtype=bool)),
        )

    def with_tolerance_unused(self) -> "Problem":
        """The same controls and constraints, with bounds that hold the `recourse_only` controls at zero."""
        if self.recourse_only is None:
            return self
        bounded_control, _ = first_entries(self.W, self.bound_constraints)
        their_bounds = self.bound_constraints[~self.dispatchable[bounded_control]]
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[their_bounds] = upper[their_bounds] = 0
        return replace(self, lower=lower, upper=upper)

    def describe(self, row: int) -> str:
        """A constraint's name for messages. If the problem has no names, it is the row of W, counted from 1."""
        if self.limit is not None:
            return self.limit_names[self.limit[row]]
        W, _ = self.take(np.array([row]))
        devices = np.unique(self.device[W.indices])
        if len(devices) == 1:
            return f"row {row + 1} (device {devices[0]})"
        return f"row {row + 1}"
