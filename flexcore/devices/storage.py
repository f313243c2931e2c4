"""Stationary storage."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexcore.devices.base import Forecast
from flexcore.devices.battery import Battery, Session
from flexcore.devices.constraints import DeviceConstraints
from flexcore.devices.dynamics import Dynamics
from flexcore.devices.key_ranges import Capacity, Rating, within
from flexcore.devices.simulation.battery import simulate_storage
from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse

DEFAULT_SOC_DROP = 0.2  # by default, a window may end this far below soc_initial
FULLEST_END = 0.99999  # a higher soc_end_min would leave the solvers no slack below the capacity


def _default_charge_max_kw(given: dict[str, Any]) -> float:
    return given.get("p_max_kw", 0.0)


def _default_soc_end_min(given: dict[str, Any]) -> float:
    dropped = round(given.get("soc_initial", 0.0) - DEFAULT_SOC_DROP, 12)
    return max(given.get("soc_min", 0.0), dropped)


class Storage(Battery):
    """A stationary battery of capacity E. In periods of h hours, with the drain d of `Battery`,

        e_t = kappa^h e_{t-1} - h d(p_t),
        -charge_max <= p_t <= p_max,        soc_min E <= e_t <= E,        e_T >= soc_end_min E.

    This is the storage model of Cui, Zamzam and Bernstein, with conversion losses and a limit at the window's end.
    Without that limit every window would drain the battery. When uncoordinated, it is idle.
    """

    kind: Literal["storage"] = "storage"
    energy_kwh: Capacity = Field(gt=0)
    charge_max_kw: Rating = Field(default_factory=_default_charge_max_kw, ge=0)
    kappa: Annotated[float, within(1e-9, 1)] = 1.0  # the share of the energy that is kept over an hour
    soc_min: float = Field(default=0.1, ge=0, lt=1)
    soc_initial: float = Field(default=0.5, ge=0, le=1)
    soc_end_min: float = Field(default_factory=_default_soc_end_min, ge=0, lt=1)

    @model_validator(mode="after")
    def _starts_within_limits(self) -> Self:
        if self.soc_initial < self.soc_min:
            raise ValueError(f"soc_initial ({self.soc_initial}) is below soc_min ({self.soc_min}); raise it")
        return self

    @property
    def initial_state(self) -> float:
        return self.soc_initial * self.energy_kwh / 1e3

    @property
    def capacity_mwh(self) -> float:
        return self.energy_kwh / 1e3

    @property
    def charge_rating_kw(self) -> float:
        return self.charge_max_kw

    @property
    def discharge_rating_kw(self) -> float:
        return self.p_max_kw

    @property
    def grid_mwh_per_gained_mwh(self) -> float:
        """What it gains can only be sold, after the losses of discharging."""
        return self.discharge_efficiency

    def dynamics(self, forecast: Forecast) -> Dynamics:
        """The stored energy in MWh, driven by the drain."""
        return Dynamics(
            retention=self.kappa**forecast.hours,
            gain=-forecast.hours,
            drift=np.zeros(forecast.T),
            low=self.soc_min * self.capacity_mwh,
            high=self.capacity_mwh,
            end_low=min(self.soc_end_min, FULLEST_END) * self.capacity_mwh,
        )

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        whole_window = Session(slice(None), state, self.dynamics(forecast))
        constraints, missed = self.session_constraints([whole_window], forecast)
        if missed is None:
            return constraints
        limit = f"soc_end_min ({self.soc_end_min:g})" if missed == "end_low" else f"soc_min ({self.soc_min:g})"
        return replace(constraints, unreachable=f"cannot charge fast enough for {limit}, so it charges at full power")

    def simulate(
        self, state: np.ndarray, p_mw: np.ndarray, q_mvar: np.ndarray, conditions: DeviceConditions
    ) -> DeviceResponse:
        return simulate_storage(self, state, p_mw, q_mvar, conditions)
