"""PV, which may be curtailed."""

from typing import ClassVar, Literal

import numpy as np

from flexcore.devices.base import Forecast
from flexcore.devices.constraints import DeviceConstraints, LinearConstraint
from flexcore.devices.inverter import Inverter
from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse
from flexcore.devices.simulation.pv import simulate_pv


class PV(Inverter):
    """A PV system, which injects any power up to what is available:

        0 <= p_t <= p_max (pu_t + error_t zeta_pv,t),

    with `pu` and `error` from its `PvAvailability`. The limits of `Inverter` apply too.
    """

    follows_pv_availability: ClassVar[bool] = True

    kind: Literal["pv"] = "pv"

    def power_range(self, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
        available_mw = self.p_max_kw / 1e3 * forecast.pv_availability(self.name).pu
        return np.zeros(forecast.T), np.minimum(available_mw, self.largest_mw)

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        available = forecast.pv_availability(self.name)
        rating_mw = self.p_max_kw / 1e3

        # The bounds allow the most that can be available. Where that is certain, they are the whole limit.
        most_mw = np.minimum(rating_mw * (available.pu + available.error), self.largest_mw)
        linear = [LinearConstraint.bounds("power", 0, np.zeros(forecast.T), most_mw)]
        if forecast.pv_error is not None:
            within_availability = LinearConstraint(
                name="PV availability",
                weights={0: np.eye(forecast.T)},
                lower=np.full(forecast.T, -np.inf),
                upper=np.where(available.error > 0, rating_mw * available.pu, np.inf),
                per_pv_error=-rating_mw * available.error,
            )
            linear.append(within_availability)
        linear += self.reactive_constraints(forecast, most_mw)
        return DeviceConstraints(tuple(linear))

    def uncoordinated(self, state: float, forecast: Forecast) -> np.ndarray:
        """It gives all the power that is forecast to be available."""
        _, available_mw = self.power_range(forecast)
        return self.with_zero_reactive(available_mw[None])

    def simulate(
        self, state: np.ndarray, p_mw: np.ndarray, q_mvar: np.ndarray, conditions: DeviceConditions
    ) -> DeviceResponse:
        return simulate_pv(self, state, p_mw, q_mvar, conditions)
