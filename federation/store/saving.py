"""What coordination saved against the baselines.

Where a series is measured, the result is what happened, so the basis of the comparison is the realized costs. Otherwise
it is the expected costs, because one draw of the forecast errors can be worth more than the whole saving. With the
costs J of the coordinated run, J_u of the uncoordinated baseline and J_c of central control, all on that basis,

    value = J_u - J,        s = value / (J_u - J_c)

are the saving and its share of central control's. Expected costs are estimates, with the variances V, V_u and V_c, so
the standard error of s is

    se(s) = sqrt(V + (1 - s)^2 V_u + s^2 V_c) / (J_u - J_c).

That is first-order propagation of errors (the delta method), with the three estimates taken as independent.

Perfect foresight plans for the errors that occur and for no others, so it has only a realized cost R_p. With the
realized cost R_u of the uncoordinated baseline, the share of the best saving is value / (R_u - R_p) on either basis.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flexcore.problems.uncertainty import LOAD_CLASSES
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.names import TRANSMISSION, slug
from tdflex.federation.store.ledger import CostBasis, Ledger
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.series.keys import ProfileKeys, SeriesKeys

NEGLIGIBLE_SAVING = 1e-6  # as a share of the cost: a smaller saving is within the solvers' tolerance
SIGNIFICANT_STANDARD_ERRORS = 2  # central control must save more than this many to count as saving anything
LOAD_AND_PV_SERIES = ("load", *LOAD_CLASSES, "pv")
SCHEME_NAMES = {
    "coordinated": "coordination",
    "uncoordinated": "no coordination",
    "centralized": "central control",
    "perfect_foresight": "perfect foresight",
}

Baselines = Mapping[str, Ledger | str]  # by name, each baseline's ledger, or the reason why it could not be run
Costs = Mapping[str, float | None]  # by scheme, with None for one that has no such cost
CostParts = dict[str, dict[str, float]]  # by scheme, and then by part


def cost_basis(scenario: Scenario) -> CostBasis:
    """The costs are realized ones if a load, PV or price series is measured, which is to say that it has a forecast.

    The transmission system's own load does not count, since generation is dispatched and costed for its forecast.
    """
    series: list[object] = [scenario.transmission.prices]
    for feeder in scenario.feeders:
        if isinstance(feeder.profiles, ProfileKeys):
            series += [feeder.profiles.series.get(name) for name in LOAD_AND_PV_SERIES]
    is_measured = any(isinstance(keys, SeriesKeys) and keys.forecast for keys in series)
    return "realized" if is_measured else "expected"


def samples_show_spread(scenario: Scenario) -> bool:
    """The realized error alone says nothing of the spread of the costs, unless nothing is uncertain."""
    keys = scenario.uncertainty
    is_uncertain = keys.delta or keys.pv_delta or keys.source_pu or keys.coverage
    return keys.samples > 1 or not is_uncertain


def external_feeders(scenario: Scenario) -> list[str]:
    """The names of the feeders that someone else's federate simulates."""
    return [feeder.name for feeder in scenario.feeders if f"feeder-{slug(feeder.name)}" in scenario.external]


def baseline_mismatch(scenario: Scenario) -> str | None:
    """Why the baselines' costs cannot be compared with the coordinated run's, or None if they can.

    The baselines are run by tdflex's own agents. Only an external aggregator leaves the rest of the system the same.
    """
    if TRANSMISSION in scenario.external:
        return "the baselines ran under another operator, tdflex's own, and the coordinated run under an external one"
    feeders = external_feeders(scenario)
    if feeders:
        return f"the baselines ran on another feeder, tdflex's own, in place of the external feeder {listed(feeders)}"
    return None


@dataclass(frozen=True)
class _Share:
    """A share and its standard error in percent, or the reason why there is no share."""

    percent: float | None = None
    error_percent: float | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Comparison:
    """The totals of a run's schemes, from which its saving and its shares follow.

    Attributes
    ----------
    basis : {"realized", "expected"}
    realized, expected : mapping of str to float or None
        The cost of the coordinated run, and of each baseline that was asked for.
    steps : int
        The length of the run.
    fallback_steps : mapping of str to int
        By baseline, in how many steps it ran on a fallback.
    mismatch : str or None
        See `baseline_mismatch`.
    variance : mapping of str to float, optional
        By scheme, the variance of its cost on the basis. Realized costs have none.
    """

    basis: CostBasis
    realized: Costs
    expected: Costs
    steps: int
    fallback_steps: Mapping[str, int]
    mismatch: str | None = None
    variance: Mapping[str, float] | None = None

    def entry(self) -> dict[str, Any]:
        """The keys that the summary's `saving` always has."""
        share = self._share_of_central()
        share_of_best = self._share_of_best()
        return {
            "basis": self.basis,
            "value": self._saved(self._costs),
            "realized": self._saved(self.realized),
            "expected": dict(self.expected),
            "share_percent": share.percent,
            "share_error_percent": share.error_percent,
            "reason": share.reason,
            "share_of_best_percent": share_of_best.percent,
            "best_reason": share_of_best.reason,
        }

    @property
    def _costs(self) -> Costs:
        return self.realized if self.basis == "realized" else self.expected

    def _saved(self, costs: Costs) -> float | None:
        return None if self.mismatch else saved_by("coordinated", costs)

    def _share_of_central(self) -> _Share:
        value = self._saved(self._costs)
        central_saving = saved_by("centralized", self._costs)
        reason = self._why_no_share("centralized")
        if reason or value is None or central_saving is None:
            return _Share(reason=reason)

        variance = self.variance or dict.fromkeys(self._costs, 0.0)
        central_saving_error = math.sqrt(variance["uncoordinated"] + variance["centralized"])
        if central_saving <= max(self._negligible_saving, SIGNIFICANT_STANDARD_ERRORS * central_saving_error):
            return _Share(reason="central control saved nothing that can be told from noise")

        share = value / central_saving
        if self.variance is None:
            return _Share(percent=100 * share)
        combined_variance = (
            variance["coordinated"] + (1 - share) ** 2 * variance["uncoordinated"] + share**2 * variance["centralized"]
        )
        share_error = math.sqrt(combined_variance) / central_saving
        return _Share(percent=100 * share, error_percent=100 * share_error)

    def _share_of_best(self) -> _Share:
        value = self._saved(self._costs)
        best_saving = saved_by("perfect_foresight", self.realized)
        reason = self._why_no_share("perfect_foresight")
        if reason or value is None or best_saving is None:
            return _Share(reason=reason)
        if best_saving <= self._negligible_saving:
            return _Share(reason="perfect foresight saved nothing")
        return _Share(percent=100 * value / best_saving)

    @property
    def _negligible_saving(self) -> float:
        return NEGLIGIBLE_SAVING * abs(self._costs["uncoordinated"] or 0.0)

    def _why_no_share(self, baseline: str) -> str | None:
        """Why nothing can be measured against what this baseline saves, or None if it can."""
        if list(self.realized) == ["coordinated"]:
            return "the baselines were not run"
        if self.mismatch:
            return self.mismatch
        for needed in ("uncoordinated", baseline):
            if needed not in self.realized:
                return f"the {needed} baseline was not run"
            if self.realized[needed] is None:
                return f"the {needed} baseline has no cost"
        if self.fallback_steps.get(baseline):  # a fallback ignores prices, so its cost bounds nothing
            steps = f"{self.fallback_steps[baseline]} of {self.steps} steps"
            return f"{SCHEME_NAMES[baseline]} is no fair baseline: in {steps} it ran on a fallback"
        return None


