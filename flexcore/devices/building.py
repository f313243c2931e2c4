"""What HVAC and heat pumps share: a building whose temperature must stay in a band."""

from datetime import datetime, timedelta
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from flexcore.devices.base import Device, Forecast
from flexcore.devices.constraints import Band, Charge, DeviceConstraints, Dynamics, Limit, reachable


def mid_band_c(given: dict[str, Any]) -> float:
    return float(given.get("temp_min_c", 0.0) + given.get("temp_max_c", 0.0)) / 2


class Building(Device):
    """A kind gives its `dynamics`, and says why it cannot keep a limit."""

    injects: ClassVar[float] = -1.0
    state_name: ClassVar[str] = "temperature"

    power_factor: float = Field(default=0.95, ge=-1, le=1)
    temp_min_c: float = 20.0
    temp_max_c: float = 26.0
    temp_initial_c: float = Field(default_factory=mid_band_c)
    thermostat_c: float = Field(default_factory=mid_band_c)
    discomfort_cost: float = Field(default=0.0, ge=0)  # for each °C and hour away from the thermostat

    @model_validator(mode="after")
    def _band_is_usable(self) -> Self:
        if self.temp_min_c >= self.temp_max_c:
            raise ValueError(f"temp_min_c ({self.temp_min_c}) must be below temp_max_c ({self.temp_max_c})")
        for key in ("temp_initial_c", "thermostat_c"):
            if not self.temp_min_c <= getattr(self, key) <= self.temp_max_c:
                raise ValueError(f"{key} ({getattr(self, key)}) must lie between temp_min_c and temp_max_c")
        return self

    @property
    def initial_state(self) -> float:
        return self.temp_initial_c

    def dynamics(self, forecast: Forecast) -> Dynamics:
        raise NotImplementedError

    def cause(self, too_hot: bool) -> str:
        raise NotImplementedError

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        dynamics = self.dynamics(forecast)
        power, (low, high), missed = reachable(dynamics, state, *self.power_range(forecast))
        idle_c, per_mw = dynamics.response(state)
        bands = Band.bounds("power", 0, *power), Band(self.state_name, {0: per_mw}, low - idle_c, high - idle_c)
        ways, price = (1, -1) if self.discomfort_cost else (), self.discomfort_cost * forecast.hours
        charges = tuple(Charge(price, {0: way * per_mw}, way * (idle_c - self.thermostat_c)) for way in ways)
        return DeviceConstraints(bands, self._out_of_reach(missed) if missed else "", charges)

    def warnings(self, forecast: Forecast) -> list[str]:
        if not (missed := self.dynamics(forecast).first_missed(self.initial_state, *self.power_range(forecast))):
            return []
        assert forecast.clock
        when = datetime(1970, 1, 1) + timedelta(seconds=forecast.clock.local_s[missed[0]])
        return [f"{self._out_of_reach(missed[1])}, first on {when:%Y-%m-%d}"]

    def _out_of_reach(self, limit: Limit) -> str:
        hot = limit == "high"
        bound = f"below temp_max_c ({self.temp_max_c:g})" if hot else f"above temp_min_c ({self.temp_min_c:g})"
        return f"cannot stay {bound}, as {self.cause(hot)}"

    def uncoordinated(self, state: float, forecast: Forecast) -> np.ndarray:
        dynamics, p_mw = self.dynamics(forecast), np.zeros_like(forecast.pv_pu)
        for t, gain in enumerate(np.broadcast_to(dynamics.gain, len(p_mw))):
            needed_mw = (self.thermostat_c - dynamics.advance(state, 0.0, t)) / gain
            p_mw[t] = min(max(needed_mw, 0.0), self.p_max_kw / 1e3)
            state = dynamics.advance(state, p_mw[t], t)
        return p_mw[None]
