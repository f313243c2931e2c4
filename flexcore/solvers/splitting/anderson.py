"""Anderson acceleration. The last violated constraints circle their limits for hundreds of steps; a mix does not."""

import numpy as np

MEMORY = 6  # states that are mixed
REGULARISATION = 1e-4  # share of the last residual's squared length, as the residuals become nearly dependent


class Anderson:
    """Accelerates the fixed-point iteration V <- F(V) for one map F, so it is made anew whenever F changes.

    F is ACCELERATE_EVERY steps of the splitting. From the last starts V_k, with the residuals r_k = F(V_k) - V_k, the
    next start is sum_k c_k F(V_k), where c

        minimises  |sum_k c_k r_k|^2 + REGULARISATION |r_last|^2 |c|^2    subject to  sum(c) = 1.

    The norm weighs each row of V by its `weight`. In that norm, F does not expand distances.
    """

    def __init__(self, weight: np.ndarray) -> None:
        self._root_weight = np.sqrt(weight)[:, None]
        self._start: np.ndarray | None = None
        self._ends: list[np.ndarray] = []
        self._residuals: list[np.ndarray] = []
        self._gram = np.zeros((0, 0))  # the residuals' inner products

    def next_start(self, end: np.ndarray) -> np.ndarray:
        """The next start, given F of the last one. The result may be changed in place, but `end` may not."""
        if self._start is None:
            self._start = end
            return end.copy()
        self._remember(end, end - self._start)
        *earlier_shares, _ = self._shares().astype(end.dtype)
        self._start = end.copy()
        for share, earlier in zip(earlier_shares, self._ends[:-1], strict=True):
            self._start += share * (earlier - end)
        return self._start.copy()

    def _remember(self, end: np.ndarray, residual: np.ndarray) -> None:
        residual *= self._root_weight.astype(residual.dtype)
        self._ends = [*self._ends, end][-MEMORY:]
        self._residuals = [*self._residuals, residual][-MEMORY:]
        count = len(self._residuals)
        self._gram = np.pad(self._gram, (0, 1))[-count:, -count:]
        self._gram[-1] = self._gram[:, -1] = [np.vdot(residual, other) for other in self._residuals]

    def _shares(self) -> np.ndarray:
        count = len(self._residuals)
        ridge = REGULARISATION * self._gram[-1, -1] + 1e-30
        shares = np.linalg.solve(self._gram + ridge * np.eye(count), np.ones(count))
        return shares / shares.sum()