def saving(
    coordinated: Ledger,
    baselines: Baselines,
    has_standard_error: bool,
    basis: CostBasis = "expected",
    mismatch: str | None = None,
) -> dict[str, Any]:
    """The summary's `saving` entry.

    Parameters
    ----------
    coordinated : Ledger
    baselines : mapping of str to Ledger or str
        Each baseline's ledger, or the reason why it could not be run.
    has_standard_error : bool
        Whether the run drew enough samples to give one.
    basis : {"realized", "expected"}
        See `cost_basis`.
    mismatch : str or None
        See `baseline_mismatch`.
    """
    ledgers = ledger_by_scheme(coordinated, baselines)
    realized_parts = cost_parts_by_scheme(coordinated, baselines, "realized")
    expected_parts = cost_parts_by_scheme(coordinated, baselines, "expected")
    expected_parts.pop("perfect_foresight", None)
    variance = {scheme: ledgers[scheme].expected_cost_variance() for scheme in expected_parts}
    entry = Comparison(
        basis=basis,
        realized=cost_by_scheme(realized_parts, baselines),
        expected=cost_by_scheme(expected_parts, baselines),
        steps=coordinated.steps,
        fallback_steps={scheme: ledger.fallback_steps for scheme, ledger in ledgers.items()},
        mismatch=mismatch,
        variance=variance if basis == "expected" else None,
    ).entry()
    if not has_standard_error:
        entry["share_error_percent"] = None

    if "uncoordinated" in ledgers:
        entry["parts"] = None
        entry["buildings"] = None
        entry["indoor_c"] = {scheme: ledger.indoor_c for scheme, ledger in ledgers.items()}
    if entry["value"] is not None:
        entry["parts"] = saved_parts(realized_parts if basis == "realized" else expected_parts)
        uncoordinated_buildings = ledgers["uncoordinated"].buildings_cost(priced_by=coordinated)
        entry["buildings"] = uncoordinated_buildings - coordinated.buildings_cost(priced_by=coordinated)
    return entry


def saved_by(scheme: str, costs: Costs) -> float | None:
    """The uncoordinated cost less a scheme's, or None if either is missing."""
    uncoordinated_cost = costs.get("uncoordinated")
    its_cost = costs.get(scheme)
    if uncoordinated_cost is None or its_cost is None:
        return None
    return uncoordinated_cost - its_cost


def saved_parts(parts: CostParts) -> dict[str, float]:
    """Each part of the uncoordinated cost, less that of the coordinated cost."""
    return {part: cost - parts["coordinated"][part] for part, cost in parts["uncoordinated"].items()}


def cost_parts_by_scheme(coordinated: Ledger, baselines: Baselines, basis: CostBasis) -> CostParts:
    """The cost parts of each scheme that ran. All value their stored energy at the coordinated run's prices."""
    ledgers = ledger_by_scheme(coordinated, baselines)
    return {scheme: ledger.cost_parts(priced_by=coordinated, basis=basis) for scheme, ledger in ledgers.items()}


def cost_by_scheme(parts: CostParts, baselines: Baselines) -> dict[str, float | None]:
    """Each scheme's total cost, with None for a baseline that has no `parts`."""
    costs: dict[str, float | None] = dict.fromkeys(["coordinated", *baselines])
    for scheme, cost_by_part in parts.items():
        costs[scheme] = sum(cost_by_part.values())
    return costs


def ledger_by_scheme(coordinated: Ledger, baselines: Baselines) -> dict[str, Ledger]:
    """The ledgers of the schemes that ran."""
    finished = {name: outcome for name, outcome in baselines.items() if isinstance(outcome, Ledger)}
    return {"coordinated": coordinated, **finished}
