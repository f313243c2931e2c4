"""What a sweep says on the terminal."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tdflex.report.verdict import FAULTS
from tdflex.studies.sweeps.measures import CONFIDENCE, COUNTS

MAX_ROWS = 40  # of cases, above which their means are printed alone


def table_lines(table: pd.DataFrame, axes: Sequence[str], shown: Sequence[str]) -> list[str]:
    if "steps" not in table:
        return _printed(table[[*axes, "status"]])
    return _printed(table[[*axes, "status", *shown, *COUNTS]])


def mean_lines(means: pd.DataFrame, keys: Sequence[str], shown: Sequence[str], seed: str) -> list[str]:
    def cell(row: pd.Series, measure: str) -> str:
        if not (n := row[f"{measure}_seeds"]):
            return "-"
        half = row[f"{measure}_high"] - row[measure]
        text = f"{row[measure]:.6g} ± {half:.2g}" if np.isfinite(half) else f"{row[measure]:.6g}"
        return text if n == row["seeds"] else f"{text} (of {n:g})"

    counted = ["seeds", *["failed"] * bool(means["failed"].any())]
    cells = means.assign(**{measure: means.apply(cell, axis=1, measure=measure) for measure in shown})
    title = f"Means over {seed}, with {CONFIDENCE:.0%} intervals; violations and fallbacks are totals:"
    return [title, *_printed(cells[[*keys, *counted, *shown, *COUNTS]])]


def warnings(table: pd.DataFrame) -> list[str]:
    if "steps" not in table:
        return []
    said = {key: ("samples", f"samples {text}") for key, text in FAULTS.items()}
    said["outside_stated_limits"] = "samples", "samples were outside the limits as stated"
    said["fallback_steps"] = "steps", "steps ran on a fallback"
    said["ac_unsettled_steps"] = "steps", "steps did not settle with the AC transmission flow"
    done = table[table["status"] == "complete"]
    reasons = done["no_share_reason"].dropna()
    no_share = [f"Note: {len(reasons)} cases have no share; in the first, {reason}." for reason in reasons[:1]]
    return no_share + [
        f"Warning: in {(found > 0).sum()} of {len(done)} complete cases, "
        f"{found.sum():,.0f} of {done[whole][found > 0].sum():,} {text}."
        for key, (whole, text) in said.items()
        if (found := done[key].astype(float)).sum()
    ]


def _printed(table: pd.DataFrame) -> list[str]:
    text = table.map(lambda cell: "-" if pd.isna(cell) else f"{cell:.6g}" if isinstance(cell, float) else cell)
    return str(text.to_string(index=False)).splitlines()
