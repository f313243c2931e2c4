"""What HVAC and heat pumps share: a building whose temperature must stay in a band."""

from abc import abstractmethod
from datetime import datetime, timedelta
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from flexcore.devices.base import Device, Forecast
from flexcore.devices.constraints import CostTerm, DeviceConstraints, LinearConstraint
from flexcore.devices.dynamics import Dynamics, StateLimit
from flexcore.devices.key_ranges import Cost, Temperature


def _mid_band_c(given: dict[str, Any]) -> float:
    return float(given.get("temp_min_c", 0.0) + given.get("temp_max_c", 0.0)) / 2


class Building(Device):
    """A load p that drives an indoor temperature F, by the `dynamics` of a subclass. Its limits are

        0 <= p_t <= p_max,        temp_min <= F_t <= temp_max,

    and a period of h hours costs h discomfort_cost |F_t - thermostat|.
    """

    injects: ClassVar[float] = -1.0
    state_name: ClassVar[str] = "temperature"

    power_factor: float = Field(default=0.95, ge=-1, le=1)
    temp_min_c: Temperature = 20.0
    temp_max_c: Temperature = 26.0
    temp_initial_c: Temperature = Field(default_factory=_mid_band_c)
    thermostat_c: Temperature = Field(default_factory=_mid_band_c)
    discomfort_cost: Cost = Field(default=0.0, ge=0)  # for each °C and hour away from the thermostat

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

    @abstractmethod
    def dynamics(self, forecast: Forecast) -> Dynamics:
        """The indoor temperature in °C, driven by the electric power."""

    @abstractmethod
    def why_outside_band(self, too_hot: bool) -> str:
        """Why the building gets too hot, or else too cold, and which keys to change. It follows "as" in a message."""

    def thermal_dynamics(self, retention: float, c_per_mw: float | np.ndarray, forecast: Forecast) -> Dynamics:
        """The law F_t = retention F_{t-1} + (1 - retention) outdoor_t + c_per_mw p_t, within the building's band."""
        return Dynamics(
            retention=retention,
            gain=c_per_mw,
            drift=(1 - retention) * forecast.outdoor_c,
            low=self.temp_min_c,
            high=self.temp_max_c,
            end_low=self.temp_min_c,
        )

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        dynamics = self.dynamics(forecast)
        reachable = dynamics.reachable(state, *self.power_range(forecast))
        low_mw, high_mw = reachable.p_mw
        low_c, high_c = reachable.state
        idle_c, c_per_mw = dynamics.unrolled(state)
        power = LinearConstraint.bounds("power", 0, low_mw, high_mw)
        temperature = LinearConstraint("temperature", {0: c_per_mw}, low_c - idle_c, high_c - idle_c)

        costs = []
        if self.discomfort_cost:
            price = self.discomfort_cost * forecast.hours
            for sign in (1, -1):  # |x| = max(x, 0) + max(-x, 0)
                costs.append(CostTerm(price, {0: sign * c_per_mw}, sign * (idle_c - self.thermostat_c)))
        unreachable = self._unreachable_message(reachable.missed) if reachable.missed else ""
        return DeviceConstraints((power, temperature), unreachable, tuple(costs))

    def uncoordinated(self, state: float, forecast: Forecast) -> np.ndarray:
        """In each period it takes the power that brings the temperature nearest to the thermostat."""
        dynamics = self.dynamics(forecast)
        p_mw = np.zeros(forecast.T)
        indoor_c = state
        for t in range(forecast.T):
            idle_c = dynamics.advance(indoor_c, 0.0, t)
            needed_mw = (self.thermostat_c - idle_c) / dynamics.gain_at(t)
            p_mw[t] = min(max(needed_mw, 0.0), self.p_max_kw / 1e3)
            indoor_c = dynamics.advance(indoor_c, p_mw[t], t)
        return p_mw[None]

    def warnings(self, forecast: Forecast) -> list[str]:
        missed = self.dynamics(forecast).first_missed(self.initial_state, *self.power_range(forecast))
        if missed is None:
            return []
        period, limit = missed
        assert forecast.clock
        when = datetime(1970, 1, 1) + timedelta(seconds=forecast.clock.local_s[period])
        return [f"{self._unreachable_message(limit)}, first on {when:%Y-%m-%d}"]

    def _unreachable_message(self, limit: StateLimit) -> str:
        if limit == "high":
            return f"cannot stay below temp_max_c ({self.temp_max_c:g}), as {self.why_outside_band(too_hot=True)}"
        return f"cannot stay above temp_min_c ({self.temp_min_c:g}), as {self.why_outside_band(too_hot=False)}"
