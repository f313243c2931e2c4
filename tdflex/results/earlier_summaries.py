"""The summary of a run that an earlier release stored, with today's `saving` and `impact` derived from what it holds.

The first release stored only realized costs. The second stored a saving of expected costs, even where series were
measured or the baselines were not comparable. The costs themselves are taken as they were stored.
"""

from contextlib import suppress
from typing import Any

import pandas as pd

from flexcore.errors import InputError
from tdflex.federation.store.impact import FIGURES, Figures
from tdflex.federation.store.ledger import CostBasis
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.store.saving import Comparison, baseline_mismatch, cost_basis, saved_parts
from tdflex.results.run import Run


def is_of_earlier_release(summary: dict[str, Any]) -> bool:
    return "impact" not in summary


def current_summary(run: Run) -> dict[str, Any]:
    """A run's summary with every key that the verdict, the report and a sweep read. Nothing is written."""
    summary = run.summary
    if not is_of_earlier_release(summary):
        return summary
    scenario = RunFolder(run.path).scenario()
    basis = cost_basis(scenario) if "saving" in summary else "realized"
    saving = derived_saving(summary, basis, baseline_mismatch(scenario))
    return {**summary, "saving": saving, "impact": _derived_impact(run)}


def derived_saving(summary: dict[str, Any], basis: CostBasis, mismatch: str | None) -> dict[str, Any]:
    """The entry `saving` from a summary's stored costs. `basis` and `mismatch` are as in `Comparison`."""
    stored = summary.get("saving", {})
    entry = Comparison(
        basis=basis,
        realized=summary["cost"],
        expected=stored.get("expected", dict.fromkeys(summary["cost"])),
        steps=summary["steps"],
        fallback_steps={name: each.get("fallback_steps", 0) for name, each in summary["references"].items()},
        mismatch=mismatch,
    ).entry()
    if entry["value"] is None:
        return entry
    if basis == "expected":  # the stored share holds, and only it takes account of the samples' variance
        return entry | stored
    return stored | entry | {"parts": saved_parts(summary["cost_parts"])}


def _derived_impact(run: Run) -> dict[str, dict[str, Figures]]:
    impact = {"coordinated": _figures_by_feeder(run.steps)}
    for name, tables in run.references.items():
        with suppress(KeyError, InputError):  # the costs can be given without a baseline's table
            impact[name] = _figures_by_feeder(tables["steps"])
    return impact


def _figures_by_feeder(steps: pd.DataFrame) -> dict[str, Figures]:
    """The table's voltages include the source's bus, and it has no curtailment, so those stay unknown."""
    by_feeder = {}
    for feeder, rows in steps.groupby("feeder", sort=False):
        known = {
            "peak_import_mw": rows["realized_mw"].clip(lower=0).max(),
            "peak_export_mw": abs(rows["realized_mw"].clip(upper=0).min()),
            "loading_max_percent": rows["loading_percent"].max(),
        }
        figures: Figures = dict.fromkeys(FIGURES)
        figures.update({name: float(value) for name, value in known.items() if pd.notna(value)})
        by_feeder[str(feeder)] = figures
    return by_feeder
