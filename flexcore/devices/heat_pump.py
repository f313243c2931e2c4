"""A heat pump, which both heats and cools its building."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexcore.devices.base import Forecast
from flexcore.devices.building import Building
from flexcore.devices.dynamics import Dynamics
from flexcore.devices.key_ranges import MOST_KW, MOST_KWH, within
from flexcore.devices.simulation.building import simulate_heat_pump
from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse

LEAST_RETENTION = 1e-12  # Dynamics divides by the retention, which underflows for a building with almost no capacity
LONGEST_TIME_CONSTANT_H = 1e10  # beyond it, the share of its heat that a building loses in a period is mostly rounding


class HeatPump(Building):
    """A building with the heat balance capacity dF/dt = loss (outdoor - F) + m cop p.

    The mode m is 1, for heating, in a period that is forecast to be colder than the thermostat, and otherwise -1.
    The exact solution over a period of h hours is

        F_t = r F_{t-1} + (1 - r) (outdoor_t + m_t cop p_t / loss),        r = exp(-h loss / capacity).

    `Building` has the limits.
    """

    kind: Literal["heat_pump"] = "heat_pump"
    loss_kw_per_c: Annotated[float, within(1e-9, MOST_KW)]
    capacity_kwh_per_c: Annotated[float, within(0, MOST_KWH)] = Field(gt=0)
    cop: float = Field(gt=0, le=20)

    @model_validator(mode="after")
    def _loses_heat(self) -> Self:
        time_constant_h = self.capacity_kwh_per_c / self.loss_kw_per_c
        if time_constant_h > LONGEST_TIME_CONSTANT_H:
            raise ValueError(
                f"capacity_kwh_per_c over loss_kw_per_c is a time constant of {time_constant_h:g} hours, and may be "
                f"at most {LONGEST_TIME_CONSTANT_H:g}; lower the first or raise the second"
            )
        return self

    def dynamics(self, forecast: Forecast) -> Dynamics:
        retention = max(math.exp(-forecast.hours * self.loss_kw_per_c / self.capacity_kwh_per_c), LEAST_RETENTION)
        mode = np.where(forecast.outdoor_c < self.thermostat_c, 1.0, -1.0)
        c_per_mw = mode * (1 - retention) * 1e3 * self.cop / self.loss_kw_per_c
        return self.thermal_dynamics(retention, c_per_mw, forecast)

    def why_outside_band(self, too_hot: bool) -> str:
        return "it is too weak (raise p_max_kw or cop, or lower loss_kw_per_c)"

    def simulate(
        self, state: np.ndarray, p_mw: np.ndarray, q_mvar: np.ndarray, conditions: DeviceConditions
    ) -> DeviceResponse:
        return simulate_heat_pump(self, state, p_mw, conditions)
