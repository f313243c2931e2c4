"""The simulated feeder as an agent: it draws each step's conditions, applies set-points, and reports the result."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from tdflex.agents.feeder.conditions import Draw, RealizedConditions, draw
from tdflex.agents.feeder.report import step_report
from tdflex.agents.feeder.simulation import Outcome, simulate_period
from tdflex.agents.messages.coupling import Demand
from tdflex.agents.messages.schema import Inventory, LoadErrors, SetPoints, States, StepReport, expect_shape
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import SOURCE


class Feeder:
    """The simulated feeder, which keeps the devices' states and the positions of the regulators and capacitors.

    In each step it tells the aggregator the forecast errors (`load_errors`), and then simulates the set-points that
    come back (`apply`). With an AC transmission flow, the rounds of the boundary iteration come first. Each is one
    `trial` and one `demand`.

    Parameters
    ----------
    model : FeederModel
        The network, the devices and the forecasts.
    seed : int
        The seed of the forecast errors.
    samples : int
        How many samples of the errors are simulated in each step. The realized one always is.
    measured : mapping of arrays
        What really happens, by the name of its axis or as `outdoor_c`. No other agent is given it.
    source_ratio : float
        The voltage of the feeder's source over that of its transmission bus, where an AC flow gives one.
    pv_uncontrolled : bool
        Whether PV ignores its real set-point, and gives all that is available.
    """

    def __init__(
        self,
        model: FeederModel,
        seed: int,
        samples: int,
        measured: Mapping[str, np.ndarray],
        source_ratio: float = 1.0,
        pv_uncontrolled: bool = False,
    ) -> None:
        self.model = model
        self._seed = seed
        self._samples = max(samples, 1)
        self._measured = measured
        self._pv_uncontrolled = pv_uncontrolled
        self._source_level_per_bus_pu = source_ratio / model.network.source_pu

        self._states = model.initial_states
        # Regulators and capacitors that act have settled before the run begins.
        self._positions = model.control_equilibrium(0).settled if model.acting else model.grid.bank.start

        # These two hold only the latest step, by its number.
        self._draws: dict[int, Draw] = {}
        self._bus_pu: dict[int, float] = {}
        self._trial_seconds: defaultdict[str, float] = defaultdict(float)  # by task, since the last report

    def inventory(self, step: int) -> Inventory:
        """The description of the feeder that the recorder needs, once in a run."""
        model = self.model
        limited = model.grid.limited
        lowest_limit_pu = model.stated_limits.v_low_pu[limited].min(initial=2)
        highest_limit_pu = model.stated_limits.v_high_pu[limited].max(initial=0)
        return Inventory(
            step=step,
            devices=[device.model_dump(mode="json") for device in model.devices],
            initial_states=model.initial_states,
            nodes=list(model.grid.nodes),
            distance_km=model.grid.distance_km,
            peak_load_mw=model.peak_load_mw,
            engine=model.network.engine,
            network_fingerprint=model.network.fingerprint,
            axes=list(model.uncertainty.axes),
            columns=model.network_profiles.column.tolist(),
            controls=[control.name for control in model.grid.bank.controls],
            controls_act=model.acting,
            no_worse=model.no_worse,
            source_nodes=np.flatnonzero(~limited).tolist(),
            v_limits_pu=(lowest_limit_pu, highest_limit_pu),
        )

    def states(self, step: int) -> States:
        """The devices' states at the start of the step."""
        return States(step=step, states=self._states)

    def draw(self, step: int) -> Draw:
        """All of the step's samples."""
        if step not in self._draws:
            self._draws = {step: self._draw(step, self._samples)}
        return self._draws[step]

    def load_errors(self, step: int) -> LoadErrors:
        """Each sample's forecast error, for the aggregator's recourse."""
        return LoadErrors(step=step, zeta=self.draw(step).zeta)

    def apply(self, setpoints: SetPoints) -> StepReport:
        """Simulate every sample of a step, and go on from the realized one."""
        expect_shape(setpoints, "p_mw", (self._samples, len(self.model.devices)))
        if setpoints.q_mvar is not None:
            expect_shape(setpoints, "q_mvar", setpoints.p_mw.shape)
        watch = Stopwatch()
        with watch.on("AC validation"):
            drawn = self.draw(setpoints.step)
            outcome = self._simulate(setpoints, drawn.conditions, setpoints.dispatch_mw)

        seconds = {**setpoints.seconds, **watch.seconds}
        for task, trial_seconds in self._trial_seconds.items():
            seconds[task] = seconds.get(task, 0) + trial_seconds
        self._trial_seconds.clear()

        report = step_report(setpoints, drawn, outcome, self._positions, seconds)
        self._states = outcome.devices.state[0].copy()
        self._positions = outcome.positions[0].copy()
        return report

    def trial(self, step: int, bus_pu: float | None) -> Draw:
        """Put the transmission bus at this voltage, or at the forecast one if None, and return the realized sample.

        The voltage of the last trial is the one at which `apply` simulates the step.
        """
        if bus_pu is None:
            forecast_level = self.model.network_profiles.forecast[step, SOURCE].real
            bus_pu = float(forecast_level / self._source_level_per_bus_pu)
        self._bus_pu = {step: bus_pu}
        self._draws = {}
        return self._draw(step, 1)

    def demand(self, setpoints: SetPoints, round_number: int) -> Demand:
        """The power that the feeder would draw in the last trial.

        No state is kept, so the devices, regulators and capacitors start every round from where the step began.
        """
        step = setpoints.step
        watch = Stopwatch()
        with watch.on("AC coupling"):
            flows = self._simulate(setpoints, self._draw(step, 1).conditions, dispatch_mw=0.0).flows
        for task, seconds in (setpoints.seconds | watch.seconds).items():
            self._trial_seconds[task] += seconds
        converged = flows.converged[0]
        return Demand(
            step=step,
            round=round_number,
            v_pu=self._bus_pu[step],
            p_mw=flows.p0_mw[0] if converged else None,
            q_mvar=flows.q0_mvar[0] if converged else None,
        )

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"states": self._states, "positions": self._positions}

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        self._states = saved["states"]
        self._positions = saved.get("positions", self._positions)

    def _draw(self, step: int, samples: int) -> Draw:
        source_level = None
        if step in self._bus_pu:
            source_level = self._source_level_per_bus_pu * self._bus_pu[step]
        return draw(self.model, self._measured, self._seed, step, samples, source_level)

    def _simulate(self, setpoints: SetPoints, conditions: RealizedConditions, dispatch_mw: float) -> Outcome:
        p_mw = setpoints.p_mw.copy()
        if self._pv_uncontrolled:
            for d, device in enumerate(self.model.devices):
                if device.follows_pv_availability:
                    p_mw[:, d] = np.minimum(device.p_max_kw / 1e3 * conditions.pv_pu[:, d], device.largest_mw)
        powers = (p_mw, setpoints.q_mvar)
        return simulate_period(
            self.model, setpoints.step, self._states, self._positions, powers, conditions, dispatch_mw
        )
