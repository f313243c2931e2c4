"""A run's totals: its cost, what validation found, and where the time went."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdflex.agents.messages.schema import Inventory, Tally
from tdflex.federation.store.records import StepRecord


class Ledger:
    """Coordinated and reference runs are accounted alike, a step at a time."""

    def __init__(self, hours: float, inventories: Mapping[str, Inventory]) -> None:
        self.hours, self.steps, self.fallback_steps, self.tally = hours, 0, 0, Tally()
        self.outside = dict.fromkeys(("steps", "voltage_violations", "device_violations", "loading_violations"), 0)
        self.generation = self.imbalance = 0.0
        self.seconds: dict[str, float] = Counter()  # type: ignore[assignment]
        self._price_sum = dict.fromkeys(inventories, 0.0)
        self._gained_mwh = dict.fromkeys(inventories, 0.0)
        self._storage, self._initial_mwh = {}, {}
        for name, inventory in inventories.items():
            self._storage[name] = np.array([device["kind"] == "storage" for device in inventory.devices], dtype=bool)
            self._initial_mwh[name] = inventory.initial_states[self._storage[name]].sum()

    def add(self, record: StepRecord) -> None:
        self.steps += 1
        self.fallback_steps += any(each.fallback for each in record.feeders.values())
        self.generation += self.hours * record.system.cost_per_hour
        self.outside["steps"] += not all(each.report.inside_set for each in record.feeders.values())
        spent = [record.seconds]
        for name, each in record.feeders.items():
            report = each.report
            self.tally += report.tally
            for fault in self.outside.keys() & (() if report.inside_set else report.realized_faults):
                self.outside[fault] += 1
            if report.realized_mw is not None:
                self.imbalance += self.hours * each.price_per_mwh * (report.realized_mw - each.dispatch_mw)
            self._price_sum[name] += each.price_per_mwh
            self._gained_mwh[name] = float(report.states[self._storage[name]].sum() - self._initial_mwh[name])
            spent += [report.seconds, each.window.log.seconds if each.window else {}]
        for task, seconds in (item for tasks in spent for item in tasks.items()):
            self.seconds[task] += seconds

    @property
    def validation(self) -> dict[str, Any]:
        """The counts of all samples, and apart from them those of realized steps that were outside the set."""
        coverage = 1 - self.outside["steps"] / self.steps if self.steps else None
        return {**self.tally.model_dump(), "coverage": coverage, "outside_set": self.outside}

    def cost_parts(self, priced_by: "Ledger") -> dict[str, float]:
        """Energy taken from storage is charged at the mean price of `priced_by`, the same for every run compared."""
        mean = {name: total / max(priced_by.steps, 1) for name, total in priced_by._price_sum.items()}
        storage = sum(-gained * mean[name] for name, gained in self._gained_mwh.items())
        return {"generation": self.generation, "imbalance": self.imbalance, "storage": float(storage)}
