"""What a sweep keeps of each case, and the means of that over seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tdflex.report.findings import FAULTS
from tdflex.report.verdict_saving import captured_share, central_fallbacks, compared_costs
from tdflex.results import Run

CONFIDENCE = 0.95
SCHEMES = ("coordinated", "uncoordinated", "centralized")
# The columns that are averaged, with their titles, in the order in which they get a place on screen and in the figure.
MEASURES = {
    "share_percent": "Share of central saving (%)",
    "saving": "Expected saving",
    "expected_coordinated": "Expected cost",
    "log_det_mean": "Mean log det of the offers",
    "tracking_error_max_mw": "Largest tracking error (MW)",
}
COUNTS = ("violations", "fallback_steps")  # the columns that are summed


def measures(run: Run) -> dict[str, Any]:
    """A complete case's columns of sweep.csv. In a run of the first release, realized costs stand for expected ones."""
    summary = run.summary
    tally = summary["validation"]
    saving_summary = summary.get("saving", {})
    share = captured_share(summary)
    expected_cost = compared_costs(summary)
    saving = None
    if expected_cost.get("uncoordinated") is not None:
        saving = expected_cost["uncoordinated"] - expected_cost["coordinated"]
    return {
        "steps": summary["steps"],
        "fallback_steps": summary["fallback_steps"],
        **{f"cost_{scheme}": summary["cost"].get(scheme) for scheme in SCHEMES},
        "saving": saving,
        "share_percent": None if share is None else 100 * share,
        "centralized_fallback_steps": central_fallbacks(summary),
        "log_det_mean": _mean_log_det(run.offers),
        **{key: tally[key] for key in ("samples", *FAULTS, "v_min_pu", "v_max_pu", "tracking_error_max_mw")},
        "violations": sum(tally[key] for key in FAULTS),
        "outside_stated_limits": tally.get("outside_stated_limits"),
        "ac_unsettled_steps": summary.get("ac", {}).get("unsettled_steps"),
        "coverage": tally.get("coverage"),
        **{f"expected_{scheme}": expected_cost.get(scheme) for scheme in SCHEMES},
        "share_error_percent": saving_summary.get("share_error_percent"),
        "no_share_reason": saving_summary.get("reason") if summary["references"] else None,
    }


def _mean_log_det(offers: pd.DataFrame) -> float | None:
    """Fallbacks are left out, and so are single points, whose log det of 0 would pass for an ellipsoid of 1 MW."""
    if offers.empty:
        return None
    with_volume = offers[offers["fallback"].isna() & (offers["rank"] > 0)]
    if with_volume.empty:
        return None
    return float(with_volume["log_det"].mean())


def means(table: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Average the complete cases in `table` that share their values of `keys`, with a row for each combination."""
    groups = table.groupby(list(keys), sort=False) if keys else [((), table)]
    rows = []
    for values, cases in groups:
        complete = cases[cases["status"] == "complete"]
        row: dict[str, Any] = dict(zip(keys, values, strict=True))
        row["seeds"] = len(complete)
        row["failed"] = len(cases) - len(complete)
        for count in COUNTS:
            row[count] = complete[count].sum()
        for measure in MEASURES:
            row |= _mean_with_interval(measure, complete[measure].dropna().astype(float))
        rows.append(row)
    return pd.DataFrame(rows)


def _mean_with_interval(measure: str, values: pd.Series) -> dict[str, Any]:
    """The mean of n values with Student's interval, mean ± t s / sqrt(n).

    s is their sample standard deviation, and t the (1 + CONFIDENCE) / 2 quantile of Student's distribution with n - 1
    degrees of freedom. A single value has no interval.
    """
    n = len(values)
    mean = values.mean()
    half_width = np.nan
    if n > 1:
        half_width = stdtrit(n - 1, (1 + CONFIDENCE) / 2) * values.sem()
    return {
        measure: mean,
        f"{measure}_low": mean - half_width,
        f"{measure}_high": mean + half_width,
        f"{measure}_seeds": n,
    }
