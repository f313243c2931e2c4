"""The error model: what is uncertain in each period, and how each axis of zeta moves the network."""

from dataclasses import dataclass

import numpy as np

from flexcore.problems.uncertainty import LOAD_CLASSES


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """A load of class k draws its stated power times `levels[step, k]` times (1 + delta zeta_k), with |zeta| <= 1."""

    delta: float
    levels: np.ndarray
    load_class: np.ndarray
    axes: tuple[str, ...] = LOAD_CLASSES

    @property
    def K(self) -> int:
        return len(self.axes)

    def load_levels(self, step: int, zeta: np.ndarray) -> np.ndarray:
        """The multiplier (..., classes) of each class's stated power."""
        return self.levels[step] * (1 + self.delta * zeta)

    def scale(self, step: int, zeta: np.ndarray) -> np.ndarray:
        """The network's scale (..., entries)."""
        return self.load_levels(step, zeta)[..., self.load_class]

    def directions(self, step: int) -> np.ndarray:
        """How the scale changes with zeta (entries, K)."""
        return (self.delta * np.diag(self.levels[step]))[self.load_class]
