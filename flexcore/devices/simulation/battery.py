"""The simulation of a battery, whether stationary or in an EV."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse, outside_range
from flexcore.devices.simulation.inverter import limit_to_inverter

if TYPE_CHECKING:
    from flexcore.devices.ev import EV
    from flexcore.devices.storage import Storage


def simulate_storage(
    storage: "Storage", energy_mwh: np.ndarray, p_mw: np.ndarray, q_mvar: np.ndarray, conditions: DeviceConditions
) -> DeviceResponse:
    """Self-discharge leaves kappa^h of the energy after h hours, and `simulate_battery` starts from that.

    A net gain x since the run began is worth the eta_d x that it can deliver, and a net loss the x / eta_c that puts it
    back. The period is credited with the change in that, so that the periods add up to the worth of the run's net gain.
    """
    kept_mwh = storage.kappa**conditions.hours * energy_mwh
    response = simulate_battery(
        storage,
        kept_mwh,
        p_mw,
        q_mvar,
        hours=conditions.hours,
        charge_kw=storage.charge_max_kw,
        discharge_kw=storage.p_max_kw,
    )

    def net_gain_at_grid_mwh(held_mwh: np.ndarray) -> np.ndarray:
        gain_mwh = held_mwh - storage.soc_initial * storage.energy_kwh / 1e3
        return np.where(gain_mwh > 0, gain_mwh * storage.discharge_efficiency, gain_mwh / storage.charge_efficiency)

    return replace(
        response,
        gained_mwh=response.state - energy_mwh,  # the self-discharge counts as a loss
        grid_equivalent_mwh=net_gain_at_grid_mwh(response.state) - net_gain_at_grid_mwh(energy_mwh),
    )


def simulate_battery(
    battery: "Storage | EV",
    energy_mwh: np.ndarray,
    p_mw: np.ndarray,
    q_mvar: np.ndarray,
    *,
    hours: float,
    charge_kw: float,
    discharge_kw: float,
    presence: float = 1.0,
) -> DeviceResponse:
    """One period of h hours, for the share `presence` of which the battery is connected.

    The set-point is clipped so that the battery stops when it is full or at `soc_min`, then to its power ratings times
    `presence`, and then to the inverter's limits. With the resulting mean power p, the energy e becomes

        e - h p / eta_d    when discharging (p > 0),
        e - h p eta_c      when charging,

    and wear costs h wear_cost_per_mwh max(p, 0).
    """
    eta_c = battery.charge_efficiency
    eta_d = battery.discharge_efficiency
    full_mwh = battery.energy_kwh / 1e3
    empty_mwh = battery.soc_min * full_mwh

    def power_to_reach(target_mwh: float) -> np.ndarray:
        surplus_mwh = energy_mwh - target_mwh
        return np.where(surplus_mwh > 0, surplus_mwh * eta_d, surplus_mwh / eta_c) / hours

    p_mw = np.clip(p_mw, power_to_reach(full_mwh), power_to_reach(empty_mwh))
    p_mw = np.clip(p_mw, -presence * charge_kw / 1e3, presence * discharge_kw / 1e3)
    p_mw, q_mvar = limit_to_inverter(battery, p_mw, q_mvar, presence)

    end_mwh = energy_mwh - hours * np.where(p_mw > 0, p_mw / eta_d, p_mw * eta_c)
    return DeviceResponse(
        p_mw,
        q_mvar,
        state=end_mwh,
        violated=outside_range(end_mwh, empty_mwh, full_mwh),
        gained_mwh=end_mwh - energy_mwh,
        wear_cost=battery.wear_cost_per_mwh * hours * np.maximum(p_mw, 0),
    )
