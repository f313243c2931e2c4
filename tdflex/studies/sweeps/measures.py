"""What a sweep keeps of each case, and its means over seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tdflex.report.verdict import FAULTS, captured_share, central_fallbacks
from tdflex.results import Run

CONFIDENCE = 0.95
RUNS = ("coordinated", "uncoordinated", "centralized")
# In the order in which they get a place on the screen and in the figure.
MEASURES = {
    "share_percent": "Share of central saving (%)",
    "saving": "Expected saving",
    "expected_coordinated": "Expected cost",
    "log_det_mean": "Mean log det of the offers",
    "tracking_error_max_mw": "Largest tracking error (MW)",
}
COUNTS = ("violations", "fallback_steps")


def measures(run: Run) -> dict[str, Any]:
    """A run of the first release has only its realized costs, which then stand for the expected ones."""
    summary, offers, tally = run.summary, run.offers, run.summary["validation"]
    saving, share = summary.get("saving", {}), captured_share(summary)
    cost, expected = summary["cost"], saving.get("expected", summary["cost"])
    # A single point has no axis, and its empty sum would pass for an ellipsoid of 1 MW.
    made = offers[offers["fallback"].isna() & (offers["rank"] > 0)] if len(offers) else offers
    return {
        "steps": summary["steps"],
        "fallback_steps": summary["fallback_steps"],
        **{f"cost_{name}": cost.get(name) for name in RUNS},
        "saving": None if expected.get(RUNS[1]) is None else expected[RUNS[1]] - expected[RUNS[0]],
        "share_percent": None if share is None else 100 * share,
        "centralized_fallback_steps": central_fallbacks(summary),
        "log_det_mean": float(made["log_det"].mean()) if len(made) else None,
        **{key: tally[key] for key in ("samples", *FAULTS, "v_min_pu", "v_max_pu", "tracking_error_max_mw")},
        "violations": sum(tally[key] for key in FAULTS),
        "outside_stated_limits": tally.get("outside_stated_limits"),
        "ac_unsettled_steps": summary.get("ac", {}).get("unsettled_steps"),
        "coverage": tally.get("coverage"),
        **{f"expected_{name}": expected.get(name) for name in RUNS},
        "share_error_percent": saving.get("share_error_percent"),
        "no_share_reason": saving.get("reason") if summary["references"] else None,
    }


def means(table: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """A row for each combination of `keys`, with Student's interval for each mean over its complete cases."""
    rows = []
    for values, part in table.groupby(list(keys), sort=False) if keys else [((), table)]:
        done = part[part["status"] == "complete"]
        row = {**dict(zip(keys, values, strict=True)), "seeds": len(done), "failed": len(part) - len(done)}
        row |= {count: done[count].sum() for count in COUNTS}
        for measure in MEASURES:
            found = done[measure].dropna().astype(float)
            n, mean = len(found), found.mean()
            half = stdtrit(n - 1, (1 + CONFIDENCE) / 2) * found.sem() if n > 1 else np.nan
            row |= {measure: mean, f"{measure}_low": mean - half, f"{measure}_high": mean + half, f"{measure}_seeds": n}
        rows.append(row)
    return pd.DataFrame(rows)
