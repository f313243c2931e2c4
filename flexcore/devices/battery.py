"""What storage and EVs share: a battery that loses energy as it charges and as it discharges."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pydantic import Field

from flexcore.devices.base import Control, Forecast
from flexcore.devices.constraints import CostTerm, DeviceConstraints, LinearConstraint, StoredEnergy
from flexcore.devices.dynamics import Dynamics, StateLimit
from flexcore.devices.inverter import Inverter
from flexcore.devices.key_ranges import Cost
from flexcore.devices.storage_slopes import ChargingNeed

DISCHARGING = 0  # the numbers of the two real controls of a battery with two-way losses
CHARGING = 1


@dataclass(frozen=True)
class Session:
    """Consecutive periods through which a battery is connected, and carries its energy from each to the next.

    Stationary storage has one session for the whole window, and an EV has one for each stay. The power that drives
    `dynamics` is the drain of `Battery`.
    """

    periods: slice
    start_mwh: float
    dynamics: Dynamics


@dataclass(frozen=True, eq=False)
class _EnergyModel:
    """A battery's limits over a window, in terms of its set-points p and its drain d, both (T,) in MW:

        p_low_mw <= p <= p_high_mw,        low_mwh <= per_drain @ d <= high_mwh.

    The energies at the ends of the sessions lie idle_gain_mwh + end_per_drain @ d above the initial state, in all.
    `missed` is the first limit that no schedule can keep.
    """

    p_low_mw: np.ndarray
    p_high_mw: np.ndarray
    per_drain: np.ndarray
    low_mwh: np.ndarray
    high_mwh: np.ndarray
    idle_gain_mwh: float
    end_per_drain: np.ndarray
    missed: StateLimit | None


class Battery(Inverter):
    """A battery with the efficiencies eta_c for charging and eta_d for discharging. A positive p discharges it.

    In a period of h hours its stored energy falls by h d(p), where the *drain* is

        d(p) = max(p / eta_d, eta_c p).

    If it has no losses, or runs in one direction only, d is linear and p is the one real control. Otherwise d is
    convex, p = p_discharging - p_charging is split into two non-negative controls, and each energy limit is kept with
    a linear bound on its safe side:

        the lower limit with    p_discharging / eta_d - eta_c p_charging  >=  d(p),
        the upper limit with    s_t p  <=  d(p),    for a slope s_t from eta_c to 1 / eta_d.

    The second is exact if the battery runs in the direction that the slope was chosen for: its storage mode. The
    slopes always leave a schedule that keeps both limits, if the battery has one.

    Wear costs h wear_cost_per_mwh max(u_0, 0) in each period, where the first control u_0 is p or p_discharging.
    """

    state_name: ClassVar[str] = "energy"
    default_storage_mode: ClassVar[float] = 0.0  # 1 for discharging, -1 for charging, and 0 for neither

    charge_efficiency: float = Field(default=1.0, ge=0.1, le=1)
    discharge_efficiency: float = Field(default=1.0, ge=0.1, le=1)
    wear_cost_per_mwh: Cost = Field(default=0.0, ge=0)

    @property
    @abstractmethod
    def capacity_mwh(self) -> float: ...

    @property
    @abstractmethod
    def charge_rating_kw(self) -> float: ...

    @property
    @abstractmethod
    def discharge_rating_kw(self) -> float: ...

    @property
    @abstractmethod
    def grid_mwh_per_gained_mwh(self) -> float:
        """The energy at the grid that a net gain of one MWh is worth. A net loss costs 1 / eta_c to put back."""

    @property
    def may_discharge(self) -> bool:
        """Whether the aggregator may use its rating for discharging."""
        return True

    @property
    def largest_mw(self) -> float:
        return self.capped_mw(max(self.charge_rating_kw, self.discharge_rating_kw))

    @property
    def two_way_losses(self) -> bool:
        """Whether it has losses and can both charge and discharge, so that it needs two real controls."""
        lossy = self.charge_efficiency * self.discharge_efficiency < 1
        return lossy and self.charge_rating_kw > 0 and self.discharge_rating_kw > 0

    @property
    def real_controls(self) -> tuple[Control, ...]:
        if self.two_way_losses:
            return Control(p=1.0), Control(p=-1.0)
        return (Control(p=1.0),)

    def power_range(self, forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
        """Its ratings, up to the power that fills it in one period.

        The network is linearised in the middle of this range, which a rating that cannot be used would put far off.
        """
        presence = self.presence(forecast)
        filling_mw = self.capacity_mwh / (self.charge_efficiency * forecast.hours)
        low_mw = -self.capped_mw(self.charge_rating_kw) * presence
        high_mw = self.capped_mw(self.discharge_rating_kw) * presence
        return np.maximum(low_mw, -filling_mw), np.minimum(high_mw, filling_mw)

    def real_range(self, forecast: Forecast) -> np.ndarray:
        return self._as_control_range(*self.power_range(forecast))

    def as_controls(self, p_mw: np.ndarray) -> np.ndarray:
        """The real controls (real controls, T) that give these set-points (T,)."""
        if self.two_way_losses:
            return np.maximum([p_mw, -p_mw], 0)
        return p_mw[None]

    def session_constraints(
        self, sessions: Sequence[Session], forecast: Forecast
    ) -> tuple[DeviceConstraints, StateLimit | None]:
        """The battery's constraints over a window with these sessions, and the first limit that is out of reach."""
        energy = self._energy_model(sessions, forecast)
        if self._drain_is_linear:
            least_drain: Mapping[int, np.ndarray | float] = self._drain_per_control
            linear = self._exact_constraints(energy)
        else:
            slope = self._upper_limit_slope(energy, forecast)
            least_drain = {DISCHARGING: slope, CHARGING: -slope}
            linear = self._two_way_constraints(energy, slope)
        linear += self.reactive_constraints(forecast, np.maximum(-energy.p_low_mw, energy.p_high_mw))

        costs = []
        if self.wear_cost_per_mwh:
            price = self.wear_cost_per_mwh * forecast.hours
            costs.append(CostTerm(price, {0: np.eye(forecast.T)}, np.zeros(forecast.T)))
        stored = StoredEnergy(
            least={c: energy.end_per_drain * drain for c, drain in self._drain_per_control.items()},
            most={c: energy.end_per_drain * drain for c, drain in least_drain.items()},
            idle_mwh=energy.idle_gain_mwh,
            per_gained_mwh=self.grid_mwh_per_gained_mwh,
            per_lost_mwh=1 / self.charge_efficiency,
        )
        return DeviceConstraints(tuple(linear), costs=tuple(costs), stored=stored), energy.missed

    @property
    def _drain_is_linear(self) -> bool:
        """Whether d is linear over the set-points that the aggregator may use."""
        return not (self.two_way_losses and self.may_discharge)

    @property
    def _charging_slope(self) -> float:
        """The slope of the drain d(p) for p < 0."""
        return self.charge_efficiency

    @property
    def _discharging_slope(self) -> float:
        """The slope of the drain d(p) for p > 0."""
        return 1 / self.discharge_efficiency

    @property
    def _drain_per_control(self) -> dict[int, float]:
        """The drain for one MW of each real control."""
        if self.two_way_losses:
            return {DISCHARGING: self._discharging_slope, CHARGING: -self._charging_slope}
        return {0: self._charging_slope if self.charge_rating_kw else self._discharging_slope}

    def _drain(self, p_mw: np.ndarray) -> np.ndarray:
        return np.maximum(p_mw / self.discharge_efficiency, p_mw * self.charge_efficiency)

    def _power_for(self, drain_mw: np.ndarray) -> np.ndarray:
        """The inverse of `_drain`."""
        return np.minimum(drain_mw / self._discharging_slope, drain_mw / self._charging_slope)

    def _as_control_range(self, p_low_mw: np.ndarray, p_high_mw: np.ndarray) -> np.ndarray:
        """The real controls' lowest and highest values (2, real controls, T) for this range of set-points."""
        return np.sort([self.as_controls(p_low_mw), self.as_controls(p_high_mw)], axis=0)

    def _energy_model(self, sessions: Sequence[Session], forecast: Forecast) -> _EnergyModel:
        """Each session's dynamics, tightened to what is reachable. Between sessions the energy has no limits."""
        T = forecast.T
        p_low_mw, p_high_mw = self.power_range(forecast)
        per_drain = np.zeros((T, T))
        low_mwh = np.full(T, -np.inf)
        high_mwh = np.full(T, np.inf)
        idle_gain_mwh = 0.0
        end_per_drain = np.zeros(T)
        missed = None
        for session in sessions:
            span = session.periods
            least_drain_mw = self._drain(p_low_mw[span])
            most_drain_mw = self._drain(p_high_mw[span]) if self.may_discharge else np.zeros_like(least_drain_mw)
            reachable = session.dynamics.reachable(session.start_mwh, least_drain_mw, most_drain_mw)
            p_low_mw[span], p_high_mw[span] = self._power_for(reachable.p_mw)
            missed = missed or reachable.missed

            lowest_mwh, highest_mwh = reachable.state
            if not self._drain_is_linear:
                # The upper limit is kept with an overestimate of the energy, which may pass any energy that is really
                # reached. So that limit is not tightened below the capacity.
                highest_mwh = np.maximum(highest_mwh, session.dynamics.high)
            idle_mwh, session_per_drain = session.dynamics.unrolled(session.start_mwh)
            per_drain[span, span] = session_per_drain
            low_mwh[span] = lowest_mwh - idle_mwh
            high_mwh[span] = highest_mwh - idle_mwh
            idle_gain_mwh += idle_mwh[-1] - self.initial_state
            end_per_drain[span] = session_per_drain[-1]
        return _EnergyModel(p_low_mw, p_high_mw, per_drain, low_mwh, high_mwh, idle_gain_mwh, end_per_drain, missed)

    def _power_bounds(self, energy: _EnergyModel) -> list[LinearConstraint]:
        names = ("discharging", "charging") if self.two_way_losses else ("power",)
        low, high = self._as_control_range(energy.p_low_mw, energy.p_high_mw)
        return [LinearConstraint.bounds(name, c, low[c], high[c]) for c, name in enumerate(names)]

    def _exact_constraints(self, energy: _EnergyModel) -> list[LinearConstraint]:
        """Both energy limits are one constraint, so that the solvers see an equality where they meet."""
        weights = {c: energy.per_drain * drain for c, drain in self._drain_per_control.items()}
        return [*self._power_bounds(energy), LinearConstraint("energy", weights, energy.low_mwh, energy.high_mwh)]

    def _two_way_constraints(self, energy: _EnergyModel, slope: np.ndarray) -> list[LinearConstraint]:
        underestimate = {c: energy.per_drain * drain for c, drain in self._drain_per_control.items()}
        per_mw = energy.per_drain * slope
        overestimate = {DISCHARGING: per_mw, CHARGING: -per_mw}
        unlimited = np.full(len(slope), np.inf)
        return [
            *self._power_bounds(energy),
            LinearConstraint("lowest energy", underestimate, energy.low_mwh, unlimited),
            LinearConstraint("highest energy", overestimate, -unlimited, energy.high_mwh),
        ]

    def _upper_limit_slope(self, energy: _EnergyModel, forecast: Forecast) -> np.ndarray:
        """The slopes s (T,): exact for the direction that the battery must take, or else is expected to, or else 1."""
        mode = forecast.storage_mode.get(self.name, np.full(forecast.T, self.default_storage_mode))
        cannot_discharge = energy.p_high_mw <= 0
        cannot_charge = energy.p_low_mw >= 0
        wanted = np.select(
            [cannot_discharge, cannot_charge, mode < 0, mode > 0],
            [self._charging_slope, self._discharging_slope, self._charging_slope, self._discharging_slope],
            default=1.0,
        )
        need = ChargingNeed(
            least_mw=np.maximum(-energy.p_high_mw, 0),
            most_mw=np.maximum(-energy.p_low_mw, 0),
            per_mw=-energy.per_drain,
            efficiency=self.charge_efficiency,
            low_mwh=energy.low_mwh,
            high_mwh=energy.high_mwh,
        )
        return need.usable_slopes(wanted)
