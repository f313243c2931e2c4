"""`Device`, the class that every kind of device extends, and the forecast that it plans with."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

from flexcore.devices.clock import Clock
from flexcore.devices.constraints import DeviceConstraints, LinearConstraint
from flexcore.devices.key_ranges import Rating
from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse


@dataclass(frozen=True, eq=False)
class PvAvailability:
    """Available PV power as a share of the rating: pu[t] + error[t] zeta_pv[t], where |zeta_pv[t]| <= 1."""

    pu: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class Forecast:
    """What is expected in T consecutive periods.

    Attributes
    ----------
    hours : float
        The length of a period.
    pv_pu : (T,) array
        PV availability, as a share of the rating.
    outdoor_c : (T,) array
        The outdoor temperature.
    pv_error : (T,) array or None
        The largest error of `pv_pu`. None if the uncertainty set has no axis for PV.
    own_pv_availability : mapping
        The availability of devices, by name, that have a profile of their own.
    clock : Clock or None
        When the periods are. EVs need it.
    storage_mode : mapping of (T,) arrays
        For some batteries, by name, whether they are expected to discharge (1) or to charge (-1) in each period.
    """

    hours: float
    pv_pu: np.ndarray
    outdoor_c: np.ndarray
    pv_error: np.ndarray | None = None
    own_pv_availability: Mapping[str, PvAvailability] = field(default_factory=dict)
    clock: Clock | None = None
    storage_mode: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def T(self) -> int:
        """The number of periods."""
        return len(self.pv_pu)

    def pv_availability(self, device: str) -> PvAvailability:
        """The availability for the device of this name: its own if it has one, and otherwise the feeder's."""
        if device in self.own_pv_availability:
            return self.own_pv_availability[device]
        error = np.zeros(self.T) if self.pv_error is None else self.pv_error
        return PvAvailability(self.pv_pu, error)

    def with_pv_error(self, zeta: float) -> "Forecast":
        """The forecast, with no PV error left, that results if zeta_pv has this value in every period."""
        pv_pu = self.pv_pu if self.pv_error is None else self.pv_pu + zeta * self.pv_error
        own = {
            name: PvAvailability(available.pu + zeta * available.error, np.zeros(self.T))
            for name, available in self.own_pv_availability.items()
        }
        return replace(self, pv_pu=pv_pu, pv_error=None, own_pv_availability=own)


@dataclass(frozen=True)
class Control:
    """A decision variable that a device has in each period.

    One unit of it adds `p` MW to the device's real set-point and `q` Mvar to its reactive set-point.
    """

    p: float = 0.0
    q: float = 0.0


class Device(BaseModel):
    """A controllable device: its parameters, its limits for the aggregator, and its simulation.

    A kind of device is one subclass, listed in `KINDS`. Its fields are its keys in a scenario, in kW and kWh. Its
    methods work in MW and MWh. An instance never changes: its state, one number such as stored energy, is passed in.

    The aggregator plans with the device's *limits*, which are linear in its controls:

    - `controls`: its decision variables in each period;
    - `control_range`: their bounds, whatever the state;
    - `constraints`: all limits and costs over a window, from a given state;
    - `uncoordinated`: what it does when nobody coordinates it.

    The defaults describe one control between zero and `p_max_kw`, with no state. If only those bounds differ, it is
    enough to override `power_range`.

    The simulated feeder runs the device's *simulation*, `simulate`, which may be nonlinear. It has no default, and
    should use the fields alone and none of the methods above. Then a mistake or a simplification in the limits shows
    up in the results as a device violation.

    Attributes
    ----------
    injects : float
        MW into the grid for each MW of set-point: 1 for a generator or a battery, and -1 for a load.
    state_name : str
        "energy" for a state in MWh, "temperature" for an indoor temperature in °C, and empty if there is no state.
    follows_pv_availability : bool
        Whether, when uncoordinated, it gives all the PV power that turns out to be available.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    injects: ClassVar[float] = 1.0
    state_name: ClassVar[str] = ""
    follows_pv_availability: ClassVar[bool] = False

    name: str = Field(min_length=1)
    kind: str
    bus: str
    phase: Literal["a", "b", "c", "ab", "bc", "ca", "abc"] = "abc"
    p_max_kw: Rating = Field(gt=0)
    power_factor: float = Field(default=1.0, ge=-1, le=1)

    @field_validator("power_factor")
    @classmethod
    def _carries_real_power(cls, value: float) -> float:
        if abs(value) < 0.1:
            raise ValueError("must be 0.1 to 1, or -1 to -0.1 for reactive power of the opposite sign")
        return value

    @property
    def q_per_p(self) -> float:
        """The reactive power that comes with each MW at the fixed power factor, which is the paper's psi."""
        return math.sqrt(1 - self.power_factor**2) / self.power_factor

    @property
    def largest_mw(self) -> float:
        """The most real power that the device ever carries, in either direction."""
        return self.p_max_kw / 1e3

    @property
    def initial_state(self) -> float:
        """The state at the start of a study."""
        return 0.0

    # The limits, for the aggregator

    @property
    def controls(self) -> tuple[Control, ...]:
        """The decision variables of one period. Constraints refer to them by their position here."""
        return (Control(p=1.0),)

    def power_range(self, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
        """The lowest (T,) and the highest (T,) real set-point in MW, whatever the state."""
        return np.zeros(forecast.T), np.full(forecast.T, self.p_max_kw / 1e3)

    def control_range(self, forecast: Forecast) -> np.ndarray:
        """Each control's lowest and highest value (2, controls, T), whatever the state."""
        return np.array(self.power_range(forecast))[:, None]

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        """The limits and costs of the controls over a window.

        Parameters
        ----------
        state : float
            The state at the start of the window.
        forecast : Forecast
            The window's T periods.

        Returns
        -------
        DeviceConstraints
            They must include `LinearConstraint.bounds` for every control.
        """
        low_mw, high_mw = self.power_range(forecast)
        return DeviceConstraints((LinearConstraint.bounds("power", 0, low_mw, high_mw),))

    def uncoordinated(self, state: float, forecast: Forecast) -> np.ndarray:
        """The controls (controls, T) that the device chooses by itself, from this state. By default it is off."""
        return np.zeros((len(self.controls), forecast.T))

    # The simulation, for the simulated feeder

    @abstractmethod
    def simulate(
        self, state: np.ndarray, p_mw: np.ndarray, q_mvar: np.ndarray, conditions: DeviceConditions
    ) -> DeviceResponse:
        """What the device does in one period, for S samples at once. It must not change its arguments.

        Parameters
        ----------
        state : (S,) array
            The state at the start of the period.
        p_mw, q_mvar : (S,) arrays
            The set-points, which may be beyond what the device can do. `q_mvar` is zero unless a control moves it:
            the network model adds the reactive power that comes with `power_factor`.
        conditions : DeviceConditions
            The period's time, PV availability and temperature, as they turn out.

        Returns
        -------
        DeviceResponse
            Powers that differ from the set-points count as a device violation.
        """

    # Checks of the inputs, before a study starts

    def input_error(self, forecast: Forecast) -> str:
        """Why the device cannot be in a study of these periods, as text to follow its name. Empty if it can."""
        return ""

    def warnings(self, forecast: Forecast) -> list[str]:
        """What the device cannot do in a study of these periods, or what is assumed, as texts to follow its name."""
        return []
