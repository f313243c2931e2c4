"""A heat pump and its building: capacity dF/dt = loss (outdoor - F) ± cop p, solved exactly over each period."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from flexcore.devices.base import Forecast
from flexcore.devices.building import Building
from flexcore.devices.constraints import Dynamics


class HeatPump(Building):
    """It heats in a period that is forecast to be colder than its thermostat, and otherwise cools."""

    kind: Literal["heat_pump"] = "heat_pump"
    loss_kw_per_c: float = Field(gt=0)
    capacity_kwh_per_c: float = Field(gt=0)
    cop: float = Field(gt=0, le=20)

    def dynamics(self, forecast: Forecast) -> Dynamics:
        keep = max(math.exp(-forecast.hours * self.loss_kw_per_c / self.capacity_kwh_per_c), 1e-12)
        mode = np.where(forecast.outdoor_c < self.thermostat_c, 1.0, -1.0)
        gain = mode * (1 - keep) * 1e3 * self.cop / self.loss_kw_per_c
        return Dynamics(keep, gain, (1 - keep) * forecast.outdoor_c, self.temp_min_c, self.temp_max_c, self.temp_min_c)

    def cause(self, too_hot: bool) -> str:
        return "it is too weak (raise p_max_kw or cop, or lower loss_kw_per_c)"
