"""What is known of one feeder: its grid, devices, forecasts and limits. Aggregator and feeder each hold a copy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from flexcore.devices.base import Clock, Device, Sun, Weather
from flexcore.devices.fleet import Fleet
from flexcore.errors import TdflexError
from flexcore.problems.uncertainty import classify, sphere
from tdflex.agents.model.drivers import SUN, Drivers
from tdflex.agents.model.errors import ErrorModel
from tdflex.agents.model.limits import Limits
from tdflex.agents.model.resting import PLANNING_PU, Resting, errors_to_try, find_resting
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
    errors: ErrorModel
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
    def drivers(self) -> Drivers:
        return self.errors.drivers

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
        return np.bincount(self.drivers.column[: len(load_mw)], load_mw, len(self.drivers.role))

    @cached_property
    def peak_load_mw(self) -> float:
        return float((self.drivers.forecast.real @ self.stated_mw).max())

    def size_mw(self, step: int, periods: int) -> float:
        """The peak load, as far as it may be known for this window: a forecast of later days can hold measurements."""
        if not self.errors.forecast_only:
            return self.peak_load_mw
        return float((self.drivers.forecast[: step + periods].real @ self.stated_mw).max())

    def periods(self, step: int, horizon: int) -> int:
        """The length of the window at `step`, which ends early where the profiles do."""
        return min(horizon, len(self.drivers.forecast) - step)

    def weather(self, step: int, periods: int) -> Weather:
        span, errors = slice(step, step + periods), self.errors
        if errors.sun_axis is None:
            centre, width = self.drivers.forecast[span].real, np.zeros((periods, len(self.drivers.role)))
        else:
            centre, width = np.swapaxes([errors.spread(at) for at in range(step, step + periods)], 0, 1).real
        own = {
            name: Sun(np.maximum(share * centre[:, column], 0), share * width[:, column])
            for name, (column, share) in self.drivers.device_sun.items()
        }
        sun, outdoor_c = Sun(centre[:, SUN], width[:, SUN]), self.profiles.outdoor_c[span]
        return Weather(
            self.hours, sun.pu, outdoor_c, None if errors.sun_axis is None else sun.error, own, self.clock[span]
        )

    def control_range(self, step: int, periods: int) -> np.ndarray:
        """Each control's lowest and highest value (2, periods, controls)."""
        return self.fleet.control_range(self.weather(step, periods))

    def uncoordinated(self, states: np.ndarray, step: int, periods: int) -> np.ndarray:
        """The controls (periods, controls) when each device follows its own rule."""
        return self.fleet.uncoordinated(states, self.weather(step, periods))

    def flows(self, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> Flows:
        """AC flows for the fleet's controls (S, controls) and errors (S, K), by default none. Regulators are ideal."""
        return self.window_flows(step, controls[None], None if zeta is None else zeta[None])

    def window_flows(self, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> Flows:
        """The same in one batch for T periods from `step` on, given (T, S, ...). The flows come period by period."""
        (T, count, width), errors = controls.shape, self.errors
        zeta = np.zeros((T, count, errors.K)) if zeta is None else zeta
        scale = np.vstack([errors.scale(at, own) for at, own in enumerate(zeta, step)])
        point = scale, (self.fleet.to_injections @ controls.reshape(T * count, width).T).T
        if self.acting:
            positions = np.repeat([self.resting(step + t).positions for t in range(T)], count, axis=0)
            return self.grid.flows(*point, positions, "ideal", PLANNING_PU)
        return self.grid.flows(*point, tolerance_pu=PLANNING_PU / 10)

    def resting(self, step: int) -> Resting:
        return self._remembered(self._resting, step)

    def limits(self, step: int) -> Limits:
        return self._remembered(self._no_worse, step) if self.no_worse else self.stated_limits

    def _remembered(self, find: Callable[[int], Result], step: int) -> Result:
        known, key = self._by_period.setdefault(find.__name__, {}), np.array(self.errors.spread(step)).tobytes()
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
        errors = self.errors
        return errors.scale(step, np.zeros(errors.K)), errors.directions(step), self.fleet.to_injections.shape[0]

    def _resting(self, step: int) -> Resting:
        return find_resting(self.grid, *self._idle(step), self.limits_loading)

    def _no_worse(self, step: int) -> Limits:
        if self.acting:
            return self.stated_limits.no_worse(self.resting(step).tried, self.resting(step).allowance)
        scale, directions, injections = self._idle(step)
        if self.errors.K == 3:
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
