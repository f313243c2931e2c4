"""A heat pump, which both heats and cools its building."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from flexcore.devices.base import Forecast
from flexcore.devices.building import Building
from flexcore.devices.dynamics import Dynamics
from flexcore.devices.simulation.building import simulate_heat_pump
from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse

LEAST_RETENTION = 1e-12  # Dynamics divides by the retention, which underflows for a building with almost no capacity


class HeatPump(Building):
    """A building with the heat balance capacity dF/dt = loss (outdoor - F) + m cop p.

    The mode m is 1, for heating, in a period that is forecast to be colder than the thermostat, and otherwise -1.
    The exact solution over a period of h hours is

        F_t = r F_{t-1} + (1 - r) (outdoor_t + m_t cop p_t / loss),        r = exp(-h loss / capacity).

    `Building` has the limits.
    """

    kind: Literal["heat_pump"] = "heat_pump"
    loss_kw_per_c: float = Field(gt=0)
    capacity_kwh_per_c: float = Field(gt=0)
    cop: float = Field(gt=0, le=20)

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
