"""One period of all of a feeder's devices, each run by its own `Device.simulate`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from flexcore.devices.base import Device
from flexcore.devices.simulation.interface import ROUNDING, DeviceConditions


@dataclass(frozen=True, eq=False)
class FleetResponse:
    """The devices' `DeviceResponse`s side by side, as arrays (S, devices).

    Here `violated` also marks a device that did not follow its set-points.
    """

    p_mw: np.ndarray
    q_mvar: np.ndarray
    state: np.ndarray
    violated: np.ndarray
    gained_mwh: np.ndarray
    wear_cost: np.ndarray
    discomfort_cost: np.ndarray


def simulate_fleet(
    devices: Sequence[Device],
    states: np.ndarray,
    p_mw: np.ndarray,
    q_mvar: np.ndarray,
    conditions: Sequence[DeviceConditions],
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
    """
    states = np.broadcast_to(states, p_mw.shape)
    gathered: dict[str, np.ndarray] = {field.name: np.empty(p_mw.shape) for field in fields(FleetResponse)}
    gathered["violated"] = np.empty(p_mw.shape, dtype=bool)
    for d, device in enumerate(devices):
        response = device.simulate(states[:, d], p_mw[:, d], q_mvar[:, d], conditions[d])
        for name, values in gathered.items():
            values[:, d] = getattr(response, name)
        deviation_mva = np.hypot(response.p_mw - p_mw[:, d], response.q_mvar - q_mvar[:, d])
        gathered["violated"][:, d] |= deviation_mva > ROUNDING * device.p_max_kw / 1e3
    return FleetResponse(**gathered)
