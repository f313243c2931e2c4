"""How a load's power depends on its voltage: the ZIP model, and OpenDSS's changes of model outside a voltage band."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

CUT_OFF_STEEPNESS = 500  # per unit of voltage, as in OpenDSS's ZIPV model
COMPLEX_STEP = 1e-30  # h in `Laws.slope`
PER_COMPLEX_STEP = 1e30
EDGE_OFFSET = 1e-9  # a law is compared this far to either side of an end of its band
LEAST_JUMP = 1e-4  # of the stated power: a smaller difference there counts as continuous


class Law(NamedTuple):
    """Real or reactive power as a share f(r) of its stated value, at r times the load's rated voltage.

        f(r) = y_max r^2                     for v_max < r,
               z r^2 + i r + p r^exponent    for v_min < r <= v_max, the normal band,
               r c(r)                        for v_low < r <= v_min,
               r^2                           for r <= v_low.

    The current c(r) runs in a straight line from y_low v_low at v_low to y_min v_min at v_min. If `v_cut` is above
    zero, f is multiplied above v_low by (1 + tanh(500 (r - v_cut))) / 2, which switches the load off smoothly. f need
    not be continuous at the ends of the normal band. The default is constant power.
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
        table = np.array(laws, dtype=float).reshape(len(laws), len(Law._fields)).T.copy()
        self._law = Law(*table[:, :, None])  # each field is a column (ports, 1)
        self._has_exponent = np.any(self._law.exponent)
        self._has_cut_off = np.any(self._law.v_cut)
        self._outside_table = table[[Law._fields.index(name) for name in ("v_low", "v_min", "y_low", "y_min", "y_max")]]

    def share(self, r: np.ndarray, band_at: np.ndarray | None = None) -> np.ndarray:
        """f(r) for voltages `r` (ports, S). It is analytic within each band, so `r` may be complex.

        If `band_at` (ports, S) is given, those voltages choose the bands in place of `r`.
        """
        law = self._law
        if band_at is None:
            band_at = r.real
        share = (law.z * r + law.i) * r + (law.p * r**law.exponent if self._has_exponent else law.p)
        is_outside = (band_at <= law.v_min) | (band_at > law.v_max)
        if is_outside.any():
            outside = np.nonzero(is_outside)
            share[outside] = self._share_outside(r[outside], band_at[outside], ports=outside[0])
        if self._has_cut_off:
            switched_on = 0.5 * (1 + np.tanh(CUT_OFF_STEEPNESS * (r - law.v_cut)))
            share *= np.where((law.v_cut > 0) & (r.real > law.v_low), switched_on, 1.0)
        return share

    def slope(self, r: np.ndarray) -> np.ndarray:
        """df / dr = Im f(r + j h) / h. A complex step, unlike a finite difference, cannot straddle two bands."""
        return self.share(r + 1j * COMPLEX_STEP).imag * PER_COMPLEX_STEP

    def in_band(self, r: np.ndarray) -> np.ndarray:
        """Whether voltages (ports, S) are within each law's normal band."""
        return (self._law.v_min < r) & (r <= self._law.v_max)

    @property
    def mid_band(self) -> np.ndarray:
        """A voltage (ports, 1) within each law's normal band."""
        return np.add(self._law.v_min, self._law.v_max) / 2

    def jumps(self) -> bool:
        """Whether some law is discontinuous at an end of its normal band."""
        edges = np.hstack([self._law.v_min, self._law.v_max])
        edges = np.where((edges > 0) & np.isfinite(edges), edges, 1.0)
        jump = np.abs(self.share(edges + EDGE_OFFSET) - self.share(edges - EDGE_OFFSET))
        return bool((jump > LEAST_JUMP).any())

    def _share_outside(self, r: np.ndarray, band_at: np.ndarray, ports: np.ndarray) -> np.ndarray:
        """f(r) outside the normal band. The arguments are flat, and `ports` says whose each entry is."""
        v_low, v_min, y_low, y_min, y_max = self._outside_table[:, ports]
        fraction = (r - v_low) / np.maximum(v_min - v_low, 1e-12)
        interpolated = y_low * v_low + fraction * (y_min * v_min - y_low * v_low)
        current = np.where(band_at <= v_min, interpolated, y_max * r)
        return r * np.where(band_at <= v_low, r, current)
