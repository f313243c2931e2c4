"""PV, which may be curtailed."""

from typing import ClassVar, Literal

import numpy as np

from flexcore.devices.base import Weather
from flexcore.devices.inverter import Inverter
from flexcore.devices.rows import Band, DeviceRows


class PV(Inverter):
    follows_sun: ClassVar[bool] = True

    kind: Literal["pv"] = "pv"

    def power_range(self, weather: Weather) -> tuple[np.ndarray, np.ndarray]:
        high = np.minimum(self.p_max_kw / 1e3 * weather.sun(self.name).pu, self.largest_mw)
        return 0 * high, high

    def rows(self, state: float, weather: Weather) -> DeviceRows:
        sun, rating_mw = weather.sun(self.name), self.p_max_kw / 1e3
        bands = [Band.bounds("power", 0, 0 * sun.pu, np.minimum(rating_mw * (sun.pu + sun.error), self.largest_mw))]
        if weather.pv_error is not None:
            upper = np.where(sun.error > 0, rating_mw * sun.pu, np.inf)
            bands.append(Band("sun", bands[0].weights, np.full_like(upper, -np.inf), upper, -rating_mw * sun.error))
        return DeviceRows((*bands, *self.reactive_bands(weather, bands[0].upper)))

    def uncoordinated(self, state: float, weather: Weather) -> np.ndarray:
        return self.with_no_reactive(self.power_range(weather)[1][None])
