"""What a sweep prints on the terminal. `table` has a row for each case, and `shown` names the measures to print."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tdflex.report.findings import FAULTS
from tdflex.studies.sweeps.measures import CONFIDENCE, COUNTS

MAX_ROWS = 40  # with more cases than this, only their means are printed

# The columns that give a warning where they are above zero, with what is said of the samples or steps that they count.
SAMPLE_WARNINGS = {**FAULTS, "outside_stated_limits": "were outside the limits as stated"}
STEP_WARNINGS = {
    "fallback_steps": "ran on a fallback",
    "ac_unsettled_steps": "did not converge with the AC transmission flow",
}


def table_lines(table: pd.DataFrame, axes: Sequence[str], shown: Sequence[str]) -> list[str]:
    columns = [*axes, "status"]
    if _has_measures(table):
        columns += [*shown, *COUNTS]
    return _as_lines(table[columns])


def mean_lines(means: pd.DataFrame, keys: Sequence[str], shown: Sequence[str], seed: str) -> list[str]:
    cells = means.copy()
    for measure in shown:
        cells[measure] = means.apply(_mean_text, axis=1, measure=measure)
    case_counts = ["seeds", "failed"] if means["failed"].any() else ["seeds"]
    title = f"Means over {seed}, with {CONFIDENCE:.0%} intervals; violations and fallbacks are totals:"
    return [title, *_as_lines(cells[[*keys, *case_counts, *shown, *COUNTS]])]


def _mean_text(row: pd.Series, measure: str) -> str:
    """A mean with its interval, and with the number of its cases where some lack the measure."""
    seeds = row[f"{measure}_seeds"]
    if not seeds:
        return "-"
    text = f"{row[measure]:.6g}"
    half_width = row[f"{measure}_high"] - row[measure]
    if np.isfinite(half_width):
        text += f" ± {half_width:.2g}"
    if seeds != row["seeds"]:
        text += f" (of {seeds:g})"
    return text


def warnings(table: pd.DataFrame) -> list[str]:
    """Lines on the complete cases that have no share, or that have violations, fallbacks or unsettled steps."""
    if not _has_measures(table):
        return []
    complete = table[table["status"] == "complete"]
    lines = []
    reasons = complete["no_share_reason"].dropna()
    if len(reasons):
        lines.append(f"Note: {len(reasons)} cases have no share; in the first, {reasons.iloc[0]}.")
    lines += _count_warnings(complete, "samples", SAMPLE_WARNINGS)
    lines += _count_warnings(complete, "steps", STEP_WARNINGS)
    return lines


def _count_warnings(complete: pd.DataFrame, counted: str, texts: dict[str, str]) -> list[str]:
    """`counted` is "samples" or "steps", which is also the column that has each case's total."""
    lines = []
    for column, text in texts.items():
        counts = complete[column].astype(float)
        affected = counts > 0
        if affected.any():
            total = complete[counted][affected].sum()
            lines.append(
                f"Warning: in {affected.sum()} of {len(complete)} complete cases, "
                f"{counts.sum():,.0f} of {total:,} {counted} {text}."
            )
    return lines


def _has_measures(table: pd.DataFrame) -> bool:
    """Where every case has failed, the table lacks their columns."""
    return "steps" in table


def _as_lines(table: pd.DataFrame) -> list[str]:
    return str(table.map(_cell_text).to_string(index=False)).splitlines()


def _cell_text(cell: Any) -> Any:
    if pd.isna(cell):
        return "-"
    if isinstance(cell, float):
        return f"{cell:.6g}"
    return cell
