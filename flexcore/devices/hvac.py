"""The paper's HVAC: a building that one machine either cools or heats."""

from typing import Literal, Self

from pydantic import Field, model_validator

from flexcore.devices.base import Forecast
from flexcore.devices.building import Building
from flexcore.devices.constraints import Dynamics


class HVAC(Building):
    kind: Literal["hvac"] = "hvac"
    alpha: float = Field(default=0.1, gt=0, lt=1)  # share of the gap to outdoors that closes in an hour
    # By default, full power holds the building 25 °C below the outdoor temperature.
    beta_c_per_kwh: float = Field(default_factory=lambda given: -25 * given.get("alpha", 1) / given.get("p_max_kw", 1))

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if self.beta_c_per_kwh == 0:
            raise ValueError("beta_c_per_kwh must be negative for cooling or positive for heating")
        return self

    def dynamics(self, forecast: Forecast) -> Dynamics:
        keep, gain = (1 - self.alpha) ** forecast.hours, forecast.hours * self.beta_c_per_kwh * 1e3
        return Dynamics(keep, gain, (1 - keep) * forecast.outdoor_c, self.temp_min_c, self.temp_max_c, self.temp_min_c)

    def cause(self, too_hot: bool) -> str:
        cools = self.beta_c_per_kwh < 0
        cause = "it is too weak" if too_hot == cools else f"it only {'cools' if cools else 'heats'}"
        return f"{cause} (beta_c_per_kwh is negative to cool and positive to heat; a heat_pump does both)"
