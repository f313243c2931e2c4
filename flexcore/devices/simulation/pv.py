"""The simulation of PV."""

from typing import TYPE_CHECKING

import numpy as np

from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse
from flexcore.devices.simulation.inverter import limit_to_inverter

if TYPE_CHECKING:
    from flexcore.devices.pv import PV


def simulate_pv(
    pv: "PV", state: np.ndarray, p_mw: np.ndarray, q_mvar: np.ndarray, conditions: DeviceConditions
) -> DeviceResponse:
    """The set-point is clipped to 0 <= p <= p_max pv_pu, and then to the inverter's limits."""
    available_mw = pv.p_max_kw / 1e3 * conditions.pv_pu
    p_mw = np.clip(p_mw, 0, available_mw)
    p_mw, q_mvar = limit_to_inverter(pv, p_mw, q_mvar)
    return DeviceResponse(p_mw, q_mvar, state)
