"""Assembling a conic program from blocks of variables and constraints, without cvxpy's cost in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from flexcore.offers.cones import ConicSet
from flexcore.problems.matrices import Entries


@dataclass(frozen=True, eq=False)
class Expressions:
    """An array of affine expressions in a program's variables, to which terms can be added.

    They are the `rows` of a matrix with these `entries`, times `sign`. A conic set is h - A z in its cones. So the
    expression in "expression <= limit" is A z, with the sign 1, and a cone's vector is h - A z, with the sign -1.
    """

    entries: Entries
    rows: np.ndarray
    sign: float

    def __getitem__(self, chosen: Any) -> "Expressions":
        return Expressions(self.entries, self.rows[chosen], self.sign)

    def add(self, variables: np.ndarray, coefficients: ArrayLike = 1.0) -> None:
        """Add coefficient times variable to each expression. The three arrays are broadcast against each other."""
        self.entries.put(self.rows, variables, np.multiply(self.sign, coefficients))

    def add_product(self, matrix: sp.coo_array, variables: np.ndarray, factor: float = 1.0) -> None:
        """Add `factor` times the product of a matrix (m, n) and variables (n,) to these m expressions."""
        self[matrix.row].add(variables[matrix.col], factor * matrix.data)


class ProgramBuilder:
    """Gathers the cost and the constraints h - A z in cones of a `ConicSet`.

    A variable is its position in z. Variables and constraints keep the order in which they are made, and all linear
    inequalities must be made before the first norm constraint.
    """

    def __init__(self) -> None:
        self._cost = np.zeros(0)
        self._A = Entries()
        self._h = np.zeros(0)
        self._cone_sizes: list[int] = []

    def variables(self, *shape: int) -> np.ndarray:
        """An array of new variables, which cost nothing so far."""
        first = len(self._cost)
        self._cost = np.append(self._cost, np.zeros(shape))
        return np.arange(first, len(self._cost)).reshape(shape)

    def set_cost(self, variables: np.ndarray, cost: np.ndarray) -> None:
        self._cost[variables] = cost

    def at_most(self, limit: np.ndarray) -> Expressions:
        """New constraints: expression <= limit (m,). Returns the m expressions, which start at zero.

        Those with an infinite limit are left out of the program.
        """
        assert not self._cone_sizes
        return Expressions(self._A, self._new_rows(limit), sign=1.0)

    def norm_at_most(self, bounds: np.ndarray, constant: np.ndarray) -> Expressions:
        """New second-order cones: |vector_i| <= the variable bounds_i.

        Returns the vectors (m, size), which start at `constant` (m, size).
        """
        count, size = constant.shape
        rows = self._new_rows(np.column_stack([np.zeros(count), constant]))
        self._cone_sizes += [1 + size] * count
        cones = Expressions(self._A, rows, sign=-1.0)
        cones[:, 0].add(bounds)
        return cones[:, 1:]

    def conic_set(self, G: sp.csr_array, g: np.ndarray) -> ConicSet:
        """The set of trajectories p0 = G z + g, where G has columns for the first variables only."""
        dim = len(self._cost)
        finite = np.isfinite(self._h)
        return ConicSet(
            G=sp.csr_array((G.data, G.indices, G.indptr), shape=(len(g), dim)),
            g=g,
            A=self._A.matrix(len(self._h), dim)[finite],
            h=self._h[finite],
            linear=int(finite.sum()) - sum(self._cone_sizes),
            balls=tuple(self._cone_sizes),
            cost=self._cost,
        )

    def _new_rows(self, h: np.ndarray) -> np.ndarray:
        first = len(self._h)
        self._h = np.append(self._h, h)
        return np.arange(first, len(self._h)).reshape(h.shape)
