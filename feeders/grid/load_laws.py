"""How a load's power depends on its voltage: the ZIP law, and OpenDSS's changes of law outside a voltage band."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Law(NamedTuple):
    """Real or reactive power as a share of its stated value, at r times the load's rated voltage.

    From `v_min` to `v_max` the share is z r^2 + i r + p r^exponent. Above, it is `y_max` r^2. Below, the current runs
    in a straight line from that of admittance `y_min` at `v_min` to that of `y_low` at `v_low`, under which the share
    is r^2. A `v_cut` above zero switches the load off smoothly at that voltage. The default is constant power.
    """

    z: float = 0.0
    i: float = 0.0
    p: float = 1.0
    exponent: float = 0.0
    v_low: float = 0.0
    v_min: float = 0.0
    v_max: float = np.inf
    y_low: float = 1.0
    y_min: float = 1.0
    y_max: float = 1.0
    v_cut: float = 0.0


CONSTANT_POWER = Law()


class Laws:
    """One law for each of several ports, evaluated together."""

    def __init__(self, laws: Sequence[Law]) -> None:
        self._table = np.array(laws, dtype=float).reshape(len(laws), len(Law._fields)).T.copy()
        self._columns = Law(*self._table[:, :, None])
        self._has_exponent, self._has_cut = self._table[3].any(), self._table[-1].any()

    def share(self, r: np.ndarray, band_at: np.ndarray | None = None) -> np.ndarray:
        """The share at voltages `r` (ports, S). Analytic within each band, so that `r` may be complex.

        `band_at` gives other voltages to choose the bands by.
        """
        at = r.real if band_at is None else band_at
        z, i, p, exponent, v_low, v_min, v_max, *_, v_cut = self._columns
        share = (z * r + i) * r + (p * r**exponent if self._has_exponent else p)
        if (beyond := (at <= v_min) | (at > v_max)).any():
            outside = np.nonzero(beyond)
            share[outside] = self._outside(r[outside], at[outside], outside[0])
        if self._has_cut:
            share *= np.where((v_cut > 0) & (r.real > v_low), 0.5 * (1 + np.tanh(500 * (r - v_cut))), 1.0)
        return share

    def inside(self, r: np.ndarray) -> np.ndarray:
        """Whether voltages (ports, S) are within each law's band."""
        return (self._table[5, :, None] < r) & (r <= self._table[6, :, None])

    @property
    def mid_band(self) -> np.ndarray:
        """(ports, 1): a voltage within each law's band."""
        return (self._table[5, :, None] + self._table[6, :, None]) / 2

    def jumps(self) -> bool:
        """Whether some law is discontinuous at an end of its band."""
        edges = self._table[5:7].T
        edges = np.where((edges > 0) & np.isfinite(edges), edges, 1.0)
        return bool((np.abs(self.share(edges + 1e-9) - self.share(edges - 1e-9)) > 1e-4).any())

    def slope(self, r: np.ndarray) -> np.ndarray:
        """The derivative of `share`. A complex step, unlike a difference, cannot straddle two bands."""
        return self.share(r + 1e-30j).imag * 1e30

    def _outside(self, r: np.ndarray, at: np.ndarray, ports: np.ndarray) -> np.ndarray:
        v_low, v_min, _, y_low, y_min, y_max = self._table[4:10, ports]
        along = (r - v_low) / np.maximum(v_min - v_low, 1e-12)
        sagging = y_low * v_low + along * (y_min * v_min - y_low * v_low)
        return r * np.where(at <= v_low, r, np.where(at <= v_min, sagging, y_max * r))
