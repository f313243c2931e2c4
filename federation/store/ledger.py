"""A run's totals: its realized and expected cost, what validation found, and where the time went.

Steps t last h hours. Feeder f is dispatched to draw d_ft MW at the locational price lambda_ft, and draws p_ft.
The cost is the sum of these parts, in the currency of the prices:

    generation = sum_t  h c_t                           c_t is the dispatch's cost per hour
    reserve    = sum_ft h rho r_ft                      r_ft MW of reserve, at the price rho
    imbalance  = sum_ft h lambda_ft (p_ft - d_ft)
    wear       = sum_ft wear_ft
    comfort    = sum_ft comfort_ft
    storage    = -sum_f mean_t(lambda_ft) sum_t g_ft    g_ft MWh at the grid are gained by batteries and EVs

g is an account's `grid_equivalent_mwh`. Over the run it adds up to what a stationary battery's net gain can deliver,
less what it takes to put back a net loss, plus what it takes to put in an EV's charge.

The realized cost takes p, wear, comfort and g from the forecast error that occurred. The expected cost takes their
means over the step's sampled errors, as each feeder estimates them (see `Accounts`). Generation and reserve are
decided before the error is known, so they are the same in both.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tdflex.agents.messages.coupling import AcReport
from tdflex.agents.messages.schema import Account, Accounts, Inventory, StepReport, Tally
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.battery_energy import BatteryEnergy
from tdflex.federation.store.branch_loading import BranchLoading
from tdflex.federation.store.impact import Impact
from tdflex.federation.store.records import FeederStep, StepRecord

CostBasis = Literal["realized", "expected"]

_ZERO_ACCOUNT = Account(gained_mwh=0.0, wear=0.0, comfort=0.0, p0_mw=0.0, buildings_mw=0.0)
_COUNTED_OUTSIDE_SET = ("voltage_violations", "device_violations", "loading_violations", "pv_shortfalls")


class Ledger:
    """Adds up one run, a step at a time. The coordinated run and each baseline have their own, and are costed alike.

    Parameters
    ----------
    scenario : Scenario
        It gives the length of a step and the price of reserve.
    inventories : mapping of str to Inventory
        Each feeder's devices and their initial states, by the feeder's name.

    Attributes
    ----------
    steps, fallback_steps : int
        How many steps were added, and in how many of them some feeder ran on a fallback.
    seconds : dict of str to float
        The computing time of each task.
    """

    def __init__(self, scenario: Scenario, inventories: Mapping[str, Inventory]) -> None:
        self.steps = 0
        self.fallback_steps = 0
        self.seconds: dict[str, float] = defaultdict(float)
        self.impact = Impact(inventories, scenario.time.hours)
        self.branch_loading = BranchLoading()

        self._hours = scenario.time.hours
        self._reserve_price = scenario.transmission.reserve_price or 0.0
        self._generation_cost = 0.0
        self._reserve_cost = 0.0
        self._recourse_costs = {"realized": _RecourseCosts(), "expected": _RecourseCosts()}
        self._recourse_variance = 0.0
        self._feeders = {name: _FeederTotals(inventory, self._hours) for name, inventory in inventories.items()}

        self._tally = Tally()
        self._outside_set = dict.fromkeys(("steps", *_COUNTED_OUTSIDE_SET), 0)
        self._pv_shortfall_mwh = 0.0
        self._indoor_c: list[float] = []
        self._ac_reports: list[AcReport] = []

    def add(self, record: StepRecord) -> None:
        """Add the next step to the totals."""
        self.steps += 1
        self.impact.add(record)
        self.branch_loading.add(record)
        if any(feeder.fallback for feeder in record.feeders.values()):
            self.fallback_steps += 1
        if not all(feeder.report.inside_set for feeder in record.feeders.values()):
            self._outside_set["steps"] += 1
        if record.ac:
            self._ac_reports.append(record.ac)
        self._generation_cost += self._hours * record.system.cost_per_hour
        self._add_seconds(record.seconds)

        for name, feeder in record.feeders.items():
            self._add_violations(feeder.report)
            self._add_feeder_costs(name, feeder)
            self._add_seconds(feeder.report.seconds)
            if feeder.window:
                self._add_seconds(feeder.window.log.seconds)

    def _add_seconds(self, seconds_by_task: Mapping[str, float]) -> None:
        for task, seconds in seconds_by_task.items():
            self.seconds[task] += seconds

    def _add_violations(self, report: StepReport) -> None:
        self._tally += report.tally
        self._pv_shortfall_mwh += self._hours * report.pv_shortfall_mw
        if not report.inside_set:
            for kind in _COUNTED_OUTSIDE_SET:
                if kind in report.realized_faults:
                    self._outside_set[kind] += 1

    def _add_feeder_costs(self, name: str, step: FeederStep) -> None:
        self._reserve_cost += self._hours * self._reserve_price * step.report.reserve_mw

        accounts = self._feeders[name].add(step)
        cost_per_mw = self._hours * step.price_per_mwh
        self._recourse_costs["realized"].add(accounts.realized, step.dispatch_mw, cost_per_mw)
        self._recourse_costs["expected"].add(accounts.expected, step.dispatch_mw, cost_per_mw)

        error = accounts.error
        self._recourse_variance += (cost_per_mw * error.p0_mw) ** 2 + error.wear**2 + error.comfort**2
        if accounts.indoor_c is not None:
            self._indoor_c.append(accounts.indoor_c)

    def cost_parts(self, priced_by: "Ledger", basis: CostBasis = "realized") -> dict[str, float]:
        """The six parts of the cost, by the formulas at the top of this module.

        Parameters
        ----------
        priced_by : Ledger
            The run whose mean prices value the stored energy. Runs that are compared must all use the same one.
        basis : {"realized", "expected"}
        """
        storage_costs = []
        for name, feeder in self._feeders.items():
            price_sum = priced_by._feeders[name].price_sum
            storage_costs.append(-feeder.grid_equivalent_mwh[basis] * price_sum / max(priced_by.steps, 1))
        recourse = self._recourse_costs[basis]
        return {
            "generation": self._generation_cost,
            "reserve": self._reserve_cost,
            "imbalance": recourse.imbalance,
            "wear": recourse.wear,
            "comfort": recourse.comfort,
            "storage": float(sum(storage_costs)),
        }

    def expected_cost_variance(self) -> float:
        """The square of the expected cost's standard error, with all its terms taken as independent.

            sum_ft [(h lambda_ft se(p_ft))^2 + se(wear_ft)^2 + se(comfort_ft)^2]
            + sum_f [var_t(lambda_ft) sum_t sd(g_ft)^2 + mean_t(lambda_ft)^2 sum_t se(g_ft)^2]

        Here se is the standard error of a step's mean, and sd the standard deviation of one sample. The term in sd is a
        heuristic for the error that occurred: batteries absorb it, and that energy is valued at the mean price, though
        it is bought back later at some other price.
        """
        storage_variance = sum(feeder.storage_cost_variance() for feeder in self._feeders.values())
        return float(self._recourse_variance + storage_variance)

    def buildings_cost(self, priced_by: "Ledger") -> float:
        """sum_ft h lambda_ft b_ft, where buildings are expected to draw b_ft MW, at the prices of `priced_by`."""
        costs_per_hour = []
        for name, feeder in self._feeders.items():
            prices_per_mwh = priced_by._feeders[name].prices_per_mwh[: len(feeder.buildings_mw)]
            costs_per_hour.append(np.dot(feeder.buildings_mw, prices_per_mwh))
        return float(self._hours * sum(costs_per_hour))

    @property
    def mean_price_per_mwh(self) -> dict[str, float]:
        """By feeder, the mean price at its bus, at which stored energy is valued."""
        return {name: feeder.price_sum / max(self.steps, 1) for name, feeder in self._feeders.items()}

    @property
    def indoor_c(self) -> float | None:
        """The buildings' mean temperature over steps and feeders, or None if there are no buildings."""
        return float(np.mean(self._indoor_c)) if self._indoor_c else None

    @property
    def validation(self) -> dict[str, Any]:
        """The summary's `validation` entry: counts and extremes over all samples.

        `coverage` is the share of steps whose realized error lay inside the uncertainty set in every feeder.
        `outside_set` counts the other steps, and the violations and PV shortfalls that their realized errors caused.
        `pv_shortfall_mwh` is the energy of those shortfalls.
        """
        coverage = 1 - self._outside_set["steps"] / self.steps if self.steps else None
        return {
            **self._tally.model_dump(),
            "pv_shortfall_mwh": self._pv_shortfall_mwh,
            "coverage": coverage,
            "outside_set": self._outside_set,
        }

    @property
    def ac_summary(self) -> dict[str, Any] | None:
        """The summary's `ac` entry, or None without an AC transmission flow. It covers the steps that converged."""
        if not self._ac_reports:
            return None
        faults = [f"step {report.step}: {report.fault}" for report in self._ac_reports if report.fault]
        converged = [report for report in self._ac_reports if not report.fault]

        def values(field: str) -> list[float]:
            return [getattr(report, field) for report in converged]

        return {
            "unsettled_steps": len(faults),
            "first_fault": faults[0] if faults else None,
            "v_min_pu": min(values("v_min_pu"), default=None),
            "v_max_pu": max(values("v_max_pu"), default=None),
            "loading_max_percent": max(values("loading_max_percent"), default=None),
            "losses_mwh": self._hours * sum(values("losses_mw")) if converged else None,
        }


