"""When each of a file's rows starts, on the scenario's time line: clocks, their changes, and years that stand in."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.zones import DAY_S, WINTER, Clock, instants, shown, wall_clock

OF_THE_SCENARIO = "the scenario"
LOOK_BACK_DAYS = 9  # before the history: persistence, the filling of forecasts, and any difference of zones


@dataclass(frozen=True)
class Reading:
    """What a scenario says of a file's times."""

    timezone: str | None = None
    stamps: str | None = None
    year: int | None = None


@dataclass(frozen=True)
class Placed:
    """A row may appear several times, as when a typical year repeats, or not at all."""

    row: np.ndarray
    start_s: np.ndarray
    zone: tzinfo | None
    clock: str
    clock_from: str
    stamps: str
    notes: list[str]


def usual_spacing_s(times_s: np.ndarray, otherwise_s: int) -> int:
    apart_s = np.diff(np.sort(times_s))
    spacings_s, counts = np.unique(apart_s[apart_s > 0], return_counts=True)
    return int(spacings_s[counts.argmax()]) if len(counts) else otherwise_s


def place(layout: Layout, values: np.ndarray, periods: Periods, reading: Reading) -> Placed:
    """`values` (rows, columns) are those being read: they tell an empty row, and a copy from a repeated hour."""
    times = layout.times
    notes: list[str] = []
    stamps = _stamps(layout, reading, notes)
    back_s = usual_spacing_s(times.wall_s, periods.step_s) if stamps == "end" else 0
    clock = _clock(layout, values, back_s, periods, reading, notes)
    # With no zone in the scenario, times are compared as they are written.
    zone = clock.zone if clock and periods.zone and times.offset_s is None else UTC
    row = np.arange(len(values))
    if times.wall_s[0] > times.wall_s[-1] and not layout.typical:
        row = row[::-1]

    if times.day_s is None:
        if reading.year:
            raise InputError(f"{layout.sheet.source}: has times of day without dates; remove the key year")
        notes.append("has times of day without dates, so every day is the same")
        row, start_s = _on_the_clock(*_every_day(row, times.clock_s[row] - back_s, periods), zone)
    else:
        row, start_s = _starts(layout, row, values, back_s, zone, notes)
        if layout.typical or reading.year:
            wall_s = wall_clock(start_s, zone)
            once = instants(wall_s, zone)[0] == start_s
            moved = _in_other_years(layout, row[once], wall_s[once], periods, reading.year, notes)
            row, start_s = _on_the_clock(*moved, zone)
    if times.offset_s is not None:
        return Placed(row, start_s - times.offset_s[row], None, "UTC offsets", "the file's rows", stamps, notes)
    if clock is None:
        return Placed(row, start_s, None, "no zone", OF_THE_SCENARIO, stamps, notes)
    return Placed(row, start_s, clock.zone, str(clock.zone), clock.origin, stamps, notes)


def _stamps(layout: Layout, reading: Reading, notes: list[str]) -> str:
    source = layout.sheet.source
    if reading.stamps == "end" and layout.times.length_s is not None:
        raise InputError(f"{source}: says when each row starts and ends; remove the key stamps")
    if reading.stamps:
        if layout.stamps == "end" and reading.stamps == "start":
            notes.append("its times look like the ends of periods, but are read as starts, as the key stamps says")
        return reading.stamps
    if layout.stamps == "unknown":
        raise InputError(
            f"{source}, column {layout.sheet.headers[layout.time_columns[0]]}: its times may mark the end of each "
            "period or the start; set the series key stamps to end or start"
        )
    if layout.stamps == "end" and not layout.site:
        notes.append("each time is read as the end of its period; the series key stamps changes that")
    return layout.stamps


def _clock(
    layout: Layout, values: np.ndarray, back_s: int, periods: Periods, reading: Reading, notes: list[str]
) -> Clock | None:
    if layout.times.offset_s is not None:
        if not periods.zone:
            raise InputError(
                f"{layout.sheet.source}: its times have a UTC offset and the scenario's start has none, so they cannot "
                "be lined up; set time.timezone (such as Europe/Berlin or UTC), or add an offset to time.start"
            )
        if reading.timezone:
            notes.append("its times carry their UTC offset, so the key timezone is not used")
        return None
    clock = layout.clock and _as_the_rows_show(layout.clock, layout.times.wall_s - back_s, values)
    if reading.timezone:
        if clock and str(clock.zone) != reading.timezone:
            notes.append(f"read in {reading.timezone}, as the key timezone says, and not {clock.zone} ({clock.origin})")
        clock = Clock(ZoneInfo(reading.timezone), "the key timezone")
    elif clock and periods.zone and str(clock.zone) != str(periods.zone):
        notes.append(f"its times are read in {clock.zone}, from {clock.origin}")
    if clock and not periods.zone:
        notes.append(
            f"its times are in {clock.zone}, from {clock.origin}; the scenario has no time.timezone, so time.start "
            "is taken to be on that clock too"
        )
    return clock or (Clock(periods.zone, OF_THE_SCENARIO) if periods.zone else None)


