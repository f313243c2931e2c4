"""The uncertainty set: what is uncertain in each period, and how each axis of zeta moves the network's profiles."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flexcore.problems.uncertainty import LOAD_CLASSES
from tdflex.agents.model.network_profiles import IDLE, LOAD_COLUMNS, PV_COLUMN, SOURCE, NetworkProfiles

# The names of the axes, besides the load classes
LOAD = "load"
PV = "pv"
SOURCE_V = "source_v"


@dataclass(frozen=True, eq=False)
class UncertaintyModel:
    """In each period, column j of the network's profiles takes the level

        centre_j + width_j zeta_k,        |zeta| <= 1,

    where k is the axis of the column's role. For loads this is the model of Cui, Zamzam and Bernstein, with the
    forecast as the centre and `delta` times the forecast as the width.

    Attributes
    ----------
    delta : float
        The largest error of a load, as a share of its forecast.
    pv_delta : float
        The largest error of PV availability, as a share of the rating.
    source : float
        The largest error of the source's voltage, as a share of the stated one.
    measured_axes : tuple of str
        The series that come with measurements, of which this model has only the forecast.
    learned : mapping of (2, steps) arrays
        For some axes, the mean error and the width to use in place of zero and `delta` or `pv_delta`. They are NaN in
        steps for which too little was known.
    """

    network_profiles: NetworkProfiles
    delta: float
    pv_delta: float = 0.0
    source: float = 0.0
    measured_axes: tuple[str, ...] = ()
    learned: Mapping[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def axes(self) -> tuple[str, ...]:
        """The names of the entries of zeta. A measured series for all loads has one error, and not one a class."""
        axes = [LOAD] if LOAD in self.measured_axes else list(LOAD_CLASSES)
        if self.pv_delta or PV in self.learned:
            axes.append(PV)
        if self.source:
            axes.append(SOURCE_V)
        return tuple(axes)

    @property
    def K(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def pv_axis(self) -> int | None:
        """The position of the PV error in zeta, if it has one."""
        return self.axes.index(PV) if PV in self.axes else None

    @cached_property
    def axis_of_role(self) -> list[str]:
        """For each role that can have an error, the name of its axis, whether or not that is among `axes`."""
        load_axes = [LOAD] * len(LOAD_CLASSES) if LOAD in self.axes else LOAD_CLASSES
        return [*load_axes, PV, SOURCE_V]

    @cached_property
    def axis_matrix(self) -> np.ndarray:
        """A matrix (K, columns) with 1 where an axis moves a column of the profiles, and otherwise 0."""
        axis_matrix = np.zeros((self.K, len(self.network_profiles.role)))
        for role, axis in enumerate(self.axis_of_role):
            if axis in self.axes:
                axis_matrix[self.axes.index(axis), self.network_profiles.role == role] = 1
        return axis_matrix

    def centre_and_width(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The centre (columns,) and the width (columns,) of each profile in this step.

        With a mean error m and a largest deviation d from it, a profile whose forecast is f ranges over

            a load:             f max(1 + m - d, 0)  to  f (1 + m + d),
            the source:         f ± d,
            PV availability:    f ± min(d, f),
            measured PV:        f + m ± d, cut to the range from 0 to 1.

        Measured PV has no error in a step for which none is forecast, unless a learned set gives it one.
        """
        forecast = self.network_profiles.forecast[step]
        role = self.network_profiles.role
        mean, deviation = self._errors_by_role(step)
        p_and_q = 1 + 1j if np.iscomplexobj(forecast) else 1  # a complex profile scales reactive power separately

        low = np.maximum(1 + mean - deviation, 0)[role]
        high = (1 + mean + deviation)[role]
        centre = forecast * (low + high) / 2
        width = forecast * (high - low) / 2

        width[SOURCE] = self.source * p_and_q

        is_pv = role == PV_COLUMN
        centre[is_pv] = forecast[is_pv]
        width[is_pv] = np.clip(forecast[is_pv].real, 0, deviation[PV_COLUMN]) * p_and_q

        pv_is_learned = PV in self.learned and deviation[PV_COLUMN] != self.pv_delta
        if PV in self.measured_axes and (forecast[PV_COLUMN] or pv_is_learned):
            expected = forecast[PV_COLUMN].real + mean[PV_COLUMN]
            ends = np.clip(expected + deviation[PV_COLUMN] * np.array([-1, 1]), 0, 1)
            centre[PV_COLUMN] = ends.mean() * p_and_q
            width[PV_COLUMN] = np.ptp(ends) / 2 * p_and_q
        return centre, width

    def _errors_by_role(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Each role's mean error, and its largest deviation from that: as learned if known, and otherwise as stated."""
        mean = np.zeros(IDLE + 1)
        deviation = np.zeros(IDLE + 1)
        deviation[LOAD_COLUMNS] = self.delta
        deviation[PV_COLUMN] = self.pv_delta
        deviation[SOURCE] = self.source
        for role, axis in enumerate(self.axis_of_role):
            if axis in self.learned and np.isfinite(self.learned[axis][1, step]):
                mean[role], deviation[role] = self.learned[axis][:, step]
        return mean, deviation

    def levels(self, step: int, zeta: np.ndarray) -> np.ndarray:
        """The value of every profile (..., columns) under the errors `zeta` (..., K)."""
        centre, width = self.centre_and_width(step)
        return centre + width * (zeta @ self.axis_matrix)

    def scale(self, step: int, zeta: np.ndarray) -> np.ndarray:
        """The network's scale (..., entries) under the errors `zeta` (..., K)."""
        return self.levels(step, zeta)[..., self.network_profiles.column]

    def directions(self, step: int) -> np.ndarray:
        """The derivative (entries, K) of the network's scale with respect to zeta."""
        _, width = self.centre_and_width(step)
        return (self.axis_matrix * width).T[self.network_profiles.column]

    def clip_pv_error(self, step: int, zeta: np.ndarray) -> np.ndarray:
        """The errors `zeta` (..., K), with the PV error clipped so that the availability stays between 0 and 1."""
        centre, width = self.centre_and_width(step)
        pv_centre = centre[PV_COLUMN].real
        pv_width = width[PV_COLUMN].real
        if self.pv_axis is None or not pv_width:
            return zeta
        zeta = zeta.copy()
        zeta[..., self.pv_axis] = np.clip(zeta[..., self.pv_axis], -pv_centre / pv_width, (1 - pv_centre) / pv_width)
        return zeta
