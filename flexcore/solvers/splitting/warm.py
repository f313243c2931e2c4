"""What one splitting solve hands to the next, whose rows and periods may differ."""

from dataclasses import dataclass

import numpy as np

from flexcore.problems.problem import Problem
from flexcore.solvers.splitting.iteration import Iteration


@dataclass(frozen=True, eq=False)
class WarmStart:
    """For each enforced row: its limit, period, price and boost, and its values and duals in a policy's columns.

    `size` is the problem's T and K. All fields are plain arrays, so that a checkpoint can hold them.
    """

    size: np.ndarray
    limit: np.ndarray
    period: np.ndarray
    price: np.ndarray
    boost: np.ndarray
    values: np.ndarray
    duals: np.ndarray

    @classmethod
    def of(cls, state: Iteration, price: np.ndarray, boost: np.ndarray) -> "WarmStart | None":
        problem, layout = state.scaled.problem, state.layout
        if problem.limit is None:
            return None
        slots = layout.row_slot
        binding = (slots < layout.own_rows) | (state.threshold[slots] > 0)
        slots, index = slots[binding], layout.rows.index[binding]
        values, duals = np.zeros((2, len(slots), state.columns[-1] + 1), dtype=np.float32)
        values[:, state.columns], duals[:, state.columns] = (part[slots] for part in state.split())
        size = np.array([problem.T, problem.K])
        return cls(
            size, problem.limit[index], problem.constraint_period[index], price[slots], boost[slots], values, duals
        )

    def shifted(self, periods: int) -> "WarmStart":
        """For a window that starts so many later. Its new periods keep what the old last ones had."""
        T, K = map(int, self.size)
        if not 0 < periods < T:
            return self
        moved, stay = np.flatnonzero(self.period > periods), np.flatnonzero(self.period > T - periods)
        rows = np.concatenate([moved, stay])
        values, duals = self.values[rows], self.duals[rows]
        for part in (values, duals):
            for columns, by in ((part[: len(moved), :T], periods), (part[: len(moved), T:-1], K * periods)):
                columns[:] = np.pad(columns[:, by:], ((0, 0), (0, by)))
        period = np.concatenate([self.period[moved] - periods, self.period[stay]])
        boost = np.ones(len(rows))  # it suits a solve's last steps, and slows the first ones of a new window
        return WarmStart(self.size, self.limit[rows], period, self.price[rows], boost, values, duals)

    def _positions(self, problem: Problem, index: np.ndarray) -> np.ndarray:
        """Where each of the problem's rows is in this record; -1 if it is not."""
        if problem.limit is None or tuple(self.size) != (problem.T, problem.K):
            return np.full(len(index), -1)
        table = np.full((max(self.limit.max(), problem.limit.max()) + 1, problem.T + 1), -1)
        table[self.limit, self.period] = np.arange(len(self.limit))
        return table[problem.limit[index], problem.constraint_period[index]]

    def rows_in(self, problem: Problem) -> np.ndarray:
        return np.flatnonzero(self._positions(problem, np.arange(len(problem.lower))) >= 0)

    def restore(
        self, state: Iteration, values: np.ndarray, duals: np.ndarray, price: np.ndarray, boost: np.ndarray
    ) -> None:
        """Write what is known of the state's rows into these arrays, which are by slot."""
        found = self._positions(state.scaled.problem, state.layout.rows.index)
        slots, found = state.layout.row_slot[found >= 0], found[found >= 0]
        if len(found):
            values[slots], duals[slots] = self.values[found][:, state.columns], self.duals[found][:, state.columns]
            price[slots], boost[slots] = self.price[found], self.boost[found]
