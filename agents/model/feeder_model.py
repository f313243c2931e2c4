"""What is known of one feeder: its grid, devices, forecasts and limits. Aggregator and feeder each hold a copy."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flexcore.devices.base import Device, Weather
from flexcore.devices.fleet import Fleet
from flexcore.errors import InputError, TdflexError
from flexcore.problems.uncertainty import LOAD_CLASSES, classify, unit
from tdflex.agents.model.errors import ErrorModel
from tdflex.feeders.files.complaints import listed
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.network import Network
from tdflex.feeders.grid.power_flows import Flows, Grid
from tdflex.feeders.series.profiles import Profiles

NO_WORSE_PU = 1e-4  # room left at a node that is held no worse, which no device may be able to move


@dataclass(frozen=True, eq=False)
class Limits:
    """One period's limits on each node's voltage and each branch's loading; infinite where there is none."""

    v_low_pu: np.ndarray
    v_high_pu: np.ndarray
    loading_pu: np.ndarray

    def voltage_excess(self, v_pu: np.ndarray) -> np.ndarray:
        return np.maximum(self.v_low_pu - v_pu, v_pu - self.v_high_pu)


@dataclass(frozen=True, eq=False)
class FeederModel:
    name: str
    network: Network
    grid: Grid
    devices: tuple[Device, ...]
    profiles: Profiles
    hours: float
    delta: float
    voltage_limits_pu: tuple[float, float] = (0.95, 1.05)
    outside_limits: str = "error"
    max_loading_percent: float | None = None
    _limits: dict[bytes, Limits] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def load_class(self) -> np.ndarray:
        return classify(self.network.load_mw)

    @cached_property
    def errors(self) -> ErrorModel:
        return ErrorModel(self.delta, self.profiles.load, self.load_class)

    @cached_property
    def fleet(self) -> Fleet:
        return Fleet(self.devices)

    @property
    def initial_states(self) -> np.ndarray:
        return np.array([device.initial_state for device in self.devices])

    @property
    def peak_load_mw(self) -> float:
        by_class = np.bincount(self.load_class, self.network.load_mw, len(LOAD_CLASSES))
        return float((self.profiles.load @ by_class).max())

    def periods(self, step: int, horizon: int) -> int:
        """The length of the window at `step`, which ends early where the profiles do."""
        return min(horizon, len(self.profiles.pv_pu) - step)

    def weather(self, step: int, periods: int) -> Weather:
        span = slice(step, step + periods)
        return Weather(self.hours, self.profiles.pv_pu[span], self.profiles.outdoor_c[span])

    def control_range(self, step: int, periods: int) -> np.ndarray:
        """Each control's lowest and highest value (2, periods, controls)."""
        return self.fleet.control_range(self.weather(step, periods))

    def uncoordinated(self, states: np.ndarray, step: int, periods: int) -> np.ndarray:
        """The controls (periods, controls) when each device follows its own rule."""
        return self.fleet.uncoordinated(states, self.weather(step, periods))

    def flows(self, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> Flows:
        """AC flows for the fleet's controls (S, controls) and errors (S, K), by default none."""
        zeta = np.zeros((len(controls), self.errors.K)) if zeta is None else zeta
        return self.grid.flows(self.errors.scale(step, zeta), (self.fleet.to_injections @ controls.T).T)

    @cached_property
    def stated_limits(self) -> Limits:
        """The scenario's limits. A source's own bus has none: nothing in the feeder moves it."""
        low, high = np.where(self.grid.limited, np.array(self.voltage_limits_pu)[:, None], [[-np.inf], [np.inf]])
        return Limits(low, high, np.full(len(self.grid.branches), (self.max_loading_percent or np.inf) / 100))

    def limits(self, step: int) -> Limits:
        if self.outside_limits != "no_worse":
            return self.stated_limits
        if (key := self.profiles.load[step].tobytes()) not in self._limits:
            if len(self._limits) > 700:  # more than the longest window
                del self._limits[next(iter(self._limits))]
            self._limits[key] = self._no_worse(step)
        return self._limits[key]

    def _no_worse(self, step: int) -> Limits:
        """Widened to what each node and branch reaches under any load error while all devices are off."""
        zeta = np.vstack([np.zeros(3), _sphere(100 if self.delta else 0)])
        flows, stated = self.flows(step, np.zeros((len(zeta), self.fleet.width)), zeta), self.stated_limits
        if not flows.converged.all():
            raise TdflexError(f"feeder {self.name}: its power flow does not converge in step {step} with devices off")

        def highest(values: np.ndarray, limit: np.ndarray) -> np.ndarray:
            reached = values[0] + 1.05 * (values.max(axis=0) - values[0])  # the worst error lies between those tried
            return np.maximum(limit, reached + NO_WORSE_PU)

        return Limits(
            -highest(-flows.v_pu, -stated.v_low_pu),
            highest(flows.v_pu, stated.v_high_pu),
            highest(np.abs(flows.current_pu), stated.loading_pu),
        )

    def idle_flows(self) -> Flows:
        """With all devices off, at the profile's extreme loads."""
        levels = self.profiles.load[np.unique([np.argmax(self.profiles.load @ way) for way in _sphere(40)])]
        return self.grid.flows(levels[:, self.load_class], np.zeros((len(levels), self.fleet.to_injections.shape[0])))

    def check_idle(self) -> None:
        """Refuse a feeder that breaks its limits before any device acts, unless the scenario says what to do."""
        flows, limits, grid = self.idle_flows(), self.stated_limits, self.grid
        if not flows.converged.all():
            raise InputError("its power flow does not converge at the profile's loads; lower load_scale or the profile")
        excess, loading = limits.voltage_excess(flows.v_pu), np.abs(flows.current_pu).max(axis=0)
        nodes = [i for i in np.argsort(-excess.max(axis=0)) if excess[:, i].max() > 0]
        faults = []
        if nodes:
            named = listed(f"{grid.nodes[i]} ({flows.v_pu[excess[:, i].argmax(), i]:.4f})" for i in nodes)
            faults.append(f"nodes {named} are outside {self.voltage_limits_pu[0]} to {self.voltage_limits_pu[1]} p.u.")
        if branches := [i for i in np.argsort(-loading) if loading[i] > limits.loading_pu[i]]:
            named = listed(f"{grid.branches[i]} ({loading[i]:.0%})" for i in branches)
            faults.append(f"{named} are loaded above {self.max_loading_percent:g}%.")
        if faults and self.outside_limits == "error":
            keys = " and ".join(["voltage_limits_pu"] * bool(nodes) + ["max_loading_percent"] * bool(branches))
            raise InputError(
                f"with all devices off, {' '.join(faults)} Choose one: widen {keys}; set outside_limits: no_worse, "
                "to make them no worse than they are; or set outside_limits: enforce, to have the devices mend them"
            )


def connections(devices: Sequence[Device]) -> list[Connection]:
    """One for each of the fleet's injections."""
    real = [Connection(device.name, device.bus, device.phase, device.q_per_p) for device in devices]
    return [*real, *(replace(real[d], reactive=True) for d in Fleet(devices).reactive)]


def _sphere(count: int) -> np.ndarray:
    """Evenly spread directions (count, 3), on a Fibonacci spiral."""
    height, angle = 1 - (2 * np.arange(count) + 1) / max(count, 1), np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return unit(np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height]))
