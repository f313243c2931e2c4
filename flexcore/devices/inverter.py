"""What devices behind an inverter share: reactive power as one more control, within a rating in kVA."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from flexcore.devices.base import Control, Device, Forecast
from flexcore.devices.constraints import Band

CHORD_RAD = math.radians(18)  # the longest side of the polygon within the kVA circle, which gives up 1.2% of the radius


class Inverter(Device):
    """A kind gives its `real_controls`. Reactive power, if it is controlled, comes after them."""

    reactive_share: float = Field(default=0.0, ge=0, le=2)  # of p_max_kw
    kva: float | None = Field(default=None, gt=0)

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
        return (*self.real_controls, *[Control(q=1.0)] * bool(self.reactive_share))

    def within_kva(self, p_kw: float) -> float:
        """This much real power, or what the inverter can carry if that is less, in MW."""
        return min(p_kw, (self.kva or math.inf) * abs(self.power_factor)) / 1e3

    def presence(self, forecast: Forecast) -> np.ndarray:
        """The share of each period for which it is connected."""
        return np.ones_like(forecast.pv_pu)

    def real_range(self, forecast: Forecast) -> np.ndarray:
        return np.array(self.power_range(forecast))[:, None]

    def control_range(self, forecast: Forecast) -> np.ndarray:
        if not self.reactive_share:
            return self.real_range(forecast)
        q_mvar = self.within_kva(self.reactive_share * self.p_max_kw) * self.presence(forecast)
        return np.concatenate([self.real_range(forecast), np.array([[-q_mvar], [q_mvar]])], axis=1)

    def with_no_reactive(self, real: np.ndarray) -> np.ndarray:
        """All its controls (controls, T), from the real ones."""
        return np.vstack([real, np.zeros((len(self.controls) - len(real), real.shape[1]))])

    def reactive_bands(self, forecast: Forecast, p_most_mw: np.ndarray) -> list[Band]:
        """For real power of up to this size (T,), either way. Sides of the polygon that cannot bind get no limit."""
        if not self.reactive_share:
            return []
        present, own = self.presence(forecast), len(self.real_controls)
        q_mvar, eye = self.within_kva(self.reactive_share * self.p_max_kw), np.eye(len(present))
        bands = [Band.bounds("reactive power", own, -q_mvar * present, q_mvar * present)]
        if self.kva is None:
            return bands
        rating = self.kva / 1e3
        first, last = math.acos(min(self.largest_mw / rating, 1)), math.asin(q_mvar / rating)
        sides = max(math.ceil((last - first) / CHORD_RAD - 1e-9), 0)
        for side, way in ((side, way) for side in range(sides) for way in (1, -1)):
            half = (last - first) / sides / 2
            along, across = math.cos(first + (2 * side + 1) * half), math.sin(first + (2 * side + 1) * half)
            limit = rating * math.cos(half) * present
            limit = np.where(along * p_most_mw + across * q_mvar * present > limit, limit, np.inf)
            weights = {c: along * control.p * eye for c, control in enumerate(self.real_controls)}
            bands.append(Band("rating in kVA", weights | {own: way * across * eye}, -limit, limit))
        return bands

    @property
    def largest_mw(self) -> float:
        return self.within_kva(self.p_max_kw)
