"""Stationary storage."""

from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from flexcore.devices.base import Forecast
from flexcore.devices.battery import Battery, Spell
from flexcore.devices.constraints import DeviceConstraints, Dynamics


class Storage(Battery):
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

    @property
    def ratings_kw(self) -> tuple[float, float]:
        return self.charge_max_kw, self.p_max_kw

    def dynamics(self, forecast: Forecast) -> Dynamics:
        capacity_mwh = self.energy_kwh / 1e3
        return Dynamics(
            keep=self.kappa**forecast.hours,
            gain=-forecast.hours,
            drift=np.zeros_like(forecast.pv_pu),
            low=self.soc_min * capacity_mwh,
            high=capacity_mwh,
            end_low=self.soc_end_min * capacity_mwh,
        )

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        constraints, missed = self.spell_rows([Spell(slice(None), state, self.dynamics(forecast))], forecast)
        if not missed:
            return constraints
        key = "soc_end_min" if missed[0] == "end_low" else "soc_min"
        return replace(
            constraints,
            unreachable=f"cannot charge fast enough for {key} ({getattr(self, key):g}), so it charges at full power",
        )
