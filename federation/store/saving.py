"""What coordination saved, from expected costs: one draw of the errors can be worth more than the whole saving."""

import math
from collections.abc import Mapping
from typing import Any

from tdflex.federation.store.ledger import Ledger

NOTHING = 1e-6  # share of the cost below which a saving is the solvers' tolerance
STANDARD_ERRORS = 2  # within which central control's saving cannot be told from none


def saving(ours: Ledger, references: Mapping[str, Ledger | str], drawn: bool) -> dict[str, Any]:
    """A reference is its ledger, or the reason that it has none. `drawn` says whether errors were sampled at all."""
    ledgers = {"coordinated": ours, **{name: each for name, each in references.items() if isinstance(each, Ledger)}}
    parts = {name: each.cost_parts(ours, "expected") for name, each in ledgers.items()}
    expected = {name: sum(parts[name].values()) if name in parts else None for name in ("coordinated", *references)}
    found: dict[str, Any] = {"expected": expected, "share_percent": None, "share_error_percent": None, "reason": None}
    if not references:
        return found | {"reason": "the references were not run"}
    if alone := ledgers.get("uncoordinated"):
        found["parts"] = {part: cost - parts["coordinated"][part] for part, cost in parts["uncoordinated"].items()}
        found["buildings"] = alone.buildings_cost(ours) - ours.buildings_cost(ours)
        found["indoor_c"] = {name: each.indoor_c for name, each in ledgers.items()}
    if not alone or not (central := ledgers.get("centralized")):
        return found | {"reason": "a reference has no cost"}
    if central.fallback_steps:
        steps = f"{central.fallback_steps} of {central.steps} steps"
        reason = f"central control is no yardstick: in {steps} it ran on a fallback"
        return found | {"reason": reason}
    cost = {name: sum(each.values()) for name, each in parts.items()}
    most, doubt = cost["uncoordinated"] - cost["centralized"], math.sqrt(alone.variance() + central.variance())
    if most <= max(NOTHING * abs(cost["uncoordinated"]), STANDARD_ERRORS * doubt):
        return found | {"reason": "central control saved nothing that can be told from noise"}
    share = (cost["uncoordinated"] - cost["coordinated"]) / most
    error = math.sqrt(ours.variance() + (1 - share) ** 2 * alone.variance() + share**2 * central.variance()) / most
    return found | {"share_percent": 100 * share, "share_error_percent": 100 * error if drawn else None}
