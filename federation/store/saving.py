"""What coordination saved against the two baselines.

It compares expected costs, because one draw of the forecast errors can be worth more than the whole saving. With the
costs J of the coordinated run, J_u of the uncoordinated baseline and J_c of central control, coordination keeps

    s = (J_u - J) / (J_u - J_c)

of central control's saving. With the variances V, V_u and V_c of those three estimates, the standard error of s is

    se(s) = sqrt(V + (1 - s)^2 V_u + s^2 V_c) / (J_u - J_c).

That is first-order propagation of errors (the delta method), with the three estimates taken as independent.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tdflex.federation.store.ledger import CostBasis, Ledger

NEGLIGIBLE_SAVING = 1e-6  # as a share of the cost: a smaller saving is within the solvers' tolerance
SIGNIFICANT_STANDARD_ERRORS = 2  # central control must save more than this many to count as saving anything

Baselines = Mapping[str, Ledger | str]  # by name, each baseline's ledger, or the reason why it could not be run
CostParts = dict[str, dict[str, float]]  # by scheme, and then by part


@dataclass(frozen=True)
class _Share:
    """s and se(s) in percent, or the reason why there is no share."""

    percent: float | None = None
    error_percent: float | None = None
    reason: str | None = None


def saving(coordinated: Ledger, baselines: Baselines, has_standard_error: bool) -> dict[str, Any]:
    """The summary's `saving` entry.

    Parameters
    ----------
    coordinated : Ledger
    baselines : mapping of str to Ledger or str
        Each baseline's ledger, or the reason why it could not be run.
    has_standard_error : bool
        Whether the run drew enough samples to give one.
    """
    ledgers = _ledgers(coordinated, baselines)
    parts = cost_parts_by_scheme(coordinated, baselines, "expected")
    share = _share(ledgers, parts) if baselines else _Share(reason="the baselines were not run")
    entry: dict[str, Any] = {
        "expected": cost_by_scheme(parts, baselines),
        "share_percent": share.percent,
        "share_error_percent": share.error_percent if has_standard_error else None,
        "reason": share.reason,
    }
    if "uncoordinated" in ledgers:
        entry["parts"] = {part: cost - parts["coordinated"][part] for part, cost in parts["uncoordinated"].items()}
        uncoordinated_buildings = ledgers["uncoordinated"].buildings_cost(priced_by=coordinated)
        entry["buildings"] = uncoordinated_buildings - coordinated.buildings_cost(priced_by=coordinated)
        entry["indoor_c"] = {scheme: ledger.indoor_c for scheme, ledger in ledgers.items()}
    return entry


def cost_parts_by_scheme(coordinated: Ledger, baselines: Baselines, basis: CostBasis) -> CostParts:
    """The cost parts of each scheme that ran. All value their stored energy at the coordinated run's prices."""
    ledgers = _ledgers(coordinated, baselines)
    return {scheme: ledger.cost_parts(priced_by=coordinated, basis=basis) for scheme, ledger in ledgers.items()}


def cost_by_scheme(parts: CostParts, baselines: Baselines) -> dict[str, float | None]:
    """Each scheme's total cost, with None for a baseline that could not be run."""
    costs: dict[str, float | None] = dict.fromkeys(["coordinated", *baselines])
    for scheme, cost_by_part in parts.items():
        costs[scheme] = sum(cost_by_part.values())
    return costs


def _ledgers(coordinated: Ledger, baselines: Baselines) -> dict[str, Ledger]:
    finished = {name: outcome for name, outcome in baselines.items() if isinstance(outcome, Ledger)}
    return {"coordinated": coordinated, **finished}


def _share(ledgers: Mapping[str, Ledger], parts: CostParts) -> _Share:
    if "uncoordinated" not in ledgers or "centralized" not in ledgers:
        return _Share(reason="a baseline has no cost")
    central = ledgers["centralized"]
    if central.fallback_steps:  # a fallback ignores prices, so its cost bounds nothing
        steps = f"{central.fallback_steps} of {central.steps} steps"
        return _Share(reason=f"central control is no fair baseline: in {steps} it ran on a fallback")

    cost = {scheme: sum(cost_by_part.values()) for scheme, cost_by_part in parts.items()}
    variance = {scheme: ledger.expected_cost_variance() for scheme, ledger in ledgers.items()}

    central_saving = cost["uncoordinated"] - cost["centralized"]
    central_saving_error = math.sqrt(variance["uncoordinated"] + variance["centralized"])
    noise = max(NEGLIGIBLE_SAVING * abs(cost["uncoordinated"]), SIGNIFICANT_STANDARD_ERRORS * central_saving_error)
    if central_saving <= noise:
        return _Share(reason="central control saved nothing that can be told from noise")

    share = (cost["uncoordinated"] - cost["coordinated"]) / central_saving
    combined_variance = (
        variance["coordinated"] + (1 - share) ** 2 * variance["uncoordinated"] + share**2 * variance["centralized"]
    )
    share_error = math.sqrt(combined_variance) / central_saving
    return _Share(percent=100 * share, error_percent=100 * share_error)
