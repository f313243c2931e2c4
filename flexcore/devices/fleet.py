"""A feeder's devices side by side: from their controls to their set-points, and to their injections."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from flexcore.devices.base import Device, Forecast


class Fleet:
    """The linear maps between three views of the devices in one period.

    - The *controls* (width,) are all devices' decision variables, in the order of the devices.
    - The *set-points* p and q, each (devices,), are what the devices are told.
    - The *injections* are what the network sees: each device's real power into the grid, and then the reactive power
      of the devices in `reactive`.

    Attributes
    ----------
    owner : (width,) array
        The position of the device that has each control.
    reactive : array
        The positions of the devices whose reactive power is controlled.
    to_injections : (injections, width) sparse array
        The map from controls to injections.
    """

    def __init__(self, devices: Sequence[Device]) -> None:
        self.devices = tuple(devices)
        self.owner = np.repeat(np.arange(len(devices)), [len(device.controls) for device in devices])
        controls = [control for device in devices for control in device.controls]
        entries = (self.owner, np.arange(len(controls)))
        self._to_p = sp.csr_array(([control.p for control in controls], entries), dtype=float)
        self._to_q = sp.csr_array(([control.q for control in controls], entries), dtype=float)
        self._injects = np.array([device.injects for device in devices])

        self.reactive = np.flatnonzero(abs(self._to_q).sum(axis=1))
        to_real_injections = self._to_p * self._injects[:, None]
        self.to_injections = sp.csr_array(sp.vstack([to_real_injections, self._to_q[self.reactive]]))

    @property
    def width(self) -> int:
        """The number of controls in a period."""
        return len(self.owner)

    def p_mw(self, controls: np.ndarray) -> np.ndarray:
        """The real set-points (S, devices) for controls (S, width)."""
        return (self._to_p @ controls.T).T

    def q_mvar(self, controls: np.ndarray) -> np.ndarray | None:
        """The reactive set-points (S, devices) for controls (S, width), or None if no device takes one."""
        if not len(self.reactive):
            return None
        return (self._to_q @ controls.T).T

    def injections(self, p_mw: np.ndarray, q_mvar: np.ndarray | None) -> np.ndarray:
        """The injections (S, injections) for the devices' powers (S, devices)."""
        if q_mvar is None:
            q_mvar = np.zeros_like(p_mw)
        return np.hstack([p_mw * self._injects, q_mvar[:, self.reactive]])

    def control_range(self, forecast: Forecast) -> np.ndarray:
        """Each control's lowest and highest value (2, T, width)."""
        by_control = np.concatenate([device.control_range(forecast) for device in self.devices], axis=1)
        return by_control.transpose(0, 2, 1)

    def uncoordinated(self, states: np.ndarray, forecast: Forecast) -> np.ndarray:
        """The controls (T, width) when each device follows its own rule, from its entry of `states`."""
        by_device = [device.uncoordinated(state, forecast) for device, state in zip(self.devices, states, strict=True)]
        return np.vstack(by_device).T
