"""Describes what was read from a file, for `check` and for a run's record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdflex.feeders.series.gaps import Column
from tdflex.feeders.series.zones import HOUR_S, format_time


def description(column: Column, forecast: Column | str | None = None, scale: float = 1.0) -> dict[str, Any]:
    """The record of a series. `lowest` and `highest` are after scaling. They and the gaps are of the whole file."""
    timeline = column.timeline
    layout = timeline.layout
    zone = timeline.periods.zone
    values = column.given[~np.isnan(column.given)]
    repeats = None
    if layout.typical:
        repeats = "typical year"
    elif layout.times.day_s is None:
        repeats = "every day"
    record = {
        "file": layout.sheet.source,
        "layout": layout.name,
        "column": column.name,
        "forecast": forecast.name if isinstance(forecast, Column) else forecast,
        "scale": scale,
        "clock": timeline.placed.clock,
        "clock_from": timeline.placed.clock_from,
        "stamps": timeline.placed.stamps,
        "resolution_minutes": timeline.spacing_s / 60,
        "repeats": repeats,
        "start": None if repeats else format_time(timeline.edges_s[0], zone),
        "end": None if repeats else format_time(timeline.edges_s[-1], zone),
        "lowest": float(values.min()),
        "highest": float(values.max()),
        "gaps": len(column.gap_lengths_s),
        "gap_hours": float(column.gap_lengths_s.sum() / HOUR_S),
    }
    if isinstance(forecast, Column):
        of_forecast = description(forecast)
        record["forecast_gaps"] = of_forecast["gaps"]
        record["forecast_gap_hours"] = of_forecast["gap_hours"]
    return record


def describe(record: Mapping[str, Any]) -> str:
    """A record from `description`, in one line."""
    file = f"{record['file']}"
    if record["layout"] != "table":
        file += f" ({record['layout']})"
    column = f"column {record['column']}"
    if record["scale"] != 1:
        column += f" times {record['scale']:.6g}"
    rows = f"{record['resolution_minutes']:g}-minute rows"
    if record["stamps"] == "end":
        rows += ", stamped at their end"
    parts = [
        file,
        record.get("model") or column,
        f"clock {record['clock']} (from {record['clock_from']})",
        rows,
        record["repeats"] or f"{record['start']} to {record['end']}",
        f"values {record['lowest']:.4g} to {record['highest']:.4g}",
        _gaps_in_words(record["gaps"], record["gap_hours"]),
    ]
    if record["forecast"]:
        forecast = f"forecast {record['forecast']}"
        if "forecast_gaps" in record:
            forecast += f" with {_gaps_in_words(record['forecast_gaps'], record['forecast_gap_hours'])}"
        parts.append(forecast)
    return "; ".join(parts)


def _gaps_in_words(count: int, hours: float) -> str:
    if not count:
        return "no gaps"
    noun = "gap" if count == 1 else "gaps"
    return f"{count:,} {noun} ({hours:g} h)"
