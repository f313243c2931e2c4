"""What a sweep prints on the terminal. `table` has a row for each case, and `shown` names the measures to print."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tdflex.report.findings import FAULTS
from tdflex.report.verdict_saving import differ_in_sign
from tdflex.studies.sweeps.measures import BASIS, CONFIDENCE, COUNTS, bases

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
        columns += [*_with_basis(shown), *COUNTS]
    return _as_lines(table[columns])


def mean_lines(means: pd.DataFrame, keys: Sequence[str], shown: Sequence[str], seed: str) -> list[str]:
    cells = means.copy()
    for measure in shown:
        cells[measure] = means.apply(_mean_text, axis=1, measure=measure)
    case_counts = ["seeds", "failed"] if means["failed"].any() else ["seeds"]
    title = f"Means over {seed}, with {CONFIDENCE:.0%} intervals; violations and fallbacks are totals:"
    return [title, *_as_lines(cells[[*keys, *case_counts, *_with_basis(shown), *COUNTS]])]


def _with_basis(shown: Sequence[str]) -> list[str]:
    """The names of some columns do not say whether they are realized or expected, so the basis follows the first."""
    columns = list(shown)
    unlabelled = [column for column in shown if column in ("saving", "cost_coordinated")]
    if unlabelled:
        columns.insert(columns.index(unlabelled[0]) + 1, BASIS)
    return columns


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
    """Lines on the complete cases whose saving needs care, or that have violations, fallbacks or unsettled steps."""
    if not _has_measures(table):
        return []
    complete = table[table["status"] == "complete"]
    lines = _saving_notes(complete)
    overloads = complete["transmission_overload"].dropna()
    if len(overloads):
        lines.append(
            f"Warning: in {len(overloads)} of {len(complete)} complete cases, a transmission branch passed its "
            f"rating. In the first: {overloads.iloc[0]}"
        )
    lines += _count_warnings(complete, "samples", SAMPLE_WARNINGS)
    lines += _count_warnings(complete, "steps", STEP_WARNINGS)
    return lines


def _saving_notes(complete: pd.DataFrame) -> list[str]:
    lines = []
    for column, share in (("no_share_reason", "share"), ("no_best_share_reason", "share of the best saving")):
        reasons = complete[column].dropna()
        if len(reasons):
            lines.append(f"Note: {len(reasons)} cases have no {share}; in the first, {reasons.iloc[0]}.")

    if (complete["share_percent"].astype(float).round(1) > 100).any():
        lines.append("Note: share_percent passes 100, as central control is no bound; perfect_foresight is.")
    if len(bases(complete[complete["saving"].notna()])) > 1:
        lines.append(f"Note: the saving is realized in some cases and expected in others; {BASIS} says which.")
    both = complete[["saving_realized", "saving_expected"]].dropna().to_numpy()
    opposed = sum(differ_in_sign(realized, expected) for realized, expected in both)
    if opposed:
        lines.append(
            f"Note: in {opposed} of {len(complete)} complete cases, saving_realized and saving_expected differ in sign."
        )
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
