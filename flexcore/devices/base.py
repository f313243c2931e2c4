"""The paper's device models. Parameters are in kW and kWh, as users give them; methods work in MW and MWh."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Limit = Literal["low", "high", "end_low"]  # of a device's Dynamics


@dataclass(frozen=True)
class Weather:
    """Consecutive periods of `hours` each: available PV as a share of its rating (T,), and temperature (T,)."""

    hours: float
    pv_pu: np.ndarray
    outdoor_c: np.ndarray


@dataclass(frozen=True)
class Dynamics:
    """state[t] = keep * state[t-1] + gain * p[t] + drift[t], within [low, high] and ending at `end_low` or above."""

    keep: float
    gain: float
    drift: np.ndarray
    low: float
    high: float
    end_low: float

    def advance(self, state: Any, p_mw: Any, t: int) -> Any:
        return self.keep * state + self.gain * p_mw + self.drift[t]


class Device(BaseModel):
    """What every kind shares. A kind without a state overrides `power_range` alone."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    injects: ClassVar[float] = 1.0  # MW into the grid for each MW of set-point
    state_name: ClassVar[str] = ""
    state_saturates: ClassVar[bool] = False  # a battery cannot pass its limits, whereas a room can get too warm

    name: str = Field(min_length=1)
    kind: str
    bus: str
    phase: Literal["a", "b", "c", "ab", "bc", "ca", "abc"] = "abc"
    p_max_kw: float = Field(gt=0)
    power_factor: float = Field(default=1.0, ge=-1, le=1)

    @field_validator("power_factor")
    @classmethod
    def _carries_real_power(cls, value: float) -> float:
        if abs(value) < 0.1:
            raise ValueError("must be 0.1 to 1, or -1 to -0.1 for reactive power of the opposite sign")
        return value

    @property
    def q_per_p(self) -> float:
        """The paper's psi."""
        return math.sqrt(1 - self.power_factor**2) / self.power_factor

    @property
    def initial_state(self) -> float:
        return 0.0

    def power_range(self, weather: Weather) -> tuple[np.ndarray, np.ndarray]:
        """Lowest and highest set-point in each period, MW."""
        return np.zeros_like(weather.pv_pu), np.full_like(weather.pv_pu, self.p_max_kw / 1e3)

    def dynamics(self, weather: Weather) -> Dynamics | None:
        return None

    def out_of_reach(self, limit: Limit) -> str:
        """What to tell the user, after the device's name, when no schedule keeps this limit."""
        return f"cannot keep its {self.state_name} within its limits"

    def uncoordinated_mw(self, state: float, weather: Weather, t: int) -> float:
        """What the device does in period `t` when nobody coordinates it."""
        return 0.0


class PV(Device):
    kind: Literal["pv"] = "pv"

    def power_range(self, weather: Weather) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().power_range(weather)
        return low, high * weather.pv_pu

    def uncoordinated_mw(self, state: float, weather: Weather, t: int) -> float:
        return float(self.power_range(weather)[1][t])


class Storage(Device):
    state_name: ClassVar[str] = "energy"
    state_saturates: ClassVar[bool] = True

    kind: Literal["storage"] = "storage"
    energy_kwh: float = Field(gt=0)
    charge_max_kw: float = Field(default_factory=lambda given: given.get("p_max_kw", 0.0), ge=0)
    kappa: float = Field(default=1.0, gt=0, le=1)  # share of the charge kept over an hour
    soc_min: float = Field(default=0.1, ge=0, lt=1)
    soc_initial: float = Field(default=0.5, ge=0, le=1)
    soc_end_min: float = Field(
        default_factory=lambda given: max(given.get("soc_min", 0.0), round(given.get("soc_initial", 0.0) - 0.2, 12)),
        ge=0,
        lt=1,
    )

    @model_validator(mode="after")
    def _starts_within_limits(self) -> Self:
        if self.soc_initial < self.soc_min:
            raise ValueError(f"soc_initial ({self.soc_initial}) is below soc_min ({self.soc_min}); raise it")
        return self

    @property
    def initial_state(self) -> float:
        return self.soc_initial * self.energy_kwh / 1e3

    def power_range(self, weather: Weather) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().power_range(weather)
        return low - self.charge_max_kw / 1e3, high

    def dynamics(self, weather: Weather) -> Dynamics:
        capacity_mwh = self.energy_kwh / 1e3
        return Dynamics(
            keep=self.kappa**weather.hours,
            gain=-weather.hours,
            drift=np.zeros_like(weather.pv_pu),
            low=self.soc_min * capacity_mwh,
            high=capacity_mwh,
            end_low=self.soc_end_min * capacity_mwh,
        )

    def out_of_reach(self, limit: Limit) -> str:
        key = "soc_end_min" if limit == "end_low" else "soc_min"
        return f"cannot charge fast enough for {key} ({getattr(self, key):g}), so it charges at full power"


