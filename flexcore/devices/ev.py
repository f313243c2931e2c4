"""An electric vehicle: a battery that is present from its arrival to its departure, and must leave charged."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from flexcore.devices.base import Clock, Forecast
from flexcore.devices.battery import Battery, Spell
from flexcore.devices.constraints import DeviceConstraints, Dynamics

DAY_S, EPOCH = 86_400, datetime(1970, 1, 1)
NEARLY_FULL = (
    0.99  # one that must leave fuller does not discharge: its two energy limits would leave no room for losses
)


@dataclass(frozen=True, eq=False)
class Stay:
    """The `share` of each of some `periods` for which it is present, and its `hours` there before and after them."""

    periods: slice
    share: np.ndarray
    hours_before: float
    hours_after: float


class EV(Battery):
    usual_leaning: ClassVar[float] = -1.0

    kind: Literal["ev"] = "ev"
    energy_kwh: float = Field(gt=0)
    discharge_max_kw: float = Field(default=0.0, ge=0)
    arrive: str
    depart: str
    soc_arrive: float = Field(ge=0, le=1)
    soc_depart: float = Field(ge=0, le=1)
    soc_min: float = Field(default_factory=lambda given: min(0.1, given.get("soc_arrive", 0.0)), ge=0, lt=1)

    @field_validator("arrive", "depart", mode="before")
    @classmethod
    def _is_a_time(cls, value: Any) -> str:
        text = re.sub(r"^24:00(:00)?$", "00:00", re.sub(r"^(?=\d:)", "0", str(value).strip()))
        try:
            if re.fullmatch(r"\d\d:\d\d(:\d\d)?", text):
                return time.fromisoformat(text).isoformat().removesuffix(":00")
            if re.match(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d", text):
                return datetime.fromisoformat(text).isoformat(" ", "seconds")
        except ValueError:
            pass
        raise ValueError(
            f"{text[:40]!r} should be a time of day such as 18:00, or a date and time such as 2026-07-15 18:00"
        )

    @model_validator(mode="after")
    def _has_a_stay(self) -> Self:
        if self.daily != (len(self.depart) <= 8):
            raise ValueError("arrive and depart must both be times of day, or both have a date")
        if self.daily and self.arrive == self.depart:
            raise ValueError("arrive and depart are the same time of day; for a battery that never leaves, use storage")
        if not self.daily:
            arrive, depart = datetime.fromisoformat(self.arrive), datetime.fromisoformat(self.depart)
            if bool(arrive.tzinfo) != bool(depart.tzinfo) or depart <= arrive:
                raise ValueError("depart must come after arrive, and both or neither have a UTC offset")
        if self.soc_arrive < self.soc_min:
            raise ValueError(f"soc_arrive ({self.soc_arrive}) is below soc_min ({self.soc_min}); lower that")
        return self

    @property
    def daily(self) -> bool:
        return len(self.arrive) <= 8

    @property
    def ratings_kw(self) -> tuple[float, float]:
        return self.p_max_kw, self.discharge_max_kw

    @property
    def initial_state(self) -> float:
        return self.soc_arrive * self.energy_kwh / 1e3

    def stays(self, forecast: Forecast) -> list[Stay]:
        """Those that touch these periods."""
        assert forecast.clock, "an EV needs to know when the periods are"
        clock, length_s, stays = forecast.clock, 3600 * forecast.hours, []
        first_s = float(clock.elapsed_s[0])
        last_s = first_s + length_s * len(clock.local_s)
        for arrive_s, depart_s in self._times_s(clock):
            if arrive_s < last_s and depart_s > max(first_s, arrive_s):
                start, stop = (
                    (max(arrive_s, first_s) - first_s) / length_s,
                    (min(depart_s, last_s) - first_s) / length_s,
                )
                periods = np.arange(int(start + 1e-9), int(np.ceil(stop - 1e-9)))
                share = np.minimum(periods + 1, stop) - np.maximum(periods, start)
                around = max(first_s - arrive_s, 0) / 3600, max(depart_s - last_s, 0) / 3600
                stays += [Stay(slice(periods[0], periods[-1] + 1), share, *around)] if len(periods) else []
        return stays

    def _times_s(self, clock: Clock) -> list[tuple[float, float]]:
        if not self.daily:
            moments = [datetime.fromisoformat(each) for each in (self.arrive, self.depart)]
            arrive_s, depart_s = (clock.elapsed_at(each) for each in moments)
            return [(arrive_s, depart_s)]
        arrive, depart = (datetime.combine(EPOCH, time.fromisoformat(each)) for each in (self.arrive, self.depart))
        depart += timedelta(days=depart < arrive)
        last_s = clock.local_s[-1] + 3600 * clock.hours
        days = [timedelta(days=day) for day in range(int(clock.local_s[0] // DAY_S) - 1, int(last_s // DAY_S) + 1)]
        return [(clock.elapsed_at(arrive + day), clock.elapsed_at(depart + day)) for day in days]

    def presence(self, forecast: Forecast) -> np.ndarray:
        present = np.zeros_like(forecast.pv_pu)
        for stay in self.stays(forecast):
            present[stay.periods] += stay.share
        return present

    @property
    def _mwh_per_hour(self) -> float:
        return self.charge_efficiency * self.within_kva(self.p_max_kw)

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        full_mwh, spells = self.energy_kwh / 1e3, []
        for stay in self.stays(forecast):
            # Where it leaves after the window, the window must end with a charge from which it can still get there.
            floor_mwh = self.soc_depart * full_mwh - self._mwh_per_hour * stay.hours_after
            dynamics = Dynamics(1.0, -forecast.hours, 0 * stay.share, self.soc_min * full_mwh, full_mwh, floor_mwh)
            start_mwh = state if stay.hours_before else self.initial_state
            spells.append(Spell(stay.periods, start_mwh, dynamics, self.soc_depart <= NEARLY_FULL))
        constraints, missed = self.spell_rows(spells, forecast)
        return replace(constraints, unreachable=self._short if missed else "")

    @property
    def _short(self) -> str:
        return f"cannot reach soc_depart ({self.soc_depart:g}) before it leaves, so it charges as far as it can"

    def warnings(self, forecast: Forecast) -> list[str]:
        if not (stays := self.stays(forecast)):
            return ["is never present in these periods"]
        needed_mwh = (self.soc_depart - self.soc_arrive) * self.energy_kwh / 1e3
        hours = min(forecast.hours * stay.share.sum() + stay.hours_after for stay in stays)
        found = [self._short] * bool(self._mwh_per_hour * hours < needed_mwh - 1e-9)
        return found + ["is already there when the run starts, and is taken to hold soc_arrive then"] * bool(
            stays[0].hours_before
        )

    def unusable(self, forecast: Forecast) -> str:
        assert forecast.clock
        if not self.daily and datetime.fromisoformat(self.arrive).tzinfo and forecast.clock.zone is None:
            return "has times with a UTC offset, and the scenario has none; set time.timezone"
        stays = self.stays(forecast)
        if any(one.periods.stop > next_one.periods.start for one, next_one in pairwise(stays)):
            return "leaves and comes back within one period; lower time.step_minutes"
        return ""

    def uncoordinated(self, state: float, forecast: Forecast) -> np.ndarray:
        """Full power from its arrival until it is full."""
        p_mw, per_mwh = np.zeros_like(forecast.pv_pu), 1 / (self.charge_efficiency * forecast.hours)
        for stay in self.stays(forecast):
            room_mwh = max(self.energy_kwh / 1e3 - (state if stay.hours_before else self.initial_state), 0)
            charged_mwh = np.minimum(np.cumsum(stay.share) * forecast.hours * self._mwh_per_hour, room_mwh)
            p_mw[stay.periods] = -per_mwh * np.diff(charged_mwh, prepend=0)
        return self.with_no_reactive(self.as_controls(p_mw))