def _as_the_rows_show(clock: Clock, wall_s: np.ndarray, values: np.ndarray) -> Clock:
    """Of the two meanings of a name such as CET, the one under which the rows follow each other more evenly."""
    if clock.otherwise is None:
        return clock
    wall_s = np.sort(wall_s[~np.isnan(values).all(axis=1)])
    spacing_s = usual_spacing_s(wall_s, 0)

    def faults(zone: tzinfo) -> int:
        first_s, last_s = instants(wall_s, zone)
        again = np.diff(wall_s, prepend=0) == 0
        return int((first_s > last_s).sum() + (np.diff(np.sort(np.where(again, last_s, first_s))) != spacing_s).sum())

    return Clock(min(clock.zone, clock.otherwise, key=faults) if spacing_s <= 3600 else clock.zone, clock.origin)


def _starts(
    layout: Layout, row: np.ndarray, values: np.ndarray, back_s: int, zone: tzinfo, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    wall_s = layout.times.wall_s[row]
    start_s, skipped = _localised(layout, row, wall_s - back_s, values, zone)
    if (back_s or layout.counted) and isinstance(zone, ZoneInfo):
        _settle_change_days(layout, row, values, back_s, zone, start_s, skipped, notes)
    wrong = np.flatnonzero(skipped & ~np.isnan(values[row]).all(axis=1))
    if len(wrong):
        raise InputError(
            f"{layout.sheet.place(row[wrong[0]])}: the clocks in {zone} skip {shown(wall_s[wrong[0]] - back_s, None)}, "
            "so the file keeps another time; name that with the series key timezone (such as UTC, or Etc/GMT+8 for 8 "
            "hours behind UTC all year), add the UTC offset to its times, or change time.timezone"
        )
    if skipped.all():
        raise InputError(f"{layout.sheet.source}: has only empty rows, in an hour that the clocks skip; add values")
    return row[~skipped], start_s[~skipped]


def _localised(
    layout: Layout, row: np.ndarray, wall_s: np.ndarray, values: np.ndarray, zone: tzinfo
) -> tuple[np.ndarray, np.ndarray]:
    """Each time's instant, and whether the clocks skip it. In a repeated hour a mark decides, or else the order."""
    first_s, last_s = instants(wall_s, zone)
    start_s, marks = first_s.copy(), layout.times.marks
    twice = np.flatnonzero(first_s < last_s)
    for time_s in np.unique(wall_s[twice]):
        same = twice[wall_s[twice] == time_s]
        later = np.arange(len(same)) > 0
        if len(same) > 2:  # copies too, as where two downloads overlap
            seen = np.nan_to_num(values[row[same]], nan=np.inf)
            later = (seen != seen[0]).any(axis=1) if (seen != seen[0]).any() else later
        if marks is not None:
            marked = np.isin(marks[row[same]], ("*", *WINTER))
            later = marked if len(same) == 1 or marked.any() != marked.all() else later
        start_s[same[later]] = last_s[same[later]]
    return start_s, first_s > last_s


def _settle_change_days(
    layout: Layout,
    row: np.ndarray,
    values: np.ndarray,
    back_s: int,
    zone: tzinfo,
    start_s: np.ndarray,
    skipped: np.ndarray,
    notes: list[str],
) -> None:
    """Operators label the hours around a clock change in three ways. Each such day takes the way that fits it.

    A label may be an hour after the row's start by the clock, or the clock at the row's end, or a count from midnight.
    """
    assert layout.times.day_s is not None
    day_s, clock_s = layout.times.day_s[row], layout.times.clock_s[row]
    spacing_s = back_s or usual_spacing_s(day_s + clock_s, 0)
    midnight_s = instants(day_s, zone)[0]
    end_s, end_skipped = _localised(layout, row, day_s + clock_s, values, zone)
    ways = [(start_s.copy(), skipped.copy()), (end_s - back_s, end_skipped)]
    if layout.counted:
        ways.append((midnight_s + clock_s - back_s, np.zeros_like(skipped)))
    filled = ~np.isnan(values[row]).all(axis=1)
    for day in np.unique(day_s[instants(day_s + DAY_S, zone)[0] - midnight_s != DAY_S]):
        on, near = day_s == day, np.abs(day_s - day) <= DAY_S
        faults = []
        for way_s, lost in ways:
            apart_s = np.diff(np.sort(np.where(on, way_s, start_s)[near & ~(on & lost)]))
            faults.append((on & lost & filled).sum() + (apart_s != spacing_s).sum())
        best = int(np.argmin(faults))
        if not faults[best]:
            start_s[on], skipped[on] = ways[best][0][on], ways[best][1][on]
            if best == 2:
                notes.append(f"on {shown(day, None)[:10]}, when the clocks change, its hours are counted from midnight")


def _on_the_clock(row: np.ndarray, wall_s: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """For rows that stand in for another day: one is left out if the clocks skip it, and doubled if they repeat it."""
    first_s, last_s = instants(wall_s, zone)
    exists, twice = first_s <= last_s, first_s < last_s
    return np.concatenate([row[exists], row[twice]]), np.concatenate([first_s[exists], last_s[twice]])


def _days_wanted(periods: Periods) -> np.ndarray:
    return np.arange(periods.past_edges_s[0] // DAY_S - LOOK_BACK_DAYS, periods.edges_s[-1] // DAY_S + 3)


def _every_day(row: np.ndarray, clock_s: np.ndarray, periods: Periods) -> tuple[np.ndarray, np.ndarray]:
    if (clock_s < DAY_S).any():
        row, clock_s = row[clock_s < DAY_S], clock_s[clock_s < DAY_S]  # a closing 24:00 is the next 00:00
    days = _days_wanted(periods)
    return np.tile(row, len(days)), (days[:, None] * DAY_S + clock_s).ravel()


def _in_other_years(
    layout: Layout, row: np.ndarray, wall_s: np.ndarray, periods: Periods, year: int | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Rows keep their month, day and time. A typical year serves every year; `year` moves all years alike."""
    day = (wall_s // DAY_S).astype("M8[D]")
    month = day.astype("M8[M]")
    years, month_of_year = np.divmod(month.astype(int), 12)  # years since 1970, as numpy counts them
    day_of_month = (day - month).astype(int)
    if layout.typical:
        targets = [
            np.full_like(years, each)
            for each in np.unique(_days_wanted(periods).astype("M8[D]").astype("M8[Y]").astype(int))
        ]
        notes.append("is a typical year, read as each simulated year" + ("; the key year is not used" if year else ""))
    else:
        assert year is not None
        if year - 1970 not in years:
            raise InputError(
                f"{layout.sheet.source}: has no rows in {year}; set year to one from {years.min() + 1970} to "
                f"{years.max() + 1970}"
            )
        simulated = int(shown(periods.first_s, periods.zone)[:4])
        targets = [years + simulated - year]
        if simulated != year:
            notes.append(f"its year {year} is read as {simulated}, date for date, so the days of the week may differ")

    is_28th, is_29th = ((month_of_year == 1) & (day_of_month == last) for last in (27, 28))
    lacks_29th = is_28th & (not is_29th.any() if layout.typical else ~np.isin(years, years[is_29th]))
    rows, walls_s = [], []
    for target in targets:
        new_month = (target * 12 + month_of_year).astype("M8[M]")
        new_day = new_month.astype("M8[D]") + day_of_month
        exists = new_day.astype("M8[M]") == new_month
        leap = lacks_29th & ((new_day + 1).astype("M8[M]") == new_month)
        new_s = new_day.astype(int) * DAY_S + wall_s % DAY_S
        rows += [row[exists], row[leap]]
        walls_s += [new_s[exists], new_s[leap] + DAY_S]
        if ((new_s[leap] + 2 * DAY_S > periods.first_s) & (new_s[leap] < periods.edges_s[-1])).any():
            notes.append("has no 29 February, so 28 February is used again")
    if not sum(map(len, rows)):
        raise InputError(f"{layout.sheet.source}: has only 29 February, which the simulated year lacks; add other days")
    return np.concatenate(rows), np.concatenate(walls_s)
