"""What every kind of device shares. Parameters are in kW and kWh, as users give them; methods work in MW and MWh."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo
from typing import ClassVar, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

from flexcore.devices.constraints import Band, DeviceConstraints


@dataclass(frozen=True, eq=False)
class Clock:
    """When each period of `hours` starts, in seconds from 1970: by the local clock of `zone`, and as time passes."""

    hours: float
    local_s: np.ndarray
    elapsed_s: np.ndarray
    zone: tzinfo | None = None

    @classmethod
    def of(cls, stamps: Sequence[datetime], hours: float) -> "Clock":
        local_s = np.array([stamp.replace(tzinfo=UTC).timestamp() for stamp in stamps])
        elapsed_s = np.array([stamp.timestamp() for stamp in stamps]) if stamps[0].tzinfo else local_s
        return cls(hours, local_s, elapsed_s, stamps[0].tzinfo)

    def __getitem__(self, span: slice) -> "Clock":
        return Clock(self.hours, self.local_s[span], self.elapsed_s[span], self.zone)

    def elapsed_at(self, moment: datetime) -> float:
        """A moment with no UTC offset is on the local clock."""
        return moment.replace(tzinfo=moment.tzinfo or self.zone or UTC).timestamp()


@dataclass(frozen=True, eq=False)
class PvAvailability:
    """Available PV as a share of its rating is `pu` (T,), plus `error` (T,) times the sun's axis of zeta."""

    pu: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class Forecast:
    """Consecutive periods of `hours` each, with the sun and the temperature (T,) that are expected.

    `own_pv_availability` is for devices, by name, that have a profile of their own. `storage_mode` says for some
    whether they are expected to discharge (1) or to charge (-1) in each period.
    """

    hours: float
    pv_pu: np.ndarray
    outdoor_c: np.ndarray
    pv_error: np.ndarray | None = None
    own_pv_availability: Mapping[str, PvAvailability] = field(default_factory=dict)
    clock: Clock | None = None
    storage_mode: Mapping[str, np.ndarray] = field(default_factory=dict)

    def with_pv_error(self, zeta: float) -> "Forecast":
        """As it turns out if the sun's axis of zeta has this value throughout."""
        own = {
            name: PvAvailability(sun.pu + zeta * sun.error, 0 * sun.error)
            for name, sun in self.own_pv_availability.items()
        }
        return replace(
            self, pv_pu=self.pv_pu + zeta * self.pv_availability("").error, pv_error=None, own_pv_availability=own
        )

    def pv_availability(self, device: str) -> PvAvailability:
        return self.own_pv_availability.get(device) or PvAvailability(
            self.pv_pu, 0 * self.pv_pu if self.pv_error is None else self.pv_error
        )


@dataclass(frozen=True)
class Control:
    """Something that an aggregator chooses in each period. A unit of it adds `p` MW to the device's set-point, and `q`
    Mvar to the reactive power that the device is told to inject.
    """

    p: float = 0.0
    q: float = 0.0


class Device(BaseModel):
    """A kind adds its keys as fields. One with a single control and no state overrides `power_range` alone."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    injects: ClassVar[float] = 1.0  # MW into the grid for each MW of set-point
    state_name: ClassVar[str] = ""
    stores_energy: ClassVar[bool] = False  # its state is in MWh, and is valued when costs are compared
    follows_pv_availability: ClassVar[bool] = (
        False  # left alone, it gives whatever the sun allows, and not what was forecast
    )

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

    @property
    def controls(self) -> tuple[Control, ...]:
        return (Control(p=1.0),)

    @property
    def largest_mw(self) -> float:
        """The most real power that it ever carries, either way."""
        return self.p_max_kw / 1e3

    def power_range(self, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
        """Lowest and highest set-point in each period, MW."""
        return np.zeros_like(forecast.pv_pu), np.full_like(forecast.pv_pu, self.p_max_kw / 1e3)

    def control_range(self, forecast: Forecast) -> np.ndarray:
        """Each control's lowest and highest value (2, controls, T), whatever the state."""
        return np.array(self.power_range(forecast))[:, None]

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        """All that limits the controls, from this state on."""
        return DeviceConstraints((Band.bounds("power", 0, *self.power_range(forecast)),))

    def unusable(self, forecast: Forecast) -> str:
        """Why a study of these periods cannot hold it, in words that follow its name; nothing if it can."""
        return ""

    def warnings(self, forecast: Forecast) -> list[str]:
        """What it cannot do over a whole study, or what is assumed of it, each in words that follow its name."""
        return []

    def uncoordinated(self, state: float, forecast: Forecast) -> np.ndarray:
        """The controls (controls, T) when nobody coordinates the device."""
        return np.zeros((len(self.controls), len(forecast.pv_pu)))
