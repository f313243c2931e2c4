"""One period of all of a feeder's devices, each run by its own `Device.simulate`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from flexcore.devices.base import Device
from flexcore.devices.simulation.interface import ROUNDING, DeviceConditions, DeviceResponse


@dataclass(frozen=True, eq=False)
class FleetResponse:
    """The devices' `DeviceResponse`s side by side, as arrays (S, devices).

    Here `violated` also marks a device that did not follow its set-points. `pv_shortfall_mw` is by how much PV fell
    short of its set-point where that is no violation.
    """

    p_mw: np.ndarray
    q_mvar: np.ndarray
    state: np.ndarray
    violated: np.ndarray
    gained_mwh: np.ndarray
    grid_equivalent_mwh: np.ndarray
    wear_cost: np.ndarray
    discomfort_cost: np.ndarray
    pv_shortfall_mw: np.ndarray


def simulate_fleet(
    devices: Sequence[Device],
    states: np.ndarray,
    p_mw: np.ndarray,
    q_mvar: np.ndarray,
    conditions: Sequence[DeviceConditions],
    outside_set: np.ndarray | bool = False,
) -> FleetResponse:
    """What the devices do in one period, for S samples.

    Parameters
    ----------
    states : (devices,) or (S, devices) array
        The states at the start of the period.
    p_mw, q_mvar : (S, devices) arrays
        The set-points.
    conditions : sequence of DeviceConditions
        What each device meets.
    outside_set : (S, devices) array of bool
        Where no offer promised that a PV set-point would be available. PV then follows it by giving what it has.
    """
    states = np.broadcast_to(states, p_mw.shape)
    outside_set = np.broadcast_to(outside_set, p_mw.shape)
    gathered: dict[str, np.ndarray] = {field.name: np.zeros(p_mw.shape) for field in fields(FleetResponse)}
    gathered["violated"] = np.empty(p_mw.shape, dtype=bool)
    response_fields = [field.name for field in fields(DeviceResponse)]
    for d, device in enumerate(devices):
        response = device.simulate(states[:, d], p_mw[:, d], q_mvar[:, d], conditions[d])
        for name in response_fields:
            gathered[name][:, d] = getattr(response, name)

        rounding_mw = ROUNDING * device.p_max_kw / 1e3
        due_mw = p_mw[:, d]
        if device.follows_pv_availability:
            lacking_mw = due_mw - device.p_max_kw / 1e3 * conditions[d].pv_pu
            shortfall_mw = np.where(outside_set[:, d] & (lacking_mw > rounding_mw), lacking_mw, 0)
            gathered["pv_shortfall_mw"][:, d] = shortfall_mw
            due_mw = due_mw - shortfall_mw
        deviation_mva = np.hypot(response.p_mw - due_mw, response.q_mvar - q_mvar[:, d])
        gathered["violated"][:, d] |= deviation_mva > rounding_mw
    return FleetResponse(**gathered)
