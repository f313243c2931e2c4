"""What one splitting solve hands to the next, whose constraints and periods may differ."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexcore.problems.problem import Problem
from flexcore.solvers.splitting.iteration import Iteration
from flexcore.solvers.splitting.tuning import Tuning


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The splitting's state for m constraints: all of the devices', and the coupling ones that bind.

    Attributes
    ----------
    size : (2,) array of int
        The problem's T and K.
    limit, period : (m,) array of int
        The constraints' `Problem.limit` and period, by which they are recognised in another problem.
    price, boost : (m,) array
        As in `Tuning`.
    values, duals : (m, T + KT + 1) array
        Z and the dual variables, in the columns of a whole affine policy.
    """

    size: np.ndarray
    limit: np.ndarray
    period: np.ndarray
    price: np.ndarray
    boost: np.ndarray
    values: np.ndarray
    duals: np.ndarray

    @classmethod
    def of(cls, state: Iteration, tuning: Tuning) -> "WarmStart | None":
        """The state of a finished solve; None if its problem does not name its limits."""
        problem = state.scaled.problem
        layout = state.layout
        if problem.limit is None:
            return None
        of_device = layout.constraint_slot < layout.device_slots
        binding = state.threshold[layout.constraint_slot] > 0
        kept = of_device | binding
        slots = layout.constraint_slot[kept]
        index = layout.constraints.index[kept]

        def in_policy_columns(by_slot: np.ndarray) -> np.ndarray:
            widened = np.zeros((len(slots), state.columns[-1] + 1), dtype=np.float32)
            widened[:, state.columns] = by_slot[slots]
            return widened

        Z, duals = state.values_and_duals()
        return cls(
            size=np.array([problem.T, problem.K]),
            limit=problem.limit[index],
            period=problem.constraint_period[index],
            price=tuning.price[slots],
            boost=tuning.boost[slots],
            values=in_policy_columns(Z),
            duals=in_policy_columns(duals),
        )

    def state_dict(self) -> dict[str, np.ndarray]:
        """The arrays that a checkpoint holds. Stored runs depend on these keys."""
        return {
            "size": self.size,
            "limit": self.limit,
            "period": self.period,
            "price": self.price,
            "boost": self.boost,
            "values": self.values,
            "duals": self.duals,
        }

    @classmethod
    def from_state_dict(cls, saved: Mapping[str, Any]) -> "WarmStart":
        return cls(
            size=saved["size"],
            limit=saved["limit"],
            period=saved["period"],
            price=saved["price"],
            boost=saved["boost"],
            values=saved["values"],
            duals=saved["duals"],
        )

    def shifted(self, periods: int) -> "WarmStart":
        """The start for a window that begins so many periods later. Its new periods keep what the old last ones had."""
        T, K = map(int, self.size)
        if not 0 < periods < T:
            return self
        overlapping = np.flatnonzero(self.period > periods)
        repeated = np.flatnonzero(self.period > T - periods)
        rows = np.concatenate([overlapping, repeated])

        def shift(by_constraint: np.ndarray) -> np.ndarray:
            result = by_constraint[rows]
            moved = result[: len(overlapping)]  # a view
            moved[:, :T] = _shifted_left(moved[:, :T], periods)
            moved[:, T:-1] = _shifted_left(moved[:, T:-1], K * periods)
            return result

        return WarmStart(
            size=self.size,
            limit=self.limit[rows],
            period=np.concatenate([self.period[overlapping] - periods, self.period[repeated]]),
            price=self.price[rows],
            boost=np.ones(len(rows)),  # a boost suits a solve's last steps, and slows the first ones of a new window
            values=shift(self.values),
            duals=shift(self.duals),
        )

    def constraints_in(self, problem: Problem) -> np.ndarray:
        """The positions of the problem's constraints that this record knows."""
        every_constraint = np.arange(len(problem.lower))
        return np.flatnonzero(self._rows_of(problem, every_constraint) >= 0)

    def restore(self, state: Iteration, tuning: Tuning, Z: np.ndarray, duals: np.ndarray) -> None:
        """Write what is known of the state's constraints into `tuning`, and into Z and `duals` (slots, columns)."""
        rows = self._rows_of(state.scaled.problem, state.layout.constraints.index)
        known = rows >= 0
        if not known.any():
            return
        slots = state.layout.constraint_slot[known]
        rows = rows[known]
        Z[slots] = self.values[rows][:, state.columns]
        duals[slots] = self.duals[rows][:, state.columns]
        tuning.price[slots] = self.price[rows]
        tuning.boost[slots] = self.boost[rows]

    def _rows_of(self, problem: Problem, constraints: np.ndarray) -> np.ndarray:
        """The row of this record for each of these constraints of the problem; -1 where there is none."""
        if problem.limit is None or tuple(self.size) != (problem.T, problem.K):
            return np.full(len(constraints), -1)
        limit_count = max(self.limit.max(), problem.limit.max()) + 1
        row_by_limit_and_period = np.full((limit_count, problem.T + 1), -1)
        row_by_limit_and_period[self.limit, self.period] = np.arange(len(self.limit))
        return row_by_limit_and_period[problem.limit[constraints], problem.constraint_period[constraints]]


def _shifted_left(matrix: np.ndarray, columns: int) -> np.ndarray:
    """Drop so many first columns, and append as many of zeros."""
    return np.pad(matrix[:, columns:], ((0, 0), (0, columns)))
