"""The simulation of a building's indoor temperature F, over a period of h hours."""

import math
from typing import TYPE_CHECKING

import numpy as np

from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse, outside_range

if TYPE_CHECKING:
    from flexcore.devices.building import Building
    from flexcore.devices.heat_pump import HeatPump
    from flexcore.devices.hvac import HVAC


def simulate_hvac(hvac: "HVAC", indoor_c: np.ndarray, p_mw: np.ndarray, conditions: DeviceConditions) -> DeviceResponse:
    """With the set-point clipped to 0 <= p <= p_max, F becomes F + (1 - (1 - alpha)^h) (outdoor - F) + h beta p."""
    p_mw = np.clip(p_mw, 0, hvac.p_max_kw / 1e3)
    share_closed = 1 - (1 - hvac.alpha) ** conditions.hours
    from_outdoors_c = share_closed * (conditions.outdoor_c - indoor_c)
    from_machine_c = hvac.beta_c_per_kwh * 1e3 * p_mw * conditions.hours
    return _response(hvac, p_mw, indoor_c + from_outdoors_c + from_machine_c, conditions.hours)


def simulate_heat_pump(
    pump: "HeatPump", indoor_c: np.ndarray, p_mw: np.ndarray, conditions: DeviceConditions
) -> DeviceResponse:
    """With the set-point clipped to 0 <= p <= p_max, F decays towards the steady state of its heat balance:

        steady = outdoor ± cop p / loss,        F becomes steady + (F - steady) exp(-h loss / capacity).

    The pump heats if the period was forecast to be colder than its thermostat, and otherwise cools.
    """
    p_mw = np.clip(p_mw, 0, pump.p_max_kw / 1e3)
    sign = 1 if conditions.outdoor_forecast_c < pump.thermostat_c else -1
    heat_kw = pump.cop * 1e3 * p_mw * sign
    steady_c = conditions.outdoor_c + heat_kw / pump.loss_kw_per_c
    time_constant_h = pump.capacity_kwh_per_c / pump.loss_kw_per_c
    end_c = steady_c + (indoor_c - steady_c) * math.exp(-conditions.hours / time_constant_h)
    return _response(pump, p_mw, end_c, conditions.hours)


def _response(building: "Building", p_mw: np.ndarray, end_c: np.ndarray, hours: float) -> DeviceResponse:
    """A temperature outside the band is a violation, and discomfort costs h discomfort_cost |F - thermostat|."""
    return DeviceResponse(
        p_mw,
        q_mvar=0 * p_mw,
        state=end_c,
        violated=outside_range(end_c, building.temp_min_c, building.temp_max_c),
        discomfort_cost=building.discomfort_cost * hours * np.abs(end_c - building.thermostat_c),
    )
