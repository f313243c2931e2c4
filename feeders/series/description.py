"""What was read from a file, for `check` and for a run's record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdflex.feeders.series.gaps import Column
from tdflex.feeders.series.zones import shown


def description(column: Column, forecast: str | None = None, scale: float = 1.0) -> dict[str, Any]:
    """`lowest` and `highest` are after scaling. They and `gaps` are of the whole file."""
    timeline = column.timeline
    layout, zone, edges_s = timeline.layout, timeline.periods.zone, timeline.edges_s
    values = column.given[~np.isnan(column.given)]
    every = "typical year" if layout.typical else "every day" if layout.times.day_s is None else None
    return {
        "file": layout.sheet.source,
        "layout": layout.name,
        "column": column.name,
        "forecast": forecast,
        "scale": scale,
        "clock": timeline.placed.clock,
        "clock_from": timeline.placed.clock_from,
        "stamps": timeline.placed.stamps,
        "resolution_minutes": timeline.spacing_s / 60,
        "repeats": every,
        "start": None if every else shown(edges_s[0], zone),
        "end": None if every else shown(edges_s[-1], zone),
        "lowest": float(values.min()),
        "highest": float(values.max()),
        "gaps": len(column.first),
        "gap_hours": float((edges_s[column.after] - edges_s[column.first]).sum() / 3600),
    }


def describe(read: Mapping[str, Any]) -> str:
    """A description in one line."""

    def gaps(count: int, hours: float) -> str:
        return f"{count:,} gap{'s' * (count > 1)} ({hours:g} h)" if count else "no gaps"

    parts = [
        f"{read['file']}" + ("" if read["layout"] == "table" else f" ({read['layout']})"),
        read.get("model") or f"column {read['column']}" + (f" times {read['scale']:.6g}" if read["scale"] != 1 else ""),
        f"clock {read['clock']} (from {read['clock_from']})",
        f"{read['resolution_minutes']:g}-minute rows" + (", stamped at their end" if read["stamps"] == "end" else ""),
        read["repeats"] or f"{read['start']} to {read['end']}",
        f"values {read['lowest']:.4g} to {read['highest']:.4g}",
        gaps(read["gaps"], read["gap_hours"]),
    ]
    if read["forecast"]:
        lacks = f" with {gaps(read['forecast_gaps'], read['forecast_gap_hours'])}" if "forecast_gaps" in read else ""
        parts.append(f"forecast {read['forecast']}{lacks}")
    return "; ".join(parts)
