"""An electric vehicle: a battery that is present from its arrival to its departure, and must leave charged."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from flexcore.devices.base import Forecast
from flexcore.devices.battery import Battery, Session
from flexcore.devices.clock import Clock
from flexcore.devices.constraints import DeviceConstraints
from flexcore.devices.dynamics import Dynamics
from flexcore.devices.key_ranges import Capacity, Rating
from flexcore.devices.simulation.ev import simulate_ev
from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse

DAY_S = 86_400
EPOCH = datetime(1970, 1, 1)
# An EV that must leave fuller than this does not discharge. The bounds on its energy from above and from below differ
# by its losses, and both would have to fit between soc_depart and full.
NEARLY_FULL = 0.99


@dataclass(frozen=True, eq=False)
class Stay:
    """The part of one stay, from an arrival to the next departure, that falls within a window.

    Attributes
    ----------
    periods : slice
        The window's periods in which the EV is present.
    share : array
        The share of each of those periods for which it is present.
    hours_before, hours_after : float
        How much of the stay lies before and after the window.
    """

    periods: slice
    share: np.ndarray
    hours_before: float
    hours_after: float


def _default_soc_min(given: dict[str, Any]) -> float:
    return min(0.1, given.get("soc_arrive", 0.0))


def _is_time_of_day(text: str) -> bool:
    """Whether a validated `arrive` or `depart` has no date."""
    return len(text) <= len("18:00:00")


class EV(Battery):
    """An electric vehicle of capacity E, which stays once or every day. `p_max_kw` is its charging power.

    In a stay it starts with soc_arrive E. In periods of h hours, with the drain d of `Battery`,

        e_t = e_{t-1} - h d(p_t),        soc_min E <= e_t <= E,
        -share_t p_max <= p_t <= share_t discharge_max,

    where share_t is the part of the period for which it is present. In the stay's last period within the window,

        e_t >= soc_depart E - eta_c p_max hours_after,

    so that charging at full power for the rest of the stay still reaches `soc_depart`.
    """

    default_storage_mode: ClassVar[float] = -1.0

    kind: Literal["ev"] = "ev"
    energy_kwh: Capacity = Field(gt=0)
    discharge_max_kw: Rating = Field(default=0.0, ge=0)
    arrive: str
    depart: str
    soc_arrive: float = Field(ge=0, le=1)
    soc_depart: float = Field(ge=0, le=1)
    soc_min: float = Field(default_factory=_default_soc_min, ge=0, lt=1)

    @field_validator("arrive", "depart", mode="before")
    @classmethod
    def _is_a_time(cls, value: Any) -> str:
        """Spell the time as 18:00, 18:00:30 or 2026-07-15 18:00:00."""
        text = str(value).strip()
        if re.match(r"\d:", text):
            text = f"0{text}"
        if text in ("24:00", "24:00:00"):
            text = "00:00"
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
        if _is_time_of_day(self.arrive) != _is_time_of_day(self.depart):
            raise ValueError("arrive and depart must both be times of day, or both have a date")
        if self.daily and self.arrive == self.depart:
            raise ValueError("arrive and depart are the same time of day; for a battery that never leaves, use storage")
        if not self.daily:
            arrive = datetime.fromisoformat(self.arrive)
            depart = datetime.fromisoformat(self.depart)
            if bool(arrive.tzinfo) != bool(depart.tzinfo) or depart <= arrive:
                raise ValueError("depart must come after arrive, and both or neither have a UTC offset")
        if self.soc_arrive < self.soc_min:
            raise ValueError(f"soc_arrive ({self.soc_arrive}) is below soc_min ({self.soc_min}); lower that")
        return self

    @property
    def daily(self) -> bool:
        """Whether it arrives and departs at the same times every day."""
        return _is_time_of_day(self.arrive)

    @property
    def capacity_mwh(self) -> float:
        return self.energy_kwh / 1e3

    @property
    def charge_rating_kw(self) -> float:
        return self.p_max_kw

    @property
    def discharge_rating_kw(self) -> float:
        return self.discharge_max_kw

    @property
    def grid_mwh_per_gained_mwh(self) -> float:
        """Its charge will be driven on, so it is worth what it takes to put in."""
        return 1 / self.charge_efficiency

    @property
    def may_discharge(self) -> bool:
        return self.soc_depart <= NEARLY_FULL

    @property
    def initial_state(self) -> float:
        return self.soc_arrive * self.energy_kwh / 1e3

    def stays(self, forecast: Forecast) -> list[Stay]:
        """The stays that overlap the forecast's periods."""
        assert forecast.clock, "an EV needs to know when the periods are"
        period_s = 3600 * forecast.hours
        window_start_s = float(forecast.clock.elapsed_s[0])
        window_end_s = window_start_s + period_s * len(forecast.clock.local_s)
        stays = []
        for arrive_s, depart_s in self._stay_times_s(forecast.clock):
            from_s = max(arrive_s, window_start_s)
            until_s = min(depart_s, window_end_s)
            if until_s <= from_s:
                continue
            # These count periods from the window's start. An overlap that is only a rounding error does not count.
            start = (from_s - window_start_s) / period_s
            stop = (until_s - window_start_s) / period_s
            periods = np.arange(int(start + 1e-9), int(np.ceil(stop - 1e-9)))
            if len(periods):
                stay = Stay(
                    periods=slice(periods[0], periods[-1] + 1),
                    share=np.minimum(periods + 1, stop) - np.maximum(periods, start),
                    hours_before=max(window_start_s - arrive_s, 0) / 3600,
                    hours_after=max(depart_s - window_end_s, 0) / 3600,
                )
                stays.append(stay)
        return stays

    def _stay_times_s(self, clock: Clock) -> list[tuple[float, float]]:
        """The arrival and the departure, in elapsed seconds, of every stay that may overlap the clock's periods."""
        if not self.daily:
            arrive = datetime.fromisoformat(self.arrive)
            depart = datetime.fromisoformat(self.depart)
            return [(clock.elapsed_at(arrive), clock.elapsed_at(depart))]

        arrive = datetime.combine(EPOCH, time.fromisoformat(self.arrive))
        depart = datetime.combine(EPOCH, time.fromisoformat(self.depart))
        if depart < arrive:
            depart += timedelta(days=1)
        first_day = int(clock.local_s[0] // DAY_S) - 1  # a stay may have begun on the day before
        last_day = int((clock.local_s[-1] + 3600 * clock.hours) // DAY_S)
        days = [timedelta(days=day) for day in range(first_day, last_day + 1)]
        return [(clock.elapsed_at(arrive + day), clock.elapsed_at(depart + day)) for day in days]

    def presence(self, forecast: Forecast) -> np.ndarray:
        presence = np.zeros(forecast.T)
        for stay in self.stays(forecast):
            presence[stay.periods] += stay.share
        return presence

    def constraints(self, state: float, forecast: Forecast) -> DeviceConstraints:
        sessions = []
        for stay in self.stays(forecast):
            dynamics = Dynamics(
                retention=1.0,
                gain=-forecast.hours,
                drift=np.zeros_like(stay.share),
                low=self.soc_min * self.capacity_mwh,
                high=self.capacity_mwh,
                end_low=self.soc_depart * self.capacity_mwh - self._charging_mwh_per_hour * stay.hours_after,
            )
            sessions.append(Session(stay.periods, self._start_mwh(stay, state), dynamics))
        constraints, missed = self.session_constraints(sessions, forecast)
        if missed is None:
            return constraints
        return replace(constraints, unreachable=self._shortfall_message)

    def uncoordinated(self, state: float, forecast: Forecast) -> np.ndarray:
        """It charges at full power from its arrival until it is full."""
        p_mw = np.zeros(forecast.T)
        mw_per_stored_mwh = 1 / (self.charge_efficiency * forecast.hours)
        for stay in self.stays(forecast):
            headroom_mwh = max(self.capacity_mwh - self._start_mwh(stay, state), 0)
            at_full_power_mwh = np.cumsum(stay.share) * forecast.hours * self._charging_mwh_per_hour
            charged_mwh = np.minimum(at_full_power_mwh, headroom_mwh)
            p_mw[stay.periods] = -mw_per_stored_mwh * np.diff(charged_mwh, prepend=0)
        return self.with_zero_reactive(self.as_controls(p_mw))

    def simulate(
        self, state: np.ndarray, p_mw: np.ndarray, q_mvar: np.ndarray, conditions: DeviceConditions
    ) -> DeviceResponse:
        return simulate_ev(self, state, p_mw, q_mvar, conditions)

    def input_error(self, forecast: Forecast) -> str:
        assert forecast.clock
        if not self.daily and datetime.fromisoformat(self.arrive).tzinfo and forecast.clock.zone is None:
            return "has times with a UTC offset, and the scenario has none; set time.timezone"
        for stay, next_stay in pairwise(self.stays(forecast)):
            if stay.periods.stop > next_stay.periods.start:
                return "leaves and comes back within one period; lower time.step_minutes"
        return ""

    def warnings(self, forecast: Forecast) -> list[str]:
        stays = self.stays(forecast)
        if not stays:
            return ["is never present in these periods"]
        warnings = []
        needed_mwh = (self.soc_depart - self.soc_arrive) * self.energy_kwh / 1e3
        shortest_hours = min(forecast.hours * stay.share.sum() + stay.hours_after for stay in stays)
        if self._charging_mwh_per_hour * shortest_hours < needed_mwh - 1e-9:
            warnings.append(self._shortfall_message)
        if stays[0].hours_before:
            warnings.append("is already there when the run starts, and is taken to hold soc_arrive then")
        return warnings

    def _start_mwh(self, stay: Stay, state: float) -> float:
        """The energy with which a stay starts: the present `state` if it is under way, and otherwise `soc_arrive`."""
        return state if stay.hours_before else self.initial_state

    @property
    def _charging_mwh_per_hour(self) -> float:
        """How fast the stored energy rises at full power."""
        return self.charge_efficiency * self.capped_mw(self.p_max_kw)

    @property
    def _shortfall_message(self) -> str:
        return f"cannot reach soc_depart ({self.soc_depart:g}) before it leaves, so it charges as far as it can"
