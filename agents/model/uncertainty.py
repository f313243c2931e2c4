"""The error model: what is uncertain in each period, and how each axis of zeta moves the network and the sun."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flexcore.problems.uncertainty import LOAD_CLASSES
from tdflex.agents.model.network_profiles import PV_COLUMN, SOURCE, NetworkProfiles

LOAD, PV, SOURCE_V = "load", "pv", "source_v"


@dataclass(frozen=True, eq=False)
class UncertaintyModel:
    """In each period |zeta| <= 1. Each of the `network_profiles` is its centre plus its width times its axis of zeta.

    A load's width is `delta` of its forecast, the sun's is `pv_delta` of the rating, and the source's is `source`.
    `forecast_only` names the axes whose outcome is measured, not drawn. `learned` has, for some of them, the mean
    and the width (2, n) to use instead; NaN where too little is known yet.
    """

    network_profiles: NetworkProfiles
    delta: float
    pv_delta: float = 0.0
    source: float = 0.0
    forecast_only: tuple[str, ...] = ()
    learned: Mapping[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def axes(self) -> tuple[str, ...]:
        """One measured series for all loads has one error, not three."""
        loads = (LOAD,) if LOAD in self.forecast_only else LOAD_CLASSES
        return (*loads, *[PV] * bool(self.pv_delta or PV in self.learned), *[SOURCE_V] * bool(self.source))

    @property
    def K(self) -> int:
        return len(self.axes)

    @property
    def pv_axis(self) -> int | None:
        return self.axes.index(PV) if PV in self.axes else None

    @cached_property
    def names(self) -> list[str]:
        """For each role that can have an error, its axis."""
        return [*(LOAD if LOAD in self.axes else each for each in LOAD_CLASSES), PV, SOURCE_V]

    @cached_property
    def member(self) -> np.ndarray:
        """(K, columns): 1 where a column is on an axis."""
        names = np.array([*self.names, "", ""])[self.network_profiles.role]
        return (np.array(self.axes)[:, None] == names).astype(float)

    def spread(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Each column's centre and width."""
        forecast, role = self.network_profiles.forecast[step], self.network_profiles.role
        mean, size = np.zeros(len(self.names) + 2), np.array([*[self.delta] * 3, self.pv_delta, self.source, 0, 0])
        for k, name in enumerate(self.names):
            if name in self.learned and np.isfinite(self.learned[name][1, step]):
                mean[k], size[k] = self.learned[name][:, step]
        low, high = np.maximum(1 + mean - size, 0)[role], (1 + mean + size)[role]
        centre, width = forecast * (low + high) / 2, forecast * (high - low) / 2
        both = 1 + 1j if np.iscomplexobj(forecast) else 1
        width[SOURCE] = self.source * both
        # The sun's error is a share of the rating, but cannot take away more than there is.
        sunny = role == PV_COLUMN
        centre[sunny], width[sunny] = forecast[sunny], np.clip(forecast[sunny].real, 0, size[PV_COLUMN]) * both
        if PV in self.forecast_only and (
            forecast[PV_COLUMN] or (PV in self.learned and size[PV_COLUMN] != self.pv_delta)
        ):
            ends = np.clip(forecast[PV_COLUMN].real + mean[PV_COLUMN] + size[PV_COLUMN] * np.array([-1, 1]), 0, 1)
            centre[PV_COLUMN], width[PV_COLUMN] = ends.mean() * both, np.ptp(ends) / 2 * both
        return centre, width

    def levels(self, step: int, zeta: np.ndarray) -> np.ndarray:
        """Every series (..., columns) under these errors (..., K)."""
        centre, width = self.spread(step)
        return centre + width * (zeta @ self.member)

    def scale(self, step: int, zeta: np.ndarray) -> np.ndarray:
        """The network's scale (..., entries)."""
        return self.levels(step, zeta)[..., self.network_profiles.column]

    def directions(self, step: int) -> np.ndarray:
        """How the scale changes with zeta (entries, K)."""
        return (self.member * self.spread(step)[1]).T[self.network_profiles.column]

    def possible(self, step: int, zeta: np.ndarray) -> np.ndarray:
        """These errors, with the sun's held where it leaves the sun between none and the rating."""
        centre, width = (part[PV_COLUMN].real for part in self.spread(step))
        if self.pv_axis is None or not width:
            return zeta
        zeta = zeta.copy()
        zeta[..., self.pv_axis] = np.clip(zeta[..., self.pv_axis], -centre / width, (1 - centre) / width)
        return zeta