def _mid_band_c(given: dict[str, Any]) -> float:
    return float(given.get("temp_min_c", 0.0) + given.get("temp_max_c", 0.0)) / 2


class HVAC(Device):
    injects: ClassVar[float] = -1.0
    state_name: ClassVar[str] = "temperature"

    kind: Literal["hvac"] = "hvac"
    power_factor: float = Field(default=0.95, ge=-1, le=1)
    alpha: float = Field(default=0.1, gt=0, lt=1)  # share of the gap to outdoors that closes in an hour
    # By default, full power holds the building 25 °C below the outdoor temperature.
    beta_c_per_kwh: float = Field(default_factory=lambda given: -25 * given.get("alpha", 1) / given.get("p_max_kw", 1))
    temp_min_c: float = 20.0
    temp_max_c: float = 26.0
    temp_initial_c: float = Field(default_factory=_mid_band_c)
    thermostat_c: float = Field(default_factory=_mid_band_c)

    @model_validator(mode="after")
    def _band_is_usable(self) -> Self:
        if self.beta_c_per_kwh == 0:
            raise ValueError("beta_c_per_kwh must be negative for cooling or positive for heating")
        if self.temp_min_c >= self.temp_max_c:
            raise ValueError(f"temp_min_c ({self.temp_min_c}) must be below temp_max_c ({self.temp_max_c})")
        for key in ("temp_initial_c", "thermostat_c"):
            if not self.temp_min_c <= getattr(self, key) <= self.temp_max_c:
                raise ValueError(f"{key} ({getattr(self, key)}) must lie between temp_min_c and temp_max_c")
        return self

    @property
    def initial_state(self) -> float:
        return self.temp_initial_c

    def dynamics(self, weather: Weather) -> Dynamics:
        keep = (1 - self.alpha) ** weather.hours
        return Dynamics(
            keep=keep,
            gain=weather.hours * self.beta_c_per_kwh * 1e3,
            drift=(1 - keep) * weather.outdoor_c,
            low=self.temp_min_c,
            high=self.temp_max_c,
            end_low=self.temp_min_c,
        )

    def out_of_reach(self, limit: Limit) -> str:
        hot, cools = limit == "high", self.beta_c_per_kwh < 0
        bound = f"below temp_max_c ({self.temp_max_c:g})" if hot else f"above temp_min_c ({self.temp_min_c:g})"
        cause = "it is too weak" if hot == cools else f"it only {'cools' if cools else 'heats'}"
        return f"cannot stay {bound}, as {cause} (beta_c_per_kwh is negative to cool and positive to heat)"

    def uncoordinated_mw(self, state: float, weather: Weather, t: int) -> float:
        dynamics = self.dynamics(weather)
        needed_mw = (self.thermostat_c - dynamics.advance(state, 0.0, t)) / dynamics.gain
        return float(np.clip(needed_mw, 0, self.p_max_kw / 1e3))


KINDS: dict[str, type[Device]] = {"pv": PV, "storage": Storage, "hvac": HVAC}
