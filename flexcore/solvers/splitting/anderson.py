"""Anderson acceleration. The last broken rows circle their limits for hundreds of steps; a mix of states does not."""

import numpy as np

MEMORY = 6


class Anderson:
    """For one fixed map of the state, so it is made anew whenever weights, margins or rows change."""

    def __init__(self, weight: np.ndarray) -> None:
        self.norm = np.sqrt(weight)[:, None]  # in which the map does not expand distances
        self.start: np.ndarray | None = None
        self.ends: list[np.ndarray] = []
        self.moves: list[np.ndarray] = []
        self.products = np.zeros((0, 0))

    def next_start(self, end: np.ndarray) -> np.ndarray:
        """Given where the last start led, the next: the mix of recent ends whose moves most nearly cancel."""
        if self.start is None:
            self.start = end
            return end.copy()
        move = end - self.start
        move *= self.norm.astype(move.dtype)
        self.ends, self.moves = [*self.ends, end][-MEMORY:], [*self.moves, move][-MEMORY:]
        count = len(self.moves)
        products = np.pad(self.products, (0, 1))[-count:, -count:]
        products[-1] = products[:, -1] = [np.vdot(move, earlier) for earlier in self.moves]
        self.products = products
        shares = np.linalg.solve(products + (1e-4 * products[-1, -1] + 1e-30) * np.eye(count), np.ones(count))
        self.start = end.copy()
        for share, earlier in zip((shares / shares.sum()).astype(end.dtype), self.ends[:-1], strict=False):
            self.start += share * (earlier - end)
        return self.start.copy()
