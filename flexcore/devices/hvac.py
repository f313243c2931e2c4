"""The paper's HVAC: a building that one machine either cools or heats."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexcore.devices.base import Forecast
from flexcore.devices.building import Building
from flexcore.devices.dynamics import Dynamics
from flexcore.devices.key_ranges import within
from flexcore.devices.simulation.building import simulate_hvac
from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse

DEFAULT_COOLING_C = 25  # by default, full power holds the building this far below the outdoor temperature
FASTEST_C_PER_HOUR = 1e9  # beyond it, the power that crosses the whole band is a rounding error of the rating


def _default_beta(given: dict[str, Any]) -> float:
    return -DEFAULT_COOLING_C * given.get("alpha", 1) / given.get("p_max_kw", 1)


class HVAC(Building):
    """The HVAC model of Cui, Zamzam and Bernstein, with alpha compounded over periods of h hours:

        F_t = r F_{t-1} + (1 - r) outdoor_t + h beta p_t,        r = (1 - alpha)^h.

    A negative beta cools, and a positive one heats. `Building` has the limits.
    """

    kind: Literal["hvac"] = "hvac"
    # The share of the gap to outdoors that closes in an hour
    alpha: Annotated[float, within(1e-9, 1)] = Field(default=0.1, lt=1)
    beta_c_per_kwh: float = Field(default_factory=_default_beta)

    @model_validator(mode="after")
    def _cools_or_heats(self) -> Self:
        if self.beta_c_per_kwh == 0:
            raise ValueError("beta_c_per_kwh must be negative for cooling or positive for heating")
        largest_beta = FASTEST_C_PER_HOUR / self.p_max_kw
        if abs(self.beta_c_per_kwh) > largest_beta:
            raise ValueError(
                f"beta_c_per_kwh ({self.beta_c_per_kwh:g}) is outside its range at this p_max_kw; "
                f"give {-largest_beta:g} to {largest_beta:g}, and check the unit"
            )
        return self

    def dynamics(self, forecast: Forecast) -> Dynamics:
        retention = (1 - self.alpha) ** forecast.hours
        c_per_mw = forecast.hours * self.beta_c_per_kwh * 1e3
        return self.thermal_dynamics(retention, c_per_mw, forecast)

    def why_outside_band(self, too_hot: bool) -> str:
        if self.beta_c_per_kwh < 0:
            cause = "it is too weak" if too_hot else "it only cools"
        else:
            cause = "it only heats" if too_hot else "it is too weak"
        return f"{cause} (beta_c_per_kwh is negative to cool and positive to heat; a heat_pump does both)"

    def simulate(
        self, state: np.ndarray, p_mw: np.ndarray, q_mvar: np.ndarray, conditions: DeviceConditions
    ) -> DeviceResponse:
        return simulate_hvac(self, state, p_mw, conditions)
