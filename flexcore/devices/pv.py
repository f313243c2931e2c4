"""PV, which may be curtailed."""

from typing import ClassVar, Literal

import numpy as np

from flexcore.devices.base import Device, Weather
from flexcore.devices.rows import Band, DeviceRows


class PV(Device):
    follows_sun: ClassVar[bool] = True

    kind: Literal["pv"] = "pv"

    def power_range(self, weather: Weather) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().power_range(weather)
        return low, high * np.minimum(weather.sun(self.name).pu, 1)

    def rows(self, state: float, weather: Weather) -> DeviceRows:
        sun, rating_mw = weather.sun(self.name), self.p_max_kw / 1e3
        power = Band.bounds("power", 0, 0 * sun.pu, rating_mw * np.minimum(sun.pu + sun.error, 1))
        if weather.pv_error is None:
            return DeviceRows((power,))
        upper = np.where(sun.error > 0, rating_mw * sun.pu, np.inf)
        available = Band("sun", power.weights, np.full_like(upper, -np.inf), upper, per_sun=-rating_mw * sun.error)
        return DeviceRows((power, available))

    def uncoordinated(self, state: float, weather: Weather) -> np.ndarray:
        return self.power_range(weather)[1][None]
