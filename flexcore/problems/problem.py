"""The paper's general problem: linear limits on controls and load errors, and the substation's power."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from flexcore.problems.matrices import Entries, row_max, tidy

ROUNDING = 1e-8  # share of a row's own magnitude that is put down to floating point


@dataclass(frozen=True, eq=False)
class ConstraintBlock:
    """Rows that act in one period. `W` may be a LinearOperator, so a large feeder is never one huge matrix.

    W (m, len(controls)) multiplies p[controls], and Theta (m, K) that period's load error.
    """

    period: int
    controls: np.ndarray
    W: Any
    Theta: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """lower <= W p + Theta zeta <= upper, and p0 = D p + B zeta + b, for N controls, T periods and K classes.

    W (m, N), Theta (m, KT), D (T, N), B (T, KT), b (T,); `period` (1 to T) and `device` are (N,). The rows of
    `blocks` follow those of W, and `lower` and `upper` cover them all. `limit` optionally gives each row's
    position in `limit_names`, the same in every period.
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
        return np.repeat(np.arange(1, self.T + 1), self.K)

    @cached_property
    def certain(self) -> bool:
        return not (self.B.count_nonzero() or self.Theta.count_nonzero() or any(b.Theta.any() for b in self.blocks))

    @cached_property
    def block_starts(self) -> np.ndarray:
        return np.cumsum([self.W.shape[0], *(len(block.Theta) for block in self.blocks)])

    @cached_property
    def constraint_period(self) -> np.ndarray:
        """The last period whose controls or load errors each row involves."""
        last = np.maximum(row_max(self.W, self.period), row_max(self.Theta, self.zeta_period))
        return np.concatenate([np.maximum(last, 1), *(np.full(len(b.Theta), b.period) for b in self.blocks)])

    @cached_property
    def bound_constraints(self) -> np.ndarray:
        """The rows that limit one control and nothing else."""
        return np.flatnonzero((np.diff(self.W.indptr) == 1) & (np.diff(self.Theta.indptr) == 0))

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each control's own lowest and highest value, infinite where it has none."""
        rows = self.bound_constraints
        control, weight = self.W.indices[self.W.indptr[rows]], self.W.data[self.W.indptr[rows]]
        ends = np.array([self.lower[rows], self.upper[rows]]) / weight
        ends = np.where(weight > 0, ends, ends[::-1])
        low, high = np.full(self.N, -np.inf), np.full(self.N, np.inf)
        np.maximum.at(low, control, ends[0])
        np.minimum.at(high, control, ends[1])
        return low, high

    @cached_property
    def _sizes(self) -> tuple[sp.csr_array, np.ndarray]:
        return abs(self.W), abs(self.Theta).sum(axis=1)

    def rounding(self, size: np.ndarray) -> np.ndarray:
        """How far each row may pass a limit through floating point alone, for controls of about this `size`."""
        magnitude = np.zeros(len(self.lower))
        magnitude[: self.W.shape[0]] = self._sizes[0] @ size + self._sizes[1]
        nearest = np.minimum(np.abs(self.lower), np.abs(self.upper))
        return ROUNDING * (magnitude + np.where(np.isfinite(nearest), nearest, 0))

    def images(self, X: np.ndarray, zeta_at: int | None) -> Iterator[np.ndarray]:
        """W X for all rows, a piece at a time, with Theta added to the columns from `zeta_at` on."""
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
        """These rows of W and of Theta, wherever they are kept."""
        owner = np.searchsorted(self.block_starts, rows, side="right")
        W, Theta, own = Entries(), Entries(), np.flatnonzero(owner == 0)
        if len(own) == len(rows):
            return self.W[rows], self.Theta[rows]
        for into, matrix in ((W, self.W), (Theta, self.Theta)) if len(own) else ():
            part = matrix[rows[own]].tocoo()
            into.put(own[part.row], part.col, part.data)
        for position in np.unique(owner[owner > 0]):
            block, at = self.blocks[position - 1], np.flatnonzero(owner == position)
            local = rows[at] - self.block_starts[position - 1]
            if isinstance(block.W, np.ndarray):
                dense = block.W[local]
            else:
                dense = (block.W.T @ (1.0 * np.equal.outer(np.arange(len(block.Theta)), local))).T
            W.put(at[:, None], block.controls, dense)
            Theta.put(at[:, None], self.K * (block.period - 1) + np.arange(self.K), block.Theta[local])
        return W.matrix(len(rows), self.N), Theta.matrix(len(rows), self.K * self.T)

    def scale_errors(self, factor: float) -> "Problem":
        blocks = tuple(replace(block, Theta=factor * block.Theta) for block in self.blocks)
        return replace(self, Theta=tidy(factor * self.Theta), B=tidy(factor * self.B), blocks=blocks)

    def with_tolerance(self, tolerance: float) -> "Problem":
        """With one more device, at the substation: what it supplies is load error passed through."""
        if tolerance == 0:
            return self
        m, eye, size = self.W.shape[0], sp.eye_array(self.T), np.full(self.T, tolerance)
        return replace(
            self,
            W=tidy(sp.block_diag([self.W, eye])),
            Theta=tidy(sp.vstack([self.Theta, sp.csr_array((self.T, self.Theta.shape[1]))])),
            lower=np.insert(self.lower, m, -size),
            upper=np.insert(self.upper, m, size),
            D=tidy(sp.hstack([self.D, eye])),
            period=np.append(self.period, np.arange(1, self.T + 1)),
            device=np.append(self.device, np.full(self.T, self.device.max(initial=0) + 1)),
            limit=None if self.limit is None else np.insert(self.limit, m, [len(self.limit_names)] * self.T),
            limit_names=(*self.limit_names, "the substation's tolerance"),
        )

    def describe(self, row: int) -> str:
        if self.limit is not None:
            return self.limit_names[self.limit[row]]
        devices = np.unique(self.device[self.take(np.array([row]))[0].indices])
        return f"row {row + 1}" + (f" (device {devices[0]})" if len(devices) == 1 else "")
