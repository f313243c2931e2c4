"""What storage and EVs share: a battery that loses energy on the way in and on the way out.

Stored energy falls by h max(p / eta_d, eta_c p), which is convex in p. So discharging and charging are two controls,
whose separate losses are never less than the true ones: that keeps the lower limit. The upper limit is kept with a
line through zero that is never above the true drain. Its slope is exact for the way that the battery leans.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pydantic import Field

from flexcore.devices.base import Control, Forecast
from flexcore.devices.constraints import Band, Charge, DeviceConstraints, Dynamics, Limit, reachable
from flexcore.devices.inverter import Inverter


@dataclass(frozen=True)
class Spell:
    """Periods through which one charge is carried, from `state` on. `dynamics` are for the drain, in MW."""

    periods: slice
    state: float
    dynamics: Dynamics
    may_discharge: bool = True


class Battery(Inverter):
    state_name: ClassVar[str] = "energy"
    stores_energy: ClassVar[bool] = True
    usual_leaning: ClassVar[float] = 0.0

    charge_efficiency: float = Field(default=1.0, ge=0.1, le=1)
    discharge_efficiency: float = Field(default=1.0, ge=0.1, le=1)
    wear_cost_per_mwh: float = Field(default=0.0, ge=0)

    @property
    def ratings_kw(self) -> tuple[float, float]:
        """For charging and for discharging."""
        raise NotImplementedError

    @property
    def largest_mw(self) -> float:
        return self.within_kva(max(self.ratings_kw))

    @property
    def two_way_losses(self) -> bool:
        return self.charge_efficiency * self.discharge_efficiency < 1 and all(self.ratings_kw)

    @property
    def real_controls(self) -> tuple[Control, ...]:
        return (Control(p=1.0), Control(p=-1.0)) if self.two_way_losses else (Control(p=1.0),)

    def power_range(self, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
        present, (charge_kw, discharge_kw) = self.presence(forecast), self.ratings_kw
        return -self.within_kva(charge_kw) * present, self.within_kva(discharge_kw) * present

    def real_range(self, forecast: Forecast) -> np.ndarray:
        return self._as_ranges(*self.power_range(forecast))

    def as_controls(self, p_mw: np.ndarray) -> np.ndarray:
        """The real controls for these set-points (T,)."""
        return np.maximum([p_mw, -p_mw], 0) if self.two_way_losses else p_mw[None]

    def _as_ranges(self, p_low: np.ndarray, p_high: np.ndarray) -> np.ndarray:
        return np.sort([self.as_controls(p_low), self.as_controls(p_high)], axis=0)

    def _drain(self, p_mw: np.ndarray) -> np.ndarray:
        return np.maximum(p_mw / self.discharge_efficiency, p_mw * self.charge_efficiency)

    def spell_rows(self, spells: Sequence[Spell], forecast: Forecast) -> tuple[DeviceConstraints, list[Limit]]:
        """Its rows, and the limits that are out of its reach."""
        T, (p_low, p_high), missed = len(forecast.pv_pu), self.power_range(forecast), list[Limit]()
        into, out_of = self.charge_efficiency, 1 / self.discharge_efficiency
        per_drain, stored, room = np.zeros((T, T)), np.zeros(T), np.outer([-1, 1], np.full(T, np.inf))
        for spell in spells:
            span = spell.periods
            ends = self._drain(p_low[span]), self._drain(p_high[span]) * spell.may_discharge
            drain, states, limit = reachable(spell.dynamics, spell.state, *ends)
            p_low[span], p_high[span] = np.minimum(drain / out_of, drain / into)
            idle, per_drain[span, span] = spell.dynamics.response(spell.state)
            room[:, span], stored[span] = states - idle, per_drain[span, span][-1]
            if self.two_way_losses:  # the line below the drain may take the state above any that is truly reached
                room[1, span] = (
                    np.where(np.isfinite(states[1]), np.maximum(states[1], spell.dynamics.high), np.inf) - idle
                )
            missed += [limit] if limit else []
        (low, high), eye = self._as_ranges(p_low, p_high), np.eye(T)
        if self.two_way_losses:
            storage_mode = forecast.storage_mode.get(self.name, np.full(T, self.usual_leaning))
            slope = np.select(
                [p_high <= 0, p_low >= 0, storage_mode < 0, storage_mode > 0], [into, out_of, into, out_of], 1.0
            )
            drains, unlimited = {0: out_of, 1: -into}, np.full(T, np.inf)
            bands = [Band.bounds(name, c, low[c], high[c]) for c, name in enumerate(("discharging", "charging"))]
            bands.append(Band("lowest energy", {c: per_drain * each for c, each in drains.items()}, room[0], unlimited))
            bands.append(Band("highest energy", {0: per_drain * slope, 1: -per_drain * slope}, -unlimited, room[1]))
        else:
            drains = {0: into if self.ratings_kw[0] else out_of}
            bands = [Band.bounds("power", 0, low[0], high[0]), Band("energy", {0: per_drain * drains[0]}, *room)]
        bands += self.reactive_bands(forecast, np.maximum(-p_low, p_high))
        wear = [Charge(self.wear_cost_per_mwh * forecast.hours, {0: eye}, np.zeros(T))] * bool(self.wear_cost_per_mwh)
        return DeviceConstraints(
            tuple(bands), "", tuple(wear), {c: stored * each for c, each in drains.items()}
        ), missed
