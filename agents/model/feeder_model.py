"""What is known of one feeder: its grid, devices, forecasts and limits. Aggregator and feeder each hold a copy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from flexcore.devices.base import Device, Forecast, PvAvailability
from flexcore.devices.clock import Clock
from flexcore.devices.fleet import Fleet
from flexcore.errors import TdflexError
from flexcore.problems.uncertainty import classify, sphere
from tdflex.agents.model.control_equilibrium import PLANNING_PU, ControlEquilibrium, find_control_equilibrium
from tdflex.agents.model.extreme_errors import extreme_errors, real_and_imaginary
from tdflex.agents.model.limits import Limits, Widening
from tdflex.agents.model.network_profiles import PV_COLUMN, NetworkProfiles
from tdflex.agents.model.uncertainty import UncertaintyModel
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.network import Network
from tdflex.feeders.grid.power_flows import Flows, Grid
from tdflex.feeders.series.profiles import Profiles

SPHERE_POINTS = 100  # errors that are solved where zeta has three axes; any direction is within 16° of one
LEAST_CACHED_PERIODS = 48  # for which the control equilibrium and the limits in force are kept

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class FeederModel:
    """One feeder over a whole study. A `step` is the number of a period in the study.

    Attributes
    ----------
    network : Network
        The network as it was read.
    grid : Grid
        The network with the devices connected, which solves power flows.
    profiles : Profiles
        The forecasts of load, PV availability and outdoor temperature.
    uncertainty : UncertaintyModel
        The forecast of every load and generator, and its uncertainty set.
    stated_limits : Limits
        The voltage and loading limits that the scenario states.
    widening : {"never", "always", "where_outside"}
        The periods whose limits are widened to what the feeder reaches with its devices off.
    no_worse : bool
        Whether the study has such a period. That takes every forecast to know, so it is for reports, and no decision
        may depend on it.
    acting : bool
        Whether regulators and capacitors move.
    horizon : int
        The longest window that the model will serve, which decides how much is worth caching.
    notes : tuple of str
        What was assumed or converted when the inputs were read.
    """

    name: str
    network: Network
    grid: Grid
    devices: tuple[Device, ...]
    profiles: Profiles
    uncertainty: UncertaintyModel
    clock: Clock
    stated_limits: Limits
    widening: Widening = "never"
    no_worse: bool = False
    acting: bool = False
    horizon: int = 24
    notes: tuple[str, ...] = ()
    _equilibria: dict[bytes, ControlEquilibrium] = field(default_factory=dict, init=False, repr=False)
    _limits_in_force: dict[bytes, Limits] = field(default_factory=dict, init=False, repr=False)

    @property
    def hours(self) -> float:
        """The length of a period."""
        return self.clock.hours

    @property
    def network_profiles(self) -> NetworkProfiles:
        return self.uncertainty.network_profiles

    @cached_property
    def load_class(self) -> np.ndarray:
        """Each load's position in LOAD_CLASSES."""
        return classify(self.network.load_mw)

    @cached_property
    def fleet(self) -> Fleet:
        return Fleet(self.devices)

    @cached_property
    def limits_loading(self) -> bool:
        """Whether any branch has a loading limit."""
        return bool(np.isfinite(self.stated_limits.loading_pu).any())

    @property
    def initial_states(self) -> np.ndarray:
        return np.array([device.initial_state for device in self.devices])

    @cached_property
    def stated_mw(self) -> np.ndarray:
        """For each column of the network's profiles, the stated power of the loads that follow it."""
        load_mw = self.network.load_mw
        load_columns = self.network_profiles.column[: len(load_mw)]
        return np.bincount(load_columns, weights=load_mw, minlength=len(self.network_profiles.role))

    @cached_property
    def peak_load_mw(self) -> float:
        """The highest total load that is forecast in the study."""
        return float((self.network_profiles.forecast.real @ self.stated_mw).max())

    def size_mw(self, step: int, periods: int) -> float:
        """The peak load, as far as it may be known for the window of `periods` at `step`.

        With measured series it covers no later period, because a later forecast can be made from measurements.
        """
        if not self.uncertainty.measured_axes:
            return self.peak_load_mw
        known = self.network_profiles.forecast[: step + periods]
        return float((known.real @ self.stated_mw).max())

    def periods(self, step: int, horizon: int) -> int:
        """The length of the window at `step`, which is `horizon` unless the profiles end before that."""
        return min(horizon, len(self.network_profiles.forecast) - step)

    def forecast(self, step: int, periods: int) -> Forecast:
        """What the devices plan with, in the window of `periods` at `step`."""
        window = slice(step, step + periods)
        pv_is_uncertain = self.uncertainty.pv_axis is not None
        if pv_is_uncertain:
            spreads = [self.uncertainty.centre_and_width(at) for at in range(step, step + periods)]
            centre = np.array([centre for centre, _ in spreads]).real
            width = np.array([width for _, width in spreads]).real
        else:
            centre = self.network_profiles.forecast[window].real
            width = np.zeros(centre.shape)

        own_pv_availability = {
            name: PvAvailability(np.maximum(share * centre[:, column], 0), share * width[:, column])
            for name, (column, share) in self.network_profiles.device_pv.items()
        }
        return Forecast(
            hours=self.hours,
            pv_pu=centre[:, PV_COLUMN],
            outdoor_c=self.profiles.outdoor_c[window],
            pv_error=width[:, PV_COLUMN] if pv_is_uncertain else None,
            own_pv_availability=own_pv_availability,
            clock=self.clock[window],
        )

    def control_range(self, step: int, periods: int) -> np.ndarray:
        """Each control's lowest and highest value (2, periods, controls)."""
        return self.fleet.control_range(self.forecast(step, periods))

    def uncoordinated(self, states: np.ndarray, step: int, periods: int) -> np.ndarray:
        """The controls (periods, controls) when each device follows its own rule."""
        return self.fleet.uncoordinated(states, self.forecast(step, periods))

    def flows(self, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> Flows:
        """`window_flows` for one period, with the fleet's `controls` (S, controls) and the errors `zeta` (S, K)."""
        return self.window_flows(step, controls[None], None if zeta is None else zeta[None])

    def window_flows(self, step: int, controls: np.ndarray, zeta: np.ndarray | None = None) -> Flows:
        """The AC flows that the aggregator plans with, for S samples in each of T periods, solved in one batch.

        The devices follow their controls exactly. If the network's own controls act, the regulators are ideal and the
        capacitors are as in each period's control equilibrium.

        Parameters
        ----------
        step : int
            The first period.
        controls : (T, S, controls) array
            The fleet's controls.
        zeta : (T, S, K) array or None
            The forecast errors, which are zero by default.

        Returns
        -------
        Flows
            T S flows, of which the first S are those of the first period.
        """
        T, samples, width = controls.shape
        if zeta is None:
            zeta = np.zeros((T, samples, self.uncertainty.K))
        scale = np.vstack([self.uncertainty.scale(step + t, zeta[t]) for t in range(T)])
        injection_mw = (self.fleet.to_injections @ controls.reshape(T * samples, width).T).T
        if not self.acting:
            return self.grid.flows(scale, injection_mw, tolerance_pu=PLANNING_PU / 10)
        positions = [self.control_equilibrium(step + t).positions for t in range(T)]
        return self.grid.flows(scale, injection_mw, np.repeat(positions, samples, axis=0), "ideal", PLANNING_PU)

    def control_equilibrium(self, step: int) -> ControlEquilibrium:
        """Where the regulators and capacitors can rest in this step, with the devices off."""
        return self._cached(self._equilibria, self._find_equilibrium, step)

    def limits(self, step: int) -> Limits:
        """The voltage and loading limits that are in force in this step. They depend on no other step's forecast."""
        if self.widening == "never":
            return self.stated_limits
        return self._cached(self._limits_in_force, self._find_limits, step)

    def is_widened(self, step: int, widening: Widening) -> bool:
        """Whether this rule widens the step's limits."""
        if widening == "where_outside":
            return self.stated_limits.are_broken(*self.idle_at_forecast(step))
        return widening == "always"

    def idle_at_forecast(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The voltages (2, nodes) and the loadings (branches,) in p.u., with the devices off and no forecast error.

        The voltages are the lowest and the highest at which the controls can rest. All are NaN if there is no solution.
        """
        flows = self.flows(step, np.zeros((1, self.fleet.width)))
        nodes = len(self.grid.nodes)
        below, above = self.control_equilibrium(step).allowance[:, :nodes] if self.acting else np.zeros((2, nodes))
        v_pu = np.array([flows.v_pu[0] - below, flows.v_pu[0] + above])
        return v_pu, np.abs(flows.current_pu[0])

    def _cached(self, cache: dict[bytes, Result], find: Callable[[int], Result], step: int) -> Result:
        """`find(step)`, from the cache if a recent step had the same forecast and uncertainty set."""
        key = np.array(self.uncertainty.centre_and_width(step)).tobytes()
        if key not in cache:
            if len(cache) >= max(LEAST_CACHED_PERIODS, self.horizon + 1):
                oldest = next(iter(cache))
                del cache[oldest]
            try:
                cache[key] = find(step)
            except TdflexError:
                raise TdflexError(
                    f"feeder {self.name}: its power flow does not converge in step {step} with devices off"
                ) from None
        return cache[key]

    @property
    def _injection_count(self) -> int:
        return self.fleet.to_injections.shape[0]

    def _forecast_scale(self, step: int) -> np.ndarray:
        return self.uncertainty.scale(step, np.zeros(self.uncertainty.K))

    def _find_equilibrium(self, step: int) -> ControlEquilibrium:
        scale = self._forecast_scale(step)
        directions = self.uncertainty.directions(step)
        return find_control_equilibrium(self.grid, scale, directions, self._injection_count, self.limits_loading)

    def _find_limits(self, step: int) -> Limits:
        if self.is_widened(step, self.widening):
            return self.widened(self.stated_limits, step)
        return self.stated_limits

    def widened(self, limits: Limits, step: int) -> Limits:
        """These limits, widened to what the idle feeder reaches in this step under any error."""
        if self.acting:
            equilibrium = self.control_equilibrium(step)
            return limits.no_worse(equilibrium.idle_flows, equilibrium.allowance)
        zeta = self._errors_round_the_set(step)
        idle_flows = self.flows(step, np.zeros((len(zeta), self.fleet.width)), zeta)
        if not idle_flows.converged.all():
            raise TdflexError("its power flow does not converge with devices off")
        return limits.no_worse(idle_flows)

    def _errors_round_the_set(self, step: int) -> np.ndarray:
        """Errors (S, K) on the boundary of the uncertainty set, after a first one of zero."""
        directions = self.uncertainty.directions(step)
        if self.uncertainty.K == 3:
            points = SPHERE_POINTS if directions.any() else 0
            return np.vstack([np.zeros(3), sphere(points)])
        current_axes = real_and_imaginary if self.limits_loading else None
        devices_off = np.zeros(self._injection_count)
        return extreme_errors(
            self.grid.linearise(self._forecast_scale(step), devices_off, directions, current_axes=current_axes)
        )


def connections(devices: Sequence[Device]) -> list[Connection]:
    """Where each of the fleet's injections enters the network."""
    real = [Connection(device.name, device.bus, device.phase, device.q_per_p) for device in devices]
    reactive = [replace(real[d], reactive=True) for d in Fleet(devices).reactive]
    return real + reactive
