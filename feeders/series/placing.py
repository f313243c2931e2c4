"""Finds the instant at which each of a file's rows starts, from what the file and the scenario say of its times."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.series.clock_changes import resolve_clock, row_starts, usual_spacing_s
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.other_days import in_simulated_years, on_every_day
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.zones import Clock

OF_THE_SCENARIO = "the scenario"  # the origin of the clock of a file that states none


@dataclass(frozen=True)
class TimeKeys:
    """The series keys that say how to read a file's times."""

    timezone: str | None = None
    stamps: str | None = None
    year: int | None = None


@dataclass(frozen=True)
class Placed:
    """The sheet's row `row[i]` starts at the instant `start_s[i]`. A row may appear several times, or not at all."""

    row: np.ndarray
    start_s: np.ndarray
    zone: tzinfo | None  # the file's; None if it has none, or if its rows carry UTC offsets
    clock: str  # the zone in words
    clock_from: str  # what stated the zone
    stamps: str  # whether a row's time is its "start" or its "end"
    notes: list[str]


def place(layout: Layout, values: np.ndarray, periods: Periods, keys: TimeKeys) -> Placed:
    """Place the rows in time. `values` (rows, columns) show which are empty, and tell a copy from a repeated hour."""
    times = layout.times
    notes: list[str] = []
    stamps = _choose_stamps(layout, keys, notes)
    stamp_lag_s = usual_spacing_s(times.wall_s, periods.step_s) if stamps == "end" else 0
    clock = _choose_clock(layout, values, stamp_lag_s, periods, keys, notes)
    # With no zone in the scenario, times are compared as they are written.
    zone = clock.zone if clock and periods.zone else UTC

    row = np.arange(len(values))
    newest_first = times.wall_s[0] > times.wall_s[-1] and not layout.typical
    if newest_first:
        row = row[::-1]

    if times.day_s is None:
        if keys.year:
            raise InputError(f"{layout.sheet.source}: has times of day without dates; remove the key year")
        notes.append("has times of day without dates, so every day is the same")
        row, start_s = on_every_day(row, times.clock_s[row] - stamp_lag_s, periods, zone)
    else:
        row, start_s = row_starts(layout, row, values, stamp_lag_s, zone, notes)
        if layout.typical or keys.year:
            row, start_s = in_simulated_years(layout, row, start_s, periods, zone, keys.year, notes)

    if times.offset_s is not None:
        return Placed(row, start_s - times.offset_s[row], None, "UTC offsets", "the file's rows", stamps, notes)
    if clock is None:
        return Placed(row, start_s, None, "no zone", OF_THE_SCENARIO, stamps, notes)
    return Placed(row, start_s, clock.zone, str(clock.zone), clock.origin, stamps, notes)


def _choose_stamps(layout: Layout, keys: TimeKeys, notes: list[str]) -> str:
    """Whether a row's time is its "start" or its "end": by the key stamps, or else by the file."""
    source = layout.sheet.source
    if keys.stamps == "end" and layout.times.length_s is not None:
        raise InputError(f"{source}: says when each row starts and ends; remove the key stamps")
    if keys.stamps:
        if layout.stamps == "end" and keys.stamps == "start":
            notes.append("its times look like the ends of periods, but are read as starts, as the key stamps says")
        return keys.stamps
    if layout.stamps == "unknown":
        raise InputError(
            f"{source}, column {layout.sheet.headers[layout.time_columns[0]]}: its times may mark the end of each "
            "period or the start; set the series key stamps to end or start"
        )
    if layout.stamps == "end" and not layout.site:
        notes.append("each time is read as the end of its period; the series key stamps changes that")
    return layout.stamps


def _choose_clock(
    layout: Layout, values: np.ndarray, stamp_lag_s: int, periods: Periods, keys: TimeKeys, notes: list[str]
) -> Clock | None:
    """The zone of the rows: by the key timezone, or else the file, or else the scenario. UTC offsets need none."""
    if layout.times.offset_s is not None:
        if not periods.zone:
            raise InputError(
                f"{layout.sheet.source}: its times have a UTC offset and the scenario's start has none, so they cannot "
                "be lined up; set time.timezone (such as Europe/Berlin or UTC), or add an offset to time.start"
            )
        if keys.timezone:
            notes.append("its times carry their UTC offset, so the key timezone is not used")
        return None

    clock = None
    if layout.clock:
        clock = resolve_clock(layout.clock, layout.times.wall_s - stamp_lag_s, values)
    if keys.timezone:
        if clock and str(clock.zone) != keys.timezone:
            notes.append(f"read in {keys.timezone}, as the key timezone says, and not {clock.zone} ({clock.origin})")
        clock = Clock(ZoneInfo(keys.timezone), "the key timezone")
    elif clock and periods.zone and str(clock.zone) != str(periods.zone):
        notes.append(f"its times are read in {clock.zone}, from {clock.origin}")

    if clock is None:
        return Clock(periods.zone, OF_THE_SCENARIO) if periods.zone else None
    if not periods.zone:
        notes.append(
            f"its times are in {clock.zone}, from {clock.origin}; the scenario has no time.timezone, so time.start "
            "is taken to be on that clock too"
        )
    return clock
