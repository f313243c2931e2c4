"""A feeder's devices side by side: from their controls to what they are told, and to what they inject."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from flexcore.devices.base import Device, Forecast


class Fleet:
    """Controls are in the order of the devices. *Injections* are each device's real power into the grid, and after
    them the reactive power of those in `reactive`.
    """

    def __init__(self, devices: Sequence[Device]) -> None:
        self.devices = tuple(devices)
        self.owner = np.repeat(np.arange(len(devices)), [len(device.controls) for device in devices])
        controls, where = (
            [control for device in devices for control in device.controls],
            (self.owner, range(len(self.owner))),
        )
        self._to_p = sp.csr_array(([control.p for control in controls], where), dtype=float)
        self._to_q = sp.csr_array(([control.q for control in controls], where), dtype=float)
        self.reactive = np.flatnonzero(abs(self._to_q).sum(axis=1))
        self._injects = np.array([device.injects for device in devices])
        self.to_injections = sp.csr_array(sp.vstack([self._to_p * self._injects[:, None], self._to_q[self.reactive]]))

    @property
    def width(self) -> int:
        """The number of controls in a period."""
        return len(self.owner)

    def p_mw(self, controls: np.ndarray) -> np.ndarray:
        """Set-points (S, devices) for controls (S, width)."""
        return (self._to_p @ controls.T).T

    def q_mvar(self, controls: np.ndarray) -> np.ndarray | None:
        """The reactive power (S, devices) that they are told to inject; None if no device takes such an order."""
        return (self._to_q @ controls.T).T if len(self.reactive) else None

    def injections(self, p_mw: np.ndarray, q_mvar: np.ndarray | None) -> np.ndarray:
        """(S, injections), for powers (S, devices)."""
        q_mvar = np.zeros_like(p_mw) if q_mvar is None else q_mvar
        return np.hstack([p_mw * self._injects, q_mvar[:, self.reactive]])

    def control_range(self, forecast: Forecast) -> np.ndarray:
        """Each control's lowest and highest value (2, T, width)."""
        return np.concatenate([device.control_range(forecast) for device in self.devices], axis=1).transpose(0, 2, 1)

    def uncoordinated(self, states: np.ndarray, forecast: Forecast) -> np.ndarray:
        """The controls (T, width) when each device follows its own rule."""
        pairs = zip(self.devices, states, strict=True)
        return np.vstack([device.uncoordinated(state, forecast) for device, state in pairs]).T
