"""The energy that a feeder's batteries and EVs gain, worked out from its reports where they do not state it."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tdflex.agents.messages.schema import Inventory, StepReport

log = logging.getLogger("tdflex")


class Gain(NamedTuple):
    """A step's rise in stored energy, in the batteries and as its equivalent at the grid. See `Account`."""

    stored_mwh: float
    grid_equivalent_mwh: float


class BatteryEnergy:
    """Follows one feeder's reports, for steps of `hours`.

    A stationary battery's gain comes from its states. An EV's state jumps when it arrives, so its gain comes from its
    power. A device whose efficiencies are not in the inventory has no losses.
    """

    def __init__(self, inventory: Inventory, hours: float) -> None:
        devices = inventory.devices
        self._hours = hours
        self._is_storage = np.array([device["kind"] == "storage" for device in devices], dtype=bool)
        self._is_ev = np.array([device["kind"] == "ev" for device in devices], dtype=bool)
        self._eta_c = np.array([_efficiency(device, "charge_efficiency") for device in devices])
        self._eta_d = np.array([_efficiency(device, "discharge_efficiency") for device in devices])
        self._initial_states = inventory.initial_states
        self._states = inventory.initial_states

    def advance(self, report: StepReport) -> Gain:
        """The realized gain in the step of this report, which must be the next one."""
        storage_mwh = report.states - self._states
        storage_at_grid_mwh = self._net_gain_at_grid_mwh(report.states) - self._net_gain_at_grid_mwh(self._states)
        self._states = report.states

        ev_mwh = -self._hours * np.maximum(report.p_mw / self._eta_d, report.p_mw * self._eta_c)
        ev_at_grid_mwh = ev_mwh / self._eta_c
        return Gain(
            stored_mwh=storage_mwh[self._is_storage].sum() + ev_mwh[self._is_ev].sum(),
            grid_equivalent_mwh=storage_at_grid_mwh[self._is_storage].sum() + ev_at_grid_mwh[self._is_ev].sum(),
        )

    def _net_gain_at_grid_mwh(self, states: np.ndarray) -> np.ndarray:
        """min(eta_d x, x / eta_c) for each device, where x is its gain since the run began."""
        gain_mwh = states - self._initial_states
        return np.minimum(gain_mwh * self._eta_d, gain_mwh / self._eta_c)


def _efficiency(device: Mapping[str, Any], key: str) -> float:
    """An external feeder's inventory may hold anything under the key."""
    value = device.get(key)
    if isinstance(value, int | float) and 0 < value <= 1:
        return float(value)
    if value is not None:
        log.warning("device %s: %s is taken as 1; state it as a number above 0 and at most 1", device["name"], key)
    return 1.0
