"""What the report needs beyond a run's tables, gathered in one pass over its steps."""

from collections import defaultdict
from typing import Any

import numpy as np

from flexcore.devices.kinds import KINDS
from tdflex.agents.messages.schema import Inventory
from tdflex.federation.store.records import FeederStep, WindowRecord
from tdflex.federation.store.run_folder import RunFolder

MAX_EVENTS = 200


class FeederHistory:
    """Each array has a row for each step, and NaN for what was not reported. None grows with the nodes or devices too.

    `v_pu` has the lowest and highest voltage of the samples and then of the realized flow, without the source's bus.
    `states` has a kind's lowest, mean and highest, from the initial ones on: °C, or % of the capacity.
    """

    def __init__(self, inventory: Inventory, steps: int) -> None:
        self.inventory, nodes = inventory, np.arange(len(inventory.nodes))
        self.limited = ~np.isin(nodes, inventory.source_nodes)
        self.low_pu, self.high_pu = np.full(len(nodes), np.nan), np.full(len(nodes), np.nan)
        self.v_pu, self.pv_available_mw = np.full((steps, 4), np.nan), np.full(steps, np.nan)
        self.positions = np.full((steps, len(inventory.controls)), np.nan)
        kinds = np.array([device["kind"] for device in inventory.devices])
        self.members = {kind: np.flatnonzero(kinds == kind) for kind in KINDS if kind in kinds}
        self.injection_mw = {kind: np.zeros(steps) for kind in self.members}
        self._scales = {kind: scale for kind in self.members if (scale := self._scale(kind)) is not None}
        self.states = {kind: np.zeros((steps + 1, 3)) for kind in self._scales}
        self._add_states(0, inventory.initial_states)
        self.shown: dict[tuple[int, int], WindowRecord] = {}
        self._window: WindowRecord | None = None

    def keys(self, kind: str, key: str) -> np.ndarray:
        """NaN where a feeder of another maker has not told it."""
        given = (self.inventory.devices[d].get(key) for d in self.members[kind])
        return np.array([value if isinstance(value, int | float) else np.nan for value in given], dtype=float)

    def _scale(self, kind: str) -> np.ndarray | None:
        if KINDS[kind].state_name == "energy":
            return 1e5 / energy_kwh if ((energy_kwh := self.keys(kind, "energy_kwh")) > 0).all() else None
        return np.ones(1) if KINDS[kind].state_name else None

    def _add_states(self, row: int, states: np.ndarray) -> None:
        for kind, scale in self._scales.items():
            values = states[self.members[kind]] * scale
            self.states[kind][row] = values.min(), values.mean(), values.max()

    def add(self, step: int, each: FeederStep, show: bool) -> None:
        report = each.report
        self._add_states(step + 1, report.states)
        for kind, members in self.members.items():
            self.injection_mw[kind][step] = KINDS[kind].injects * report.p_mw[members].sum()
        if report.v_low_pu is not None and report.v_high_pu is not None and self.limited.any():
            self.low_pu, self.high_pu = np.fmin(self.low_pu, report.v_low_pu), np.fmax(self.high_pu, report.v_high_pu)
            self.v_pu[step, :2] = report.v_low_pu[self.limited].min(), report.v_high_pu[self.limited].max()
        if report.v_pu is not None and self.limited.any():
            self.v_pu[step, 2:] = (v_pu := report.v_pu[self.limited]).min(), v_pu.max()
        if report.pv_available_mw is not None:
            self.pv_available_mw[step] = report.pv_available_mw
        if report.positions is not None and len(report.positions) == self.positions.shape[1]:
            self.positions[step] = report.positions
        self._window = window = each.window or self._window
        if show and window and len(window.offer.e) > 1 and window.offer.region.rank:
            self.shown[window.offer.step, min(step - window.offer.step, len(window.offer.e) - 2)] = window

    @property
    def curtailed_mw(self) -> np.ndarray:
        return np.maximum(self.pv_available_mw - self.injection_mw.get("pv", np.nan), 0)


class History:
    """`congested` has the steps in which each branch was at its limit. `events` are the first of `event_count`.

    Steps outside the error set come last, so that their many faults hide none that an offer should have ruled out.
    """

    def __init__(self, folder: RunFolder, steps: int) -> None:
        self.feeders = {name: FeederHistory(each, steps) for name, each in folder.inventories().items()}
        self.events, self.event_count = list[tuple[Any, ...]](), 0
        excused = list[tuple[Any, ...]]()
        self.congested: dict[str, list[int]] = defaultdict(list)
        for record in map(folder.record, range(steps)):
            for branch in record.system.congested:
                self.congested[branch].append(record.step)
            found = (
                [("all", f"the AC flows did not settle: {record.ac.fault}")] if record.ac and record.ac.fault else []
            )
            for name, each in record.feeders.items():
                self.feeders[name].add(record.step, each, show=record.step in (0, steps // 2, steps - 1))
                found += [(name, text) for text in each.notices()]
            outside = {name for name, each in record.feeders.items() if not (each.report.inside_set or each.fallback)}
            for name, text in found:
                if len(kept := excused if name in outside else self.events) < MAX_EVENTS:
                    kept.append((record.step, record.time[:16], name, text))
            self.event_count += len(found)
        self.events = [*self.events, *excused][:MAX_EVENTS]
