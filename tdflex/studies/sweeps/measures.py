"""What a sweep keeps of each case, and the means of that over seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tdflex.report.findings import FAULTS
from tdflex.report.verdict_saving import expected_saving, realized_share_of_best_percent
from tdflex.report.verdict_transmission import overload_sentence
from tdflex.results import Run
from tdflex.results.earlier_summaries import current_summary

CONFIDENCE = 0.95
SCHEMES = ("coordinated", "uncoordinated", "centralized")  # those that have an expected cost
BASIS = "saving_basis"  # the column that says whether a case's saving and shares are realized or expected
IMPACT_PREFIX = "impact."
# The columns that may be shown, with their titles, in the order in which they get a place on screen and in the figure.
MEASURES = {
    "realized_share_of_best_percent": "Share of the best saving (%)\n(realized)",
    "share_percent": "Share of central saving (%)\n({basis})",
    "saving": "Saving\n({basis})",
    "expected_coordinated": "Expected cost",
    "cost_coordinated": "Realized cost",
    "log_det_mean": "Mean log det of the offers",
    "tracking_error_max_mw": "Largest tracking error (MW)",
}
AVERAGED = (
    *MEASURES,
    "share_of_best_percent",
    "saving_realized",
    "saving_expected",
)  # and so is each column of the impact
COUNTS = ("violations", "fallback_steps")  # the columns that are summed


def measures(run: Run) -> dict[str, Any]:
    """A complete case's columns of sweep.csv."""
    summary = current_summary(run)
    tally = summary["validation"]
    saving = summary["saving"]
    baselines = summary["references"]
    wants_share = "centralized" in baselines or (baselines and saving["value"] is None)
    return {
        "steps": summary["steps"],
        "fallback_steps": summary["fallback_steps"],
        **{f"cost_{scheme}": summary["cost"].get(scheme) for scheme in SCHEMES},
        "saving": saving["value"],
        "share_percent": saving["share_percent"],
        "centralized_fallback_steps": baselines.get("centralized", {}).get("fallback_steps", 0),
        "log_det_mean": _mean_log_det(run.offers),
        **{key: tally[key] for key in ("samples", *FAULTS, "v_min_pu", "v_max_pu", "tracking_error_max_mw")},
        "violations": sum(tally[key] for key in FAULTS),
        "outside_stated_limits": tally.get("outside_stated_limits"),
        "ac_unsettled_steps": summary.get("ac", {}).get("unsettled_steps"),
        "coverage": tally.get("coverage"),
        **{f"expected_{scheme}": saving["expected"].get(scheme) for scheme in SCHEMES},
        "share_error_percent": saving["share_error_percent"],
        "no_share_reason": saving["reason"] if wants_share else None,
        BASIS: saving["basis"],
        "saving_realized": saving["realized"],
        "saving_expected": expected_saving(summary),
        "cost_perfect_foresight": summary["cost"].get("perfect_foresight"),
        "share_of_best_percent": saving["share_of_best_percent"],
        "realized_share_of_best_percent": realized_share_of_best_percent(summary),
        "no_best_share_reason": saving["best_reason"] if "perfect_foresight" in baselines else None,
        "transmission_overload": overload_sentence(summary) or None,
        **_impact_columns(summary["impact"]),
    }


def _impact_columns(impact: dict[str, Any]) -> dict[str, float | None]:
    """Each column is named by its path in the summary, as in impact.coordinated.west.peak_import_mw."""
    columns = {}
    for scheme, by_feeder in impact.items():
        for feeder, figures in by_feeder.items():
            for name, value in figures.items():
                columns[f"{IMPACT_PREFIX}{scheme}.{feeder}.{name}"] = value
    return columns


def bases(table: pd.DataFrame) -> list[str]:
    """The bases that the complete cases in `table` have: "realized", "expected", both or none."""
    return sorted(table[BASIS].dropna().unique(), reverse=True) if BASIS in table else []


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
    averaged = [column for column in AVERAGED if column in table]
    averaged += [column for column in table if column.startswith(IMPACT_PREFIX)]
    rows = []
    for values, cases in groups:
        complete = cases[cases["status"] == "complete"]
        row: dict[str, Any] = dict(zip(keys, values, strict=True))
        row["seeds"] = len(complete)
        row["failed"] = len(cases) - len(complete)
        for count in COUNTS:
            row[count] = complete[count].sum()
        row[BASIS] = " or ".join(bases(complete)) or None
        for measure in averaged:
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
