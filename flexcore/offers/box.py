"""The offer of an independent range of power in each period."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from flexcore.offers.cones import ConicSet
from flexcore.offers.regions import NormBall


@dataclass(frozen=True, eq=False)
class Box(NormBall):
    """p0 = E xi + e, where each entry of xi lies within -1 and 1. E is diagonal and holds the half-widths."""

    shape: ClassVar[str] = "box"
    policies: ClassVar[tuple[str, ...]] = ("affine", "corners")
    dual_norm: ClassVar[int] = 1
    rotation_invariant: ClassVar[bool] = False

    @staticmethod
    def coordinate_groups(dim: int) -> np.ndarray:
        return np.arange(dim)

    @staticmethod
    def free_entries(axes: np.ndarray) -> np.ndarray:
        return np.diag(axes)

    @staticmethod
    def shape_matrix(matrix: np.ndarray) -> np.ndarray:
        return np.diag(np.diag(matrix))

    def support(self, directions: np.ndarray) -> np.ndarray:
        return np.abs(directions).sum(axis=1)

    def extreme(self, directions: np.ndarray) -> np.ndarray:
        return np.where(directions < 0, -1.0, 1.0)

    def sample(self, rng: np.random.Generator, count: int, boundary: bool) -> np.ndarray:
        """On the boundary, the samples are corners."""
        inside = rng.uniform(-1, 1, (count, self.T))
        if boundary:
            return self.extreme(inside)
        return inside

    def conic(self) -> ConicSet:
        """xi <= 1 and -xi <= 1."""
        identity = sp.eye_array(self.T)
        A = sp.vstack([identity, -identity])
        return ConicSet(self.G, self.e, A, np.ones(2 * self.T), linear=2 * self.T)

    def nearest(self, p0: np.ndarray) -> np.ndarray:
        half_width = np.diag(self.E)
        divisor = np.where(half_width > 0, half_width, np.inf)  # a period with no width has xi = 0
        return np.clip((p0 - self.e) / divisor, -1, 1)

    def _log_unit_volume(self) -> float:
        return self.rank * math.log(2)
