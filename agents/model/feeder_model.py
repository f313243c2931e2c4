"""What is known of one feeder: its grid, devices, forecasts and limits. Aggregator and feeder each hold a copy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from flexcore.devices.base import Clock, Device, Forecast, PvAvailability
from flexcore.devices.fleet import Fleet
from flexcore.errors import TdflexError
from flexcore.problems.uncertainty import classify, sphere
from tdflex.agents.model.control_equilibrium import (
    PLANNING_PU,
    ControlEquilibrium,
    errors_to_try,
    find_control_equilibrium,
)
from tdflex.agents.model.limits import Limits
from tdflex.agents.model.network_profiles import PV_COLUMN, NetworkProfiles
from tdflex.agents.model.uncertainty import UncertaintyModel
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.network import Network
from tdflex.feeders.grid.power_flows import Flows, Grid
from tdflex.feeders.series.profiles import Profiles

SPHERE_POINTS = 100  # errors tried for three load classes, which leaves none more than 12 degrees from one
REMEMBERED = 48  # periods whose idle flows are kept, at the least

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class FeederModel:
    """With `no_worse`, limits are widened in each period. With `acting`, regulators and capacitors move.

    `horizon` is the longest window that it will serve, and decides what is worth keeping in memory.
    """

    name: str
    network: Network
    grid: Grid
    devices: tuple[Device, ...]
    profiles: Profiles
    uncertainty: UncertaintyModel
    clock: Clock
    stated_limits: Limits
    no_worse: bool = False
    acting: bool = False
    horizon: int = 24
    notes: tuple[str, ...] = ()
    _by_period: dict[Any, dict[bytes, Any]] = field(default_factory=dict, init=False, repr=False)

    @property
    def hours(self) -> float:
        return self.clock.hours

    @property
    def network_profiles(self) -> NetworkProfiles:
        return self.uncertainty.network_profiles

    @cached_property
    def load_class(self) -> np.ndarray:
        return classify(self.network.load_mw)

    @cached_property
    def fleet(self) -> Fleet:
        return Fleet(self.devices)

    @cached_property
    def limits_loading(self) -> bool:
        return bool(np.isfinite(self.stated_limits.loading_pu).any())

    @property
    def initial_states(self) -> np.ndarray:
        return np.array([device.initial_state for device in self.devices])

    @cached_property
    def stated_mw(self) -> np.ndarray:
        """The stated power of the loads that follow each of the drivers' columns."""
        load_mw = self.network.load_mw
        return np.bincount(self.network_profiles.column[: len(load_mw)], load_mw, len(self.network_profiles.role))

    @cached_property
    def peak_load_mw(self) -> float:
        return float((self.network_profiles.forecast.real @ self.stated_mw).max())

    def size_mw(self, step: int, periods: int) -> float:
        """The peak load, as far as it may be known for this window: a forecast of later days can hold measurements."""
        if not self.uncertainty.forecast_only:
            return self.peak_load_mw
        return float((self.network_profiles.forecast[: step + periods].real @ self.stated_mw).max())

    def periods(self, step: int, horizon: int) -> int:
        """The length of the window at `step`, which ends early where the profiles do."""
        return min(horizon, len(self.network_profiles.forecast) - step)

    def forecast(self, step: int, periods: int) -> Forecast:
        span, errors = slice(step, step + periods), self.uncertainty
        if errors.pv_axis is None:
            centre, width = (
                self.network_profiles.forecast[span].real,
                np.zeros((periods, len(self.network_profiles.role))),
            )
        else:
            centre, width = np.swapaxes([errors.spread(at) for at in range(step, step + periods)], 0, 1).real
        own = {
            name: PvAvailability(np.maximum(share * centre[:, column], 0), share * width[:, column])
            for name, (column, share) in self.network_profiles.device_pv.items()
        }
        sun, outdoor_c = PvAvailability(centre[:, PV_COLUMN], width[:, PV_COLUMN]), self.profiles.outdoor_c[span]
        return Forecast(
            self.hours, sun.pu, outdoor_c, None if errors.pv_axis is None else sun.error, own, self.clock[span]
        )

    def control_range(self, step: int, periods: int) -> np.ndarray:
        """Each control's lowest and highest value (2, periods, controls)."""
        return self.fleet.control_range(self.forecast(step, periods))

    def uncoordinated(self, states: np.ndarray, step: int, periods: int) -> np.ndarray:
        """The controls (periods, controls) when each device follows its own rule."""
        return self.fleet.uncoordinated(states, self.forecast(step, periods))

    def flows(self, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> Flows:
        """AC flows for the fleet's controls (S, controls) and errors (S, K), by default none. Regulators are ideal."""
        return self.window_flows(step, controls[None], None if zeta is None else zeta[None])

    def window_flows(self, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> Flows:
        """The same in one batch for T periods from `step` on, given (T, S, ...). The flows come period by period."""
        (T, count, width), errors = controls.shape, self.uncertainty
        zeta = np.zeros((T, count, errors.K)) if zeta is None else zeta
        scale = np.vstack([errors.scale(at, own) for at, own in enumerate(zeta, step)])
        point = scale, (self.fleet.to_injections @ controls.reshape(T * count, width).T).T
        if self.acting:
            positions = np.repeat([self.control_equilibrium(step + t).positions for t in range(T)], count, axis=0)
            return self.grid.flows(*point, positions, "ideal", PLANNING_PU)
        return self.grid.flows(*point, tolerance_pu=PLANNING_PU / 10)

    def control_equilibrium(self, step: int) -> ControlEquilibrium:
        return self._remembered(self._resting, step)

    def limits(self, step: int) -> Limits:
        return self._remembered(self._no_worse, step) if self.no_worse else self.stated_limits

    def _remembered(self, find: Callable[[int], Result], step: int) -> Result:
        known, key = self._by_period.setdefault(find.__name__, {}), np.array(self.uncertainty.spread(step)).tobytes()
        if key not in known:
            if len(known) >= max(REMEMBERED, self.horizon + 1):
                del known[next(iter(known))]
            try:
                known[key] = find(step)
            except TdflexError:
                raise TdflexError(
                    f"feeder {self.name}: its power flow does not converge in step {step} with devices off"
                ) from None
        return known[key]

    def _idle(self, step: int) -> tuple[np.ndarray, np.ndarray, int]:
        errors = self.uncertainty
        return errors.scale(step, np.zeros(errors.K)), errors.directions(step), self.fleet.to_injections.shape[0]

    def _resting(self, step: int) -> ControlEquilibrium:
        return find_control_equilibrium(self.grid, *self._idle(step), self.limits_loading)

    def _no_worse(self, step: int) -> Limits:
        if self.acting:
            return self.stated_limits.no_worse(
                self.control_equilibrium(step).tried, self.control_equilibrium(step).allowance
            )
        scale, directions, injections = self._idle(step)
        if self.uncertainty.K == 3:
            zeta = np.vstack([np.zeros(3), sphere(SPHERE_POINTS if directions.any() else 0)])
        else:
            both_parts = (lambda current: np.outer([1, 1j], np.ones(len(current)))) if self.limits_loading else None
            zeta = errors_to_try(self.grid.linearise(scale, np.zeros(injections), directions, facing=both_parts))
        tried = self.flows(step, np.zeros((len(zeta), self.fleet.width)), zeta)
        if not tried.converged.all():
            raise TdflexError
        return self.stated_limits.no_worse(tried)


def connections(devices: Sequence[Device]) -> list[Connection]:
    """One for each of the fleet's injections."""
    real = [Connection(device.name, device.bus, device.phase, device.q_per_p) for device in devices]
    return [*real, *(replace(real[d], reactive=True) for d in Fleet(devices).reactive)]