@dataclass
class _RecourseCosts:
    """The parts of the cost that depend on the forecast error and are paid in each step."""

    imbalance: float = 0.0
    wear: float = 0.0
    comfort: float = 0.0

    def add(self, account: Account, dispatch_mw: float, cost_per_mw: float) -> None:
        self.imbalance += cost_per_mw * (account.p0_mw - dispatch_mw)
        self.wear += account.wear
        self.comfort += account.comfort


class _FeederTotals:
    """One feeder's prices and energies, which can be valued only once the run's prices are known."""

    def __init__(self, inventory: Inventory, hours: float) -> None:
        self.prices_per_mwh: list[float] = []
        self.price_sum = 0.0
        self.buildings_mw: list[float] = []
        self.grid_equivalent_mwh = {"realized": 0.0, "expected": 0.0}
        self._sample_variance_mwh2 = 0.0  # sum_t sd(g_t)^2
        self._mean_variance_mwh2 = 0.0  # sum_t se(g_t)^2
        self._batteries = BatteryEnergy(inventory, hours)

    def add(self, step: FeederStep) -> Accounts:
        """Add a step, and return its accounts."""
        gain = self._batteries.advance(step.report)
        accounts = step.report.accounts or _accounts_from_outcome(step, gain.stored_mwh)

        self.prices_per_mwh.append(step.price_per_mwh)
        self.price_sum += step.price_per_mwh
        self.buildings_mw.append(accounts.expected.buildings_mw)
        conversion_mwh = gain.grid_equivalent_mwh - gain.stored_mwh
        self.grid_equivalent_mwh["realized"] += _grid_equivalent_mwh(accounts.realized, conversion_mwh)
        self.grid_equivalent_mwh["expected"] += _grid_equivalent_mwh(accounts.expected, conversion_mwh)
        self._sample_variance_mwh2 += _grid_equivalent_mwh(accounts.spread) ** 2
        self._mean_variance_mwh2 += _grid_equivalent_mwh(accounts.error) ** 2
        return accounts

    def storage_cost_variance(self) -> float:
        """This feeder's term in the second sum of `Ledger.expected_cost_variance`."""
        prices = np.array(self.prices_per_mwh or [0.0])
        return self._sample_variance_mwh2 * prices.var() + self._mean_variance_mwh2 * prices.mean() ** 2


def _grid_equivalent_mwh(account: Account, conversion_mwh: float = 0.0) -> float:
    """As the account states it, or else its gain plus `conversion_mwh`: what losses add in the realized sample."""
    if account.grid_equivalent_mwh is None:
        return account.gained_mwh + conversion_mwh
    return account.grid_equivalent_mwh


def _accounts_from_outcome(step: FeederStep, gained_mwh: float) -> Accounts:
    """The accounts of a feeder that reports none, as an external one may. What happened counts as expected too."""
    realized_mw = step.report.realized_mw
    p0_mw = step.dispatch_mw if realized_mw is None else realized_mw
    outcome = _ZERO_ACCOUNT.model_copy(update={"gained_mwh": gained_mwh, "p0_mw": p0_mw})
    return Accounts(realized=outcome, expected=outcome, error=_ZERO_ACCOUNT, spread=_ZERO_ACCOUNT)
