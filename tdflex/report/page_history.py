"""What the report needs beyond a run's tables, gathered in one pass over its steps."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from flexcore.devices.kinds import KINDS
from tdflex.agents.messages.schema import Inventory, StepReport
from tdflex.federation.store.records import FeederStep, StepRecord, WindowRecord
from tdflex.federation.store.run_folder import RunFolder

MAX_EVENTS = 200


class FeederHistory:
    """One feeder's values over a run. What was not reported is NaN.

    No array has both a row for each step and a column for each node or device, so a long run of a large feeder fits.

    Attributes
    ----------
    limited : (nodes,) bool
        The nodes that have voltage limits, which are all but those of the source's bus.
    node_low_pu, node_high_pu : (nodes,)
        Each node's extremes over all steps and samples.
    sampled_v_pu, realized_v_pu : (steps, 2)
        The lowest and the highest voltage of the limited nodes, in the samples and in the realized flow.
    positions : (steps, controls)
        The positions of taps and capacitors.
    members : dict
        The indices of the devices of each kind.
    injection_mw : dict of (steps,)
        What each kind of device injects.
    states : dict of (steps + 1, 3)
        The lowest, mean and highest state of each kind, from the initial ones on, in °C or in % of the capacity.
    shown_offers : dict
        The windows whose offers are drawn, by their first step and the first of the two periods to project on.
    """

    def __init__(self, inventory: Inventory, steps: int) -> None:
        self.inventory = inventory

        nodes = len(inventory.nodes)
        self.limited = ~np.isin(np.arange(nodes), inventory.source_nodes)
        self.node_low_pu = np.full(nodes, np.nan)
        self.node_high_pu = np.full(nodes, np.nan)
        self.sampled_v_pu = np.full((steps, 2), np.nan)
        self.realized_v_pu = np.full((steps, 2), np.nan)
        self.positions = np.full((steps, len(inventory.controls)), np.nan)

        kinds = np.array([device["kind"] for device in inventory.devices])
        self.members = {kind: np.flatnonzero(kinds == kind) for kind in KINDS if kind in kinds}
        self.injection_mw = {kind: np.zeros(steps) for kind in self.members}
        self.pv_available_mw = np.full(steps, np.nan)

        self._state_scales = self._find_state_scales()
        self.states = {kind: np.zeros((steps + 1, 3)) for kind in self._state_scales}
        self._add_states(0, inventory.initial_states)

        self.shown_offers: dict[tuple[int, int], WindowRecord] = {}
        self._window: WindowRecord | None = None

    @property
    def curtailed_mw(self) -> np.ndarray:
        return np.maximum(self.pv_available_mw - self.injection_mw.get("pv", np.nan), 0)

    def device_values(self, kind: str, key: str) -> np.ndarray:
        """The value of a key for each device of a kind, or NaN where an external feeder has not stated it."""
        stated = (self.inventory.devices[index].get(key) for index in self.members[kind])
        return np.array([value if isinstance(value, int | float) else np.nan for value in stated], dtype=float)

    def add(self, step: int, feeder_step: FeederStep, show_offer: bool) -> None:
        report = feeder_step.report
        self._add_states(step + 1, report.states)
        self._add_voltages(step, report)
        for kind, members in self.members.items():
            self.injection_mw[kind][step] = KINDS[kind].injects * report.p_mw[members].sum()
        if report.pv_available_mw is not None:
            self.pv_available_mw[step] = report.pv_available_mw
        if report.positions is not None and len(report.positions) == self.positions.shape[1]:
            self.positions[step] = report.positions
        if feeder_step.window:  # only a window's first step has it
            self._window = feeder_step.window
        if show_offer and self._window:
            self._add_offer(step, self._window)

    def _find_state_scales(self) -> dict[str, np.ndarray]:
        """For each kind whose states can be drawn, the factors that bring them to the plot's unit."""
        scales = {}
        for kind in self.members:
            state_name = KINDS[kind].state_name
            if state_name == "energy":
                capacity_kwh = self.device_values(kind, "energy_kwh")
                if (capacity_kwh > 0).all():
                    scales[kind] = 100 * 1e3 / capacity_kwh  # from MWh to %
            elif state_name:
                scales[kind] = np.ones(1)
        return scales

    def _add_states(self, row: int, states: np.ndarray) -> None:
        for kind, scale in self._state_scales.items():
            values = states[self.members[kind]] * scale
            self.states[kind][row] = values.min(), values.mean(), values.max()

    def _add_voltages(self, step: int, report: StepReport) -> None:
        if not self.limited.any():
            return
        if report.v_low_pu is not None and report.v_high_pu is not None:
            self.node_low_pu = np.fmin(self.node_low_pu, report.v_low_pu)
            self.node_high_pu = np.fmax(self.node_high_pu, report.v_high_pu)
            self.sampled_v_pu[step] = report.v_low_pu[self.limited].min(), report.v_high_pu[self.limited].max()
        if report.v_pu is not None:
            v_pu = report.v_pu[self.limited]
            self.realized_v_pu[step] = v_pu.min(), v_pu.max()

    def _add_offer(self, step: int, window: WindowRecord) -> None:
        """Keep the offer for a projection on this step's period and the next, or on its last two."""
        offer = window.offer
        periods = len(offer.e)
        if periods > 1 and offer.region.rank:
            first_period = min(step - offer.step, periods - 2)
            self.shown_offers[offer.step, first_period] = window


class Event(NamedTuple):
    """A row of the report's table of fallbacks and violations."""

    step: int
    time: str
    feeder: str
    text: str


class History:
    """What happened in the first `steps` steps of a run.

    Attributes
    ----------
    feeders : dict of FeederHistory
    congested : dict
        For each transmission branch that reached its limit, the steps in which it did.
    event_count : int
        How many fallbacks and violations there were, of which `events` has the first.
    """

    def __init__(self, folder: RunFolder, steps: int) -> None:
        self.feeders = {name: FeederHistory(inventory, steps) for name, inventory in folder.inventories().items()}
        self.congested: dict[str, list[int]] = defaultdict(list)
        self.event_count = 0
        self._first_events: list[Event] = []
        self._events_outside_set: list[Event] = []

        steps_with_offer_shown = (0, steps // 2, steps - 1)
        for step in range(steps):
            record = folder.record(step)
            for branch in record.system.congested:
                self.congested[branch].append(record.step)
            for name, feeder_step in record.feeders.items():
                self.feeders[name].add(record.step, feeder_step, show_offer=record.step in steps_with_offer_shown)
            self._add_events(record)

    @property
    def events(self) -> list[Event]:
        """Up to MAX_EVENTS fallbacks and violations.

        Steps outside the uncertainty set come last, so that they hide no fault that an offer should have ruled out.
        """
        return [*self._first_events, *self._events_outside_set][:MAX_EVENTS]

    def _add_events(self, record: StepRecord) -> None:
        if record.ac and record.ac.fault:
            self._add_event(self._first_events, record, "all", f"the AC flows did not converge: {record.ac.fault}")
        for name, feeder_step in record.feeders.items():
            comes_first = feeder_step.report.inside_set or feeder_step.fallback
            events = self._first_events if comes_first else self._events_outside_set
            for text in feeder_step.notices():
                self._add_event(events, record, name, text)

    def _add_event(self, events: list[Event], record: StepRecord, feeder: str, text: str) -> None:
        self.event_count += 1
        if len(events) < MAX_EVENTS:
            to_the_minute = record.time[: len("2026-07-15 08:00")]
            events.append(Event(record.step, to_the_minute, feeder, text))
