"""What devices behind an inverter share: reactive power as one more control, within a rating in kVA."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from flexcore.devices.base import Control, Device, Forecast
from flexcore.devices.constraints import LinearConstraint
from flexcore.devices.key_ranges import Rating

# The widest angle that a side of the polygon inside the kVA circle spans. It gives up 1 - cos(9°) = 1.2% of the radius.
MAX_SIDE_RAD = math.radians(18)


class Inverter(Device):
    """A device whose reactive power q can be controlled, if `reactive_share` is above zero. Its limits are

        |q| <= reactive_share p_max,        p^2 + q^2 <= kva^2.

    A subclass gives its `real_controls`, and q comes after them.
    """

    reactive_share: float = Field(default=0.0, ge=0, le=2)  # of p_max_kw
    kva: Rating | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _has_one_source_of_reactive_power(self) -> Self:
        if self.reactive_share and abs(self.power_factor) != 1:
            raise ValueError(
                "reactive_share makes reactive power a control, so it cannot follow a power_factor; keep one"
            )
        return self

    @property
    def real_controls(self) -> tuple[Control, ...]:
        return (Control(p=1.0),)

    @property
    def controls(self) -> tuple[Control, ...]:
        if self.reactive_share:
            return (*self.real_controls, Control(q=1.0))
        return self.real_controls

    @property
    def largest_mw(self) -> float:
        return self.capped_mw(self.p_max_kw)

    @property
    def largest_mvar(self) -> float:
        """The most reactive power that it can be told to give, in either direction."""
        return self.capped_mw(self.reactive_share * self.p_max_kw)

    def capped_mw(self, p_kw: float) -> float:
        """This power in MW, or what the inverter can carry at its power factor if that is less."""
        inverter_kw = math.inf if self.kva is None else self.kva * abs(self.power_factor)
        return min(p_kw, inverter_kw) / 1e3

    def presence(self, forecast: Forecast) -> np.ndarray:
        """The share (T,) of each period for which the device is connected. Its power limits are scaled by this."""
        return np.ones(forecast.T)

    def real_range(self, forecast: Forecast) -> np.ndarray:
        """Each real control's lowest and highest value (2, real controls, T)."""
        return np.array(self.power_range(forecast))[:, None]

    def control_range(self, forecast: Forecast) -> np.ndarray:
        real_range = self.real_range(forecast)
        if not self.reactive_share:
            return real_range
        q_mvar = self.largest_mvar * self.presence(forecast)
        reactive_range = np.array([[-q_mvar], [q_mvar]])
        return np.concatenate([real_range, reactive_range], axis=1)

    def with_zero_reactive(self, real: np.ndarray) -> np.ndarray:
        """All controls (controls, T), from the real ones and no reactive power."""
        reactive = np.zeros((len(self.controls) - len(real), real.shape[1]))
        return np.vstack([real, reactive])

    def reactive_constraints(self, forecast: Forecast, p_most_mw: np.ndarray) -> list[LinearConstraint]:
        """The bounds on q and the rating in kVA, for a real power of at most `p_most_mw` (T,) in either direction."""
        if not self.reactive_share:
            return []
        presence = self.presence(forecast)
        q_most_mvar = self.largest_mvar * presence
        bounds = LinearConstraint.bounds("reactive power", len(self.real_controls), -q_most_mvar, q_most_mvar)
        return [bounds, *self._kva_polygon(presence, p_most_mw)]

    def _kva_polygon(self, presence: np.ndarray, p_most_mw: np.ndarray) -> list[LinearConstraint]:
        """The circle p^2 + q^2 <= S^2, replaced by chords inside it.

        The bounds on p and q leave only the arc from the angle acos(p_max / S) to asin(q_max / S), and its mirror
        images. That arc is split into equal parts of angle 2 a. The chord whose middle is at the angle phi gives

            |p cos(phi) ± q sin(phi)| <= S cos(a) presence.
        """
        if self.kva is None:
            return []
        rating_mva = self.kva / 1e3
        q_max_mvar = self.largest_mvar
        first_rad = math.acos(min(self.largest_mw / rating_mva, 1))
        last_rad = math.asin(q_max_mvar / rating_mva)
        sides = math.ceil((last_rad - first_rad) / MAX_SIDE_RAD - 1e-9)  # none if the bounds lie inside the circle

        identity = np.eye(len(presence))
        q_control = len(self.real_controls)
        constraints = []
        for side in range(sides):
            half_rad = (last_rad - first_rad) / sides / 2
            middle_rad = first_rad + (2 * side + 1) * half_rad
            per_mw = math.cos(middle_rad)
            per_mvar = math.sin(middle_rad)
            chord_mva = rating_mva * math.cos(half_rad) * presence
            can_bind = per_mw * p_most_mw + per_mvar * q_max_mvar * presence > chord_mva
            limit_mva = np.where(can_bind, chord_mva, np.inf)
            for sign in (1, -1):
                weights = {c: per_mw * control.p * identity for c, control in enumerate(self.real_controls)}
                weights[q_control] = sign * per_mvar * identity
                constraints.append(LinearConstraint("rating in kVA", weights, -limit_mva, limit_mva))
        return constraints
