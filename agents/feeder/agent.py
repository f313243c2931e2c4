"""The feeder: lives each period's loads and sun, carries out set-points, and reports what happened."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from tdflex.agents.feeder.accounts import accounts
from tdflex.agents.feeder.outcomes import Conditions, Draw, draw
from tdflex.agents.feeder.simulation import Outcome, simulate_period
from tdflex.agents.messages.coupling import Demand
from tdflex.agents.messages.schema import (
    Inventory,
    LoadErrors,
    SeriesRow,
    SetPoints,
    States,
    StepReport,
    expect_shape,
)
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import PV_COLUMN, SOURCE


class Feeder:
    """`measured` has what really happened, by the name of its axis or as `outdoor_c`. No other agent is given it.

    `source_ratio` is its source's voltage over that of its transmission bus, where an AC flow gives one.
    With `pv_uncontrolled`, PV takes no set-point of real power, and gives all that is available.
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
        self._pv_uncontrolled = pv_uncontrolled
        self.model, self._seed, self._samples, self._measured = model, seed, max(samples, 1), measured
        self._states = model.initial_states
        # The controls have settled before the run begins.
        self._positions = model.control_equilibrium(0).settled if model.acting else model.grid.bank.start
        self._drawn: tuple[int, Draw] | None = None
        self._level_per_pu, self._bus_pu = source_ratio / model.network.source_pu, dict[int, float]()
        self._trial_seconds: dict[str, float] = Counter()  # type: ignore[assignment]

    def inventory(self, step: int) -> Inventory:
        model, stated = self.model, self.model.stated_limits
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
            source_nodes=np.flatnonzero(~model.grid.limited).tolist(),
            v_limits_pu=(
                stated.v_low_pu[model.grid.limited].min(initial=2),
                stated.v_high_pu[model.grid.limited].max(initial=0),
            ),
        )

    def states(self, step: int) -> States:
        return States(step=step, states=self._states)

    def draw(self, step: int) -> Draw:
        if self._drawn is None or self._drawn[0] != step:
            self._drawn = step, self._draw(step, self._samples)
        return self._drawn[1]

    def _draw(self, step: int, samples: int) -> Draw:
        source = self._level_per_pu * self._bus_pu[step] if step in self._bus_pu else None
        return draw(self.model, self._measured, self._seed, step, samples, source)

    def trial(self, step: int, bus_pu: float | None) -> Draw:
        """The realized sample with the transmission bus at this voltage, or the expected one. The last tried stands."""
        if bus_pu is None:
            bus_pu = float(self.model.network_profiles.forecast[step, SOURCE].real / self._level_per_pu)
        self._bus_pu, self._drawn = {step: bus_pu}, None
        return self._draw(step, 1)

    def demand(self, setpoints: SetPoints, round_number: int) -> Demand:
        """What it would draw in the last trial. Nothing is kept, so the controls start every round where they were."""
        step, watch = setpoints.step, Stopwatch()
        with watch.on("AC coupling"):
            conditions = self._draw(step, 1).conditions
            orders = self._orders(setpoints, conditions)
            flows = simulate_period(self.model, step, self._states, self._positions, orders, conditions, 0.0).flows
        for task, seconds in (setpoints.seconds | watch.seconds).items():
            self._trial_seconds[task] += seconds
        p_mw, q_mvar = (flows.p0_mw[0], flows.q0_mvar[0]) if flows.converged[0] else (None, None)
        return Demand(step=step, round=round_number, v_pu=self._bus_pu[step], p_mw=p_mw, q_mvar=q_mvar)

    def load_errors(self, step: int) -> LoadErrors:
        return LoadErrors(step=step, zeta=self.draw(step).zeta)

    def apply(self, setpoints: SetPoints) -> StepReport:
        model, step, watch = self.model, setpoints.step, Stopwatch()
        expect_shape(setpoints, "p_mw", (self._samples, len(model.devices)))
        if setpoints.q_mvar is not None:
            expect_shape(setpoints, "q_mvar", setpoints.p_mw.shape)
        with watch.on("AC validation"):
            drawn = self.draw(step)
            orders = self._orders(setpoints, drawn.conditions)
            outcome = simulate_period(
                model, step, self._states, self._positions, orders, drawn.conditions, setpoints.dispatch_mw
            )
        seconds = {**setpoints.seconds, **watch.seconds}
        seconds |= {task: seconds.get(task, 0) + more for task, more in self._trial_seconds.items()}
        self._trial_seconds.clear()
        report = self._report(setpoints, drawn, outcome, seconds)
        self._states, self._positions = outcome.done.state[0].copy(), outcome.positions[0].copy()
        return report

    def _orders(self, setpoints: SetPoints, conditions: Conditions) -> tuple[np.ndarray, np.ndarray | None]:
        p_mw = setpoints.p_mw.copy()
        for d, device in enumerate(self.model.devices):
            if self._pv_uncontrolled and device.follows_pv_availability:
                p_mw[:, d] = np.minimum(device.p_max_kw / 1e3 * conditions.pv_pu[:, d], device.largest_mw)
        return p_mw, setpoints.q_mvar

    def _report(self, setpoints: SetPoints, drawn: Draw, outcome: Outcome, seconds: dict[str, float]) -> StepReport:
        model, step, flows, levels = self.model, setpoints.step, outcome.flows, drawn.levels[0]
        realized, v_pu, taps = flows.converged[0], flows.v_pu[flows.converged], list(model.grid.bank.regulators)
        shares, forecast = model.stated_mw / (model.stated_mw.sum() or 1), model.network_profiles.forecast[step].real
        by_class = np.array([model.network_profiles.role == k for k in range(PV_COLUMN)]) * (
            np.abs(model.stated_mw) + 1e-300
        )
        return StepReport(
            step=step,
            zeta=drawn.zeta[0],
            load_levels=by_class @ levels.real / by_class.sum(axis=1)
            if np.iscomplexobj(levels)
            else levels[:PV_COLUMN],
            p_mw=outcome.done.p_mw[0],
            q_mvar=outcome.done.q_mvar[0] if len(model.fleet.reactive) else None,
            states=outcome.done.state[0],
            realized_mw=flows.p0_mw[0] if realized else None,
            realized_mvar=flows.q0_mvar[0] if realized else None,
            v_pu=v_pu[0] if realized else None,
            loading_percent=100 * outcome.loading_pu[0].max() if realized and outcome.loading_pu.size else None,
            v_low_pu=v_pu.min(axis=0).round(6) if len(v_pu) else None,
            v_high_pu=v_pu.max(axis=0).round(6) if len(v_pu) else None,
            tally=outcome.tally,
            findings=outcome.findings(),
            seconds=seconds,
            levels=levels.real,
            reactive_levels=levels.imag if np.iscomplexobj(levels) else None,
            source_v_pu=levels[SOURCE].real * model.network.source_pu,
            series=SeriesRow(
                load=shares @ levels.real,
                load_forecast=shares @ forecast,
                pv=levels[PV_COLUMN].real,
                pv_forecast=forecast[PV_COLUMN],
                outdoor_c=drawn.conditions.outdoor_c[0],
            ),
            positions=outcome.positions[0] if model.acting else None,
            tap_operations=int(np.round(np.abs(outcome.positions[0] - self._positions)[taps]).sum()),
            reserve_mw=setpoints.reserve_mw,
            pv_available_mw=sum(
                min(device.p_max_kw / 1e3 * sun, device.largest_mw)
                for device, sun in zip(model.devices, drawn.conditions.pv_pu[0], strict=True)
                if device.follows_pv_availability
            ),
            accounts=accounts(outcome, drawn.zeta, setpoints.dispatch_mw),
            inside_set=drawn.inside,
            realized_faults=[name for name, marked in outcome.faults.items() if marked[0]],
        )

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"states": self._states, "positions": self._positions}

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        self._states, self._positions = saved["states"], saved.get("positions", self._positions)
