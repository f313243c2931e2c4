"""A run's totals: its cost as it fell and as it is expected, what validation found, and where the time went."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdflex.agents.messages.coupling import AcReport
from tdflex.agents.messages.schema import Account, Accounts, Inventory, Tally
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.records import FeederStep, StepRecord

_NOTHING = Account(**dict.fromkeys(Account.model_fields, 0.0))


class Ledger:
    """Coordinated and reference runs are accounted alike, a step at a time."""

    def __init__(self, scenario: Scenario, inventories: Mapping[str, Inventory]) -> None:
        self.hours, self._reserve_price = scenario.time.hours, scenario.transmission.reserve_price or 0.0
        self.steps, self.fallback_steps, self.tally = 0, 0, Tally()
        self.outside = dict.fromkeys(("steps", "voltage_violations", "device_violations", "loading_violations"), 0)
        self.seconds: dict[str, float] = Counter()  # type: ignore[assignment]
        self._both = {"generation": 0.0, "reserve": 0.0}
        self._parts = {how: dict.fromkeys(("imbalance", "wear", "comfort"), 0.0) for how in ("realized", "expected")}
        self._feeders = {name: _FeederTotals(inventory) for name, inventory in inventories.items()}
        self._variance, self._indoor_c = 0.0, list[float]()
        self._ac = list[AcReport]()

    def add(self, record: StepRecord) -> None:
        self.steps += 1
        self.fallback_steps += any(each.fallback for each in record.feeders.values())
        self._both["generation"] += self.hours * record.system.cost_per_hour
        self.outside["steps"] += not all(each.report.inside_set for each in record.feeders.values())
        self._ac += [record.ac] if record.ac else []
        spent = [record.seconds]
        for name, each in record.feeders.items():
            report, per_mw = each.report, self.hours * each.price_per_mwh
            self.tally += report.tally
            for fault in self.outside.keys() & (() if report.inside_set else report.realized_faults):
                self.outside[fault] += 1
            self._both["reserve"] += self.hours * self._reserve_price * report.reserve_mw
            accounts = self._feeders[name].add(each)
            for how, parts in self._parts.items():
                account = getattr(accounts, how)
                parts["imbalance"] += per_mw * (account.p0_mw - each.dispatch_mw)
                parts["wear"] += account.wear
                parts["comfort"] += account.comfort
            self._variance += (per_mw * accounts.error.p0_mw) ** 2 + accounts.error.wear**2 + accounts.error.comfort**2
            self._indoor_c += [] if accounts.indoor_c is None else [accounts.indoor_c]
            spent += [report.seconds, each.window.log.seconds if each.window else {}]
        for task, seconds in (item for tasks in spent for item in tasks.items()):
            self.seconds[task] += seconds

    @property
    def validation(self) -> dict[str, Any]:
        """The counts of all samples, and apart from them those of realized steps that were outside the set."""
        coverage = 1 - self.outside["steps"] / self.steps if self.steps else None
        return {**self.tally.model_dump(), "coverage": coverage, "outside_set": self.outside}

    @property
    def ac(self) -> dict[str, Any]:
        """A summary's entry on the AC transmission flow, if there is one. Figures are of the steps that settled."""
        faults = [f"step {each.step}: {each.fault}" for each in self._ac if each.fault]

        def over(combine: Any, name: str) -> Any:
            values = [getattr(each, name) for each in self._ac if not each.fault]
            return combine(values) if values else None

        found = {
            "unsettled_steps": len(faults),
            "first_fault": faults[0] if faults else None,
            "v_min_pu": over(min, "v_min_pu"),
            "v_max_pu": over(max, "v_max_pu"),
            "loading_max_percent": over(max, "loading_max_percent"),
            "losses_mwh": over(lambda losses_mw: self.hours * sum(losses_mw), "losses_mw"),
        }
        return {"ac": found} if self._ac else {}

    @property
    def indoor_c(self) -> float | None:
        return float(np.mean(self._indoor_c)) if self._indoor_c else None

    def cost_parts(self, priced_by: "Ledger", how: str = "realized") -> dict[str, float]:
        """Energy taken from batteries is charged at the mean price of `priced_by`, the same for every run compared."""
        pairs = ((own, priced_by._feeders[name]) for name, own in self._feeders.items())
        storage = sum(-own.gained_mwh[how] * theirs.price_sum / max(priced_by.steps, 1) for own, theirs in pairs)
        return {**self._both, **self._parts[how], "storage": float(storage)}

    def variance(self) -> float:
        """Of the expected cost. An error that batteries took is counted at the mean price, but paid for at another."""
        prices = {own: np.array(own.prices or [0.0]) for own in self._feeders.values()}
        stored = (own.spread_mwh2 * each.var() + own.error_mwh2 * each.mean() ** 2 for own, each in prices.items())
        return float(self._variance + sum(stored))

    def buildings_cost(self, priced_by: "Ledger") -> float:
        """Of the energy that buildings are expected to draw, at the prices of `priced_by`."""
        pairs = ((own.buildings_mw, priced_by._feeders[name].prices) for name, own in self._feeders.items())
        return float(self.hours * sum(np.dot(drawn, prices[: len(drawn)]) for drawn, prices in pairs))


class _FeederTotals:
    def __init__(self, inventory: Inventory) -> None:
        self.prices, self.buildings_mw = list[float](), list[float]()
        self.gained_mwh, self.price_sum, self.spread_mwh2, self.error_mwh2 = (
            {"realized": 0.0, "expected": 0.0},
            0.0,
            0.0,
            0.0,
        )
        self._storage = np.array([device["kind"] == "storage" for device in inventory.devices], dtype=bool)
        self._stored_mwh = inventory.initial_states[self._storage].sum()

    def add(self, step: FeederStep) -> Accounts:
        """A feeder that keeps no accounts is taken to expect what happened."""
        report, before_mwh = step.report, self._stored_mwh
        self._stored_mwh = report.states[self._storage].sum()
        if not (accounts := report.accounts):
            p0_mw = step.dispatch_mw if report.realized_mw is None else report.realized_mw
            seen = _NOTHING.model_copy(update={"gained_mwh": self._stored_mwh - before_mwh, "p0_mw": p0_mw})
            accounts = Accounts(realized=seen, expected=seen, error=_NOTHING, spread=_NOTHING)
        for how in self.gained_mwh:
            self.gained_mwh[how] += getattr(accounts, how).gained_mwh
        self.prices.append(step.price_per_mwh)
        self.price_sum += step.price_per_mwh
        self.buildings_mw.append(accounts.expected.buildings_mw)
        self.spread_mwh2 += accounts.spread.gained_mwh**2
        self.error_mwh2 += accounts.error.gained_mwh**2
        return accounts
