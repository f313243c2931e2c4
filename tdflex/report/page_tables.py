"""The report's tables of the costs and of the impact. `summary` is as `current_summary` gives it."""

from dataclasses import dataclass
from typing import Any

from tdflex.federation.store.saving import saved_parts
from tdflex.report.findings import faults
from tdflex.report.verdict_saving import expected_saving

COST_HEADINGS = {
    "total": "total",
    "generation": "generation",
    "imbalance": "imbalance",
    "storage": "energy from storage",
    "reserve": "deviation allowance (reserve_mw)",
    "wear": "wear",
    "comfort": "comfort",
}
# The heading and the format of each figure of the impact.
IMPACT_COLUMNS = {
    "peak_import_mw": ("peak import (MW)", ",.4f"),
    "peak_export_mw": ("peak export (MW)", ",.4f"),
    "loading_max_percent": ("highest loading (%)", ".1f"),
    "v_min_pu": ("lowest voltage (p.u.)", ".4f"),
    "v_max_pu": ("highest voltage (p.u.)", ".4f"),
    "curtailed_mwh": ("PV curtailed (MWh)", ",.3f"),
}


@dataclass(frozen=True)
class CostRow:
    """A scheme's cost, or the saving. `amounts` has the `total`, and the parts where those are known."""

    name: str
    amounts: dict[str, float]
    faults: str = ""


@dataclass(frozen=True)
class CostGroup:
    """The rows on one basis."""

    title: str
    rows: list[CostRow]


def cost_groups(summary: dict[str, Any]) -> list[CostGroup]:
    """The realized and the expected costs, with those of the saving's basis first."""
    groups = [
        CostGroup("Realized, under the errors that occurred", _realized_rows(summary)),
        CostGroup("Expected, over errors drawn around the forecast", _expected_rows(summary)),
    ]
    if summary["saving"]["basis"] == "expected":
        groups.reverse()
    return [group for group in groups if group.rows]


def _realized_rows(summary: dict[str, Any]) -> list[CostRow]:
    rows = []
    for scheme, parts in summary["cost_parts"].items():
        its_summary = summary if scheme == "coordinated" else summary["references"][scheme]
        its_faults = faults(its_summary["validation"]) or "none"
        rows.append(CostRow(scheme, {"total": summary["cost"][scheme], **parts}, its_faults))
    realized = summary["saving"]["realized"]
    if realized is not None:
        rows.append(CostRow("realized saving", {"total": realized, **saved_parts(summary["cost_parts"])}))
    return rows


def _expected_rows(summary: dict[str, Any]) -> list[CostRow]:
    """Of the expected parts, a summary has only the saving's, and only on that basis."""
    saving = summary["saving"]
    rows = [CostRow(scheme, {"total": cost}) for scheme, cost in saving["expected"].items() if cost is not None]
    expected = expected_saving(summary)
    if expected is not None:
        parts = saving["parts"] if saving["basis"] == "expected" else {}
        rows.append(CostRow("expected saving", {"total": expected, **parts}))
    return rows


def impact_rows(summary: dict[str, Any]) -> list[tuple[str, str, list[str]]]:
    """The feeder, the scheme and the cells of each row. A feeder's schemes stand together, to be compared."""
    impact = summary["impact"]
    rows = []
    for feeder in impact["coordinated"]:
        for scheme, by_feeder in impact.items():
            figures = by_feeder[feeder]
            cells = [_cell(figures[name], style) for name, (_, style) in IMPACT_COLUMNS.items()]
            rows.append((feeder, scheme, cells))
    return rows


def _cell(value: float | None, style: str) -> str:
    return "unknown" if value is None else format(value, style)
