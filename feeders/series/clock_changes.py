"""Turns the wall times of dated rows into instants, through the hours that the clocks skip and repeat."""

from dataclasses import dataclass
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.times import REPEATED
from tdflex.feeders.series.zones import DAY_S, HOUR_S, STANDARD_TIMES, Clock, format_date, format_time, instants


@dataclass(frozen=True)
class _Starts:
    """The instant at which each row starts. It means nothing where the row's wall time is `skipped` by the clocks."""

    start_s: np.ndarray
    skipped: np.ndarray


def usual_spacing_s(times_s: np.ndarray, default_s: int) -> int:
    """The commonest step between distinct times, or `default_s` if there is none."""
    steps_s = np.diff(np.sort(times_s))
    spacings_s, counts = np.unique(steps_s[steps_s > 0], return_counts=True)
    return int(spacings_s[counts.argmax()]) if len(counts) else default_s


def resolve_clock(clock: Clock, wall_s: np.ndarray, values: np.ndarray) -> Clock:
    """Of the two meanings of a name such as CET, take the one under which the rows follow each other more evenly."""
    if clock.alternative is None:
        return clock
    wall_s = np.sort(wall_s[_has_value(values)])
    spacing_s = usual_spacing_s(wall_s, 0)
    if spacing_s > HOUR_S:  # such rows cannot show a clock change
        return Clock(clock.zone, clock.origin)

    def irregularities(zone: tzinfo) -> int:
        first_s, last_s = instants(wall_s, zone)
        is_repeat = np.diff(wall_s, prepend=0) == 0
        steps_s = np.diff(np.sort(np.where(is_repeat, last_s, first_s)))
        skipped = first_s > last_s
        return int(skipped.sum() + (steps_s != spacing_s).sum())

    return Clock(min(clock.zone, clock.alternative, key=irregularities), clock.origin)


def row_starts(
    layout: Layout, row: np.ndarray, values: np.ndarray, stamp_lag_s: int, zone: tzinfo, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and the instant at which each starts. A row in a skipped hour is dropped if empty, and else an error.

    Parameters
    ----------
    row : the indices of the sheet's rows, oldest first.
    values : (rows, columns) the values being read, in the sheet's order.
    stamp_lag_s : how long after its start a row is stamped.
    notes : receives the notes for the user.
    """
    wall_s = layout.times.wall_s[row] - stamp_lag_s
    starts = _localize(layout, row, wall_s, values, zone)
    if (stamp_lag_s or layout.counted) and isinstance(zone, ZoneInfo):
        starts = _fit_change_days(layout, row, values, stamp_lag_s, zone, starts, notes)
    impossible = np.flatnonzero(starts.skipped & _has_value(values[row]))
    if len(impossible):
        first = impossible[0]
        raise InputError(
            f"{layout.sheet.place(row[first])}: the clocks in {zone} skip {format_time(wall_s[first], None)}, "
            "so the file keeps another time; name that with the series key timezone (such as UTC, or Etc/GMT+8 for 8 "
            "hours behind UTC all year), add the UTC offset to its times, or change time.timezone"
        )
    if starts.skipped.all():
        raise InputError(f"{layout.sheet.source}: has only empty rows, in an hour that the clocks skip; add values")
    return row[~starts.skipped], starts.start_s[~starts.skipped]


def _has_value(values: np.ndarray) -> np.ndarray:
    return ~np.isnan(values).all(axis=1)


def _localize(layout: Layout, row: np.ndarray, wall_s: np.ndarray, values: np.ndarray, zone: tzinfo) -> _Starts:
    """The instant of each row's wall time."""
    first_s, last_s = instants(wall_s, zone)
    start_s = first_s.copy()
    marks = layout.times.marks
    in_repeated_hour = np.flatnonzero(first_s < last_s)
    for time_s in np.unique(wall_s[in_repeated_hour]):
        same = in_repeated_hour[wall_s[in_repeated_hour] == time_s]
        later = same[_in_second_pass(values[row[same]], None if marks is None else marks[row[same]])]
        start_s[later] = last_s[later]
    return _Starts(start_s, skipped=first_s > last_s)


def _in_second_pass(values: np.ndarray, marks: np.ndarray | None) -> np.ndarray:
    """Which of the rows that share one wall time in the repeated hour come after the clocks went back.

    Marks such as "02:00 DST" or "01:00 EST" decide, if they tell the rows apart. Otherwise the order does.
    """
    count = len(values)
    if marks is not None:
        marked = np.isin(marks, (REPEATED, *STANDARD_TIMES))
        if count == 1 or (marked.any() and not marked.all()):
            return marked
    if count > 2:  # some are copies, as where two downloads overlap, and a copy of the first row stays with it
        comparable = np.nan_to_num(values, nan=np.inf)
        differs_from_first = (comparable != comparable[0]).any(axis=1)
        if differs_from_first.any():
            return differs_from_first
    return np.arange(count) > 0


def _fit_change_days(
    layout: Layout,
    row: np.ndarray,
    values: np.ndarray,
    stamp_lag_s: int,
    zone: tzinfo,
    by_start: _Starts,
    notes: list[str],
) -> _Starts:
    """On each day when the clocks change, take the first convention under which the rows are evenly spaced.

    Operators label hour-ending rows in three ways. If the clocks go from 02:00 to 03:00, the first three hours are

        1, 2, 4    by the clock at the row's start, plus its length (`by_start`, which is kept if none fits),
        1, 3, 4    by the clock at the row's end, or
        1, 2, 3    counted from midnight.
    """
    assert layout.times.day_s is not None
    day_s = layout.times.day_s[row]
    clock_s = layout.times.clock_s[row]
    spacing_s = stamp_lag_s or usual_spacing_s(day_s + clock_s, 0)
    midnight_s, _ = instants(day_s, zone)
    next_midnight_s, _ = instants(day_s + DAY_S, zone)

    ends = _localize(layout, row, day_s + clock_s, values, zone)
    by_end = _Starts(ends.start_s - stamp_lag_s, ends.skipped)
    by_count = _Starts(midnight_s + clock_s - stamp_lag_s, np.zeros_like(ends.skipped))
    conventions = [by_start, by_end, by_count] if layout.counted else [by_start, by_end]

    has_value = _has_value(values[row])
    start_s = by_start.start_s.copy()
    skipped = by_start.skipped.copy()
    for change_day_s in np.unique(day_s[next_midnight_s - midnight_s != DAY_S]):
        on_day = day_s == change_day_s
        within_a_day = np.abs(day_s - change_day_s) <= DAY_S
        for convention in conventions:
            dropped = on_day & convention.skipped
            trial_s = np.where(on_day, convention.start_s, start_s)[within_a_day & ~dropped]
            evenly_spaced = (np.diff(np.sort(trial_s)) == spacing_s).all()
            if evenly_spaced and not (dropped & has_value).any():
                start_s[on_day] = convention.start_s[on_day]
                skipped[on_day] = convention.skipped[on_day]
                if convention is by_count:
                    day = format_date(change_day_s)
                    notes.append(f"on {day}, when the clocks change, its hours are counted from midnight")
                break
    return _Starts(start_s, skipped)
