"""One window's linear model of a feeder, from which its flexibility problem is built."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexcore.devices.fleet_constraints import FleetConstraints, NetworkPeriod
from flexcore.problems.problem import Problem
from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.period_model import PeriodModel, constraint_names, linearise_for_window
from tdflex.agents.model.feeder_model import FeederModel

BATCH_ENTRIES = 500_000  # periods are solved together while their flows have fewer voltages


@dataclass(frozen=True, eq=False)
class Window:
    """The T periods from `step` on.

    Attributes
    ----------
    states : (devices,) array
        The devices' states at the start.
    fleet : FleetConstraints
        The devices' own limits from those states on.
    periods : tuple of PeriodModel
        The network's linear model in each period.
    sensitivity_offset_mw : (T,) array
        By how much each period's B is lengthened; see `sensitivity_offset.py`.
    """

    model: FeederModel
    step: int
    states: np.ndarray
    fleet: FleetConstraints
    periods: tuple[PeriodModel, ...]
    sensitivity_offset_mw: np.ndarray

    @classmethod
    def of(
        cls,
        model: FeederModel,
        step: int,
        states: np.ndarray,
        horizon: int,
        known: Mapping[int, PeriodModel] | None = None,
    ) -> "Window":
        """Linearised with each device in the middle of its range, where offers tend to be centred."""
        mid_range = model.control_range(step, model.periods(step, horizon)).mean(axis=0)
        return cls.at(model, step, states, mid_range, known or {})

    @classmethod
    def at(
        cls, model: FeederModel, step: int, states: np.ndarray, controls: np.ndarray, known: Mapping[int, PeriodModel]
    ) -> "Window":
        """Linearised at `controls` (T, controls). The `known` models, by step, are reused if they are at that point."""
        periods = []
        for own_step, point in enumerate(controls, step):
            period = known.get(own_step)
            if period is None or not np.array_equal(period.operating_point, point):
                period = linearise_for_window(model, own_step, point)
            periods.append(period)
        fleet = FleetConstraints.of(model.devices, states, model.forecast(step, len(periods)))
        return cls(model, step, states, fleet, tuple(periods), np.zeros(len(periods)))

    def linearised_at(self, controls: np.ndarray) -> "Window":
        """With the network linearised anew at `controls` (T, controls), and no sensitivity offset."""
        periods = tuple(linearise_for_window(self.model, step, point) for step, point in enumerate(controls, self.step))
        return replace(self, periods=periods, sensitivity_offset_mw=np.zeros(self.T))

    @property
    def T(self) -> int:
        return len(self.periods)

    @property
    def peak_load_mw(self) -> float:
        """The feeder's peak load, as far as it is known for this window. Tolerances are shares of it."""
        return self.model.size_mw(self.step, self.T)

    @property
    def backoff_shape(self) -> tuple[int, int, int]:
        """(T, 2, m): the periods, the lower and the upper limit, and a period's network constraints."""
        return self.T, 2, len(self.periods[0].constant)

    def periods_by_step(self) -> dict[int, PeriodModel]:
        """Its models, as a later window takes them."""
        return dict(enumerate(self.periods, self.step))

    def network_model(self, t: int) -> NetworkPeriod:
        """Period t's linear model, with its sensitivity offset."""
        linear = self.periods[t].linear
        return replace(linear, B=linear.B + self.sensitivity_offset_mw[t] * unit(linear.B))

    def substation_sensitivities(self) -> tuple[np.ndarray, np.ndarray]:
        """Each period's D (T, controls) and B (T, K), with no offset."""
        D = np.array([period.linear.D for period in self.periods])
        B = np.array([period.linear.B for period in self.periods])
        return D, B

    def problem(self, backoffs_pu: np.ndarray | None = None) -> Problem:
        """The paper's problem for this window, with the network's limits drawn in by `backoffs_pu` (T, 2, m)."""
        networks = []
        for t in range(self.T):
            network = self.network_model(t)
            if backoffs_pu is not None:
                of_lower, of_upper = backoffs_pu[t]
                network = replace(network, lower=network.lower + of_lower, upper=network.upper - of_upper)
            networks.append(network)
        return self.fleet.problem(networks, constraint_names(self.model), self.model.uncertainty.pv_axis)

    def problem_without_network_limits(self) -> Problem:
        return self.problem(np.full(self.backoff_shape, -np.inf))

    def by_period(self, controls: np.ndarray) -> np.ndarray:
        """A problem's controls (..., N) as (..., T, controls), without the substation's tolerance."""
        width = self.model.fleet.width
        of_devices = controls[..., : width * self.T]
        return of_devices.reshape(*controls.shape[:-1], width, self.T).swapaxes(-1, -2)

    def ac_p0_mw(self, controls: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        """The AC substation power (T, S) for controls (T, S, controls) and errors (T, S, K).

        It is NaN where the power flow has no solution.
        """
        samples = controls.shape[1]
        periods_at_once = max(1, BATCH_ENTRIES // (samples * len(self.periods[0].constant)))
        p0_mw = []
        for first in range(0, self.T, periods_at_once):
            batch = slice(first, first + periods_at_once)
            errors = None if zeta is None else zeta[batch]
            p0_mw.append(self.model.window_flows(self.step + first, controls[batch], errors).p0_mw)
        return np.concatenate(p0_mw).reshape(self.T, samples)

    def uncoordinated_schedule(self) -> tuple[np.ndarray, np.ndarray]:
        """gamma (N,) and L (N, KT) of p = gamma + L zeta, when each device follows its own rule.

        The only recourse is that PV follows its availability. That is the line through its outputs at the two ends of
        the uncertainty set, so that a rating which cuts one end off is kept.
        """
        model = self.model
        T = self.T
        forecast = model.forecast(self.step, T)
        L = np.zeros((model.fleet.width, T, T, model.uncertainty.K))
        pv_axis = model.uncertainty.pv_axis
        if pv_axis is None:
            controls = model.fleet.uncoordinated(self.states, forecast)
        else:
            at_most_pv = model.fleet.uncoordinated(self.states, forecast.with_pv_error(1))
            at_least_pv = model.fleet.uncoordinated(self.states, forecast.with_pv_error(-1))
            controls = (at_most_pv + at_least_pv) / 2
            L[:, np.arange(T), np.arange(T), pv_axis] = (at_most_pv - at_least_pv).T / 2
        return controls.T.ravel(), L.reshape(controls.size, -1)
