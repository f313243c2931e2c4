"""PV, which may be curtailed."""

from typing import Literal

import numpy as np

from flexcore.devices.base import Device, Weather


class PV(Device):
    kind: Literal["pv"] = "pv"

    def power_range(self, weather: Weather) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().power_range(weather)
        return low, high * weather.pv_pu

    def uncoordinated(self, state: float, weather: Weather) -> np.ndarray:
        return self.power_range(weather)[1][None]
