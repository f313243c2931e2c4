"""PV, which may be curtailed."""

from typing import ClassVar, Literal

import numpy as np

from flexcore.devices.base import Forecast
from flexcore.devices.constraints import Band, DeviceConstraints
from flexcore.devices.inverter import Inverter


class PV(Inverter):
    follows_pv_availability: ClassVar[bool] = True

    kind: Literal["pv"] = "pv"

    def power_range(self, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
        high = np.minimum(self.p_max_kw / 1e3 * forecast.pv_availability(self.name).pu, self.largest_mw)
        return 0 * high, high

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        sun, rating_mw = forecast.pv_availability(self.name), self.p_max_kw / 1e3
        bands = [Band.bounds("power", 0, 0 * sun.pu, np.minimum(rating_mw * (sun.pu + sun.error), self.largest_mw))]
        if forecast.pv_error is not None:
            upper = np.where(sun.error > 0, rating_mw * sun.pu, np.inf)
            bands.append(Band("sun", bands[0].weights, np.full_like(upper, -np.inf), upper, -rating_mw * sun.error))
        return DeviceConstraints((*bands, *self.reactive_bands(forecast, bands[0].upper)))

    def uncoordinated(self, state: float, forecast: Forecast) -> np.ndarray:
        return self.with_no_reactive(self.power_range(forecast)[1][None])
