"""The paper's HVAC: a building that one machine either cools or heats."""

from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexcore.devices.base import Device, Weather
from flexcore.devices.rows import DeviceRows, Dynamics, Limit, state_bands


def _mid_band_c(given: dict[str, Any]) -> float:
    return float(given.get("temp_min_c", 0.0) + given.get("temp_max_c", 0.0)) / 2


class HVAC(Device):
    injects: ClassVar[float] = -1.0
    state_name: ClassVar[str] = "temperature"

    kind: Literal["hvac"] = "hvac"
    power_factor: float = Field(default=0.95, ge=-1, le=1)
    alpha: float = Field(default=0.1, gt=0, lt=1)  # share of the gap to outdoors that closes in an hour
    # By default, full power holds the building 25 °C below the outdoor temperature.
    beta_c_per_kwh: float = Field(default_factory=lambda given: -25 * given.get("alpha", 1) / given.get("p_max_kw", 1))
    temp_min_c: float = 20.0
    temp_max_c: float = 26.0
    temp_initial_c: float = Field(default_factory=_mid_band_c)
    thermostat_c: float = Field(default_factory=_mid_band_c)

    @model_validator(mode="after")
    def _band_is_usable(self) -> Self:
        if self.beta_c_per_kwh == 0:
            raise ValueError("beta_c_per_kwh must be negative for cooling or positive for heating")
        if self.temp_min_c >= self.temp_max_c:
            raise ValueError(f"temp_min_c ({self.temp_min_c}) must be below temp_max_c ({self.temp_max_c})")
        for key in ("temp_initial_c", "thermostat_c"):
            if not self.temp_min_c <= getattr(self, key) <= self.temp_max_c:
                raise ValueError(f"{key} ({getattr(self, key)}) must lie between temp_min_c and temp_max_c")
        return self

    @property
    def initial_state(self) -> float:
        return self.temp_initial_c

    def dynamics(self, weather: Weather) -> Dynamics:
        keep = (1 - self.alpha) ** weather.hours
        return Dynamics(
            keep=keep,
            gain=weather.hours * self.beta_c_per_kwh * 1e3,
            drift=(1 - keep) * weather.outdoor_c,
            low=self.temp_min_c,
            high=self.temp_max_c,
            end_low=self.temp_min_c,
        )

    def rows(self, state: float, weather: Weather) -> DeviceRows:
        bands, missed = state_bands(self.state_name, self.dynamics(weather), state, *self.power_range(weather))
        return DeviceRows(bands, self._out_of_reach(missed) if missed else "")

    def _out_of_reach(self, limit: Limit) -> str:
        hot, cools = limit == "high", self.beta_c_per_kwh < 0
        bound = f"below temp_max_c ({self.temp_max_c:g})" if hot else f"above temp_min_c ({self.temp_min_c:g})"
        cause = "it is too weak" if hot == cools else f"it only {'cools' if cools else 'heats'}"
        return f"cannot stay {bound}, as {cause} (beta_c_per_kwh is negative to cool and positive to heat)"

    def uncoordinated(self, state: float, weather: Weather) -> np.ndarray:
        dynamics, p_mw = self.dynamics(weather), np.zeros_like(weather.pv_pu)
        for t in range(len(p_mw)):
            needed_mw = (self.thermostat_c - dynamics.advance(state, 0.0, t)) / dynamics.gain
            p_mw[t] = min(max(needed_mw, 0.0), self.p_max_kw / 1e3)
            state = dynamics.advance(state, p_mw[t], t)
        return p_mw[None]
