"""Lines a table's rows up with a scenario's periods: time zones, clock changes, gaps and resampling."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.complaints import quoted, refuse
from tdflex.feeders.files.dates import ANY_DAY, day_comes_first, parse_time
from tdflex.feeders.files.tables import Table

TIME_COLUMNS = {
    "time": ("timestamp", "datetime", "start", "start time", "period start", "local time", "time of day", "snapshot"),
    "time_utc": ("utc", "utc time", "timestamp utc", "utc timestamp", "datetime utc"),
    "date": ("day",),
}

_CLOCK_CHANGE = ". If the clocks changed then, set time.timezone in the scenario"


@dataclass(frozen=True)
class Timeline:
    """The periods cut into pieces, each within one row: its `row`, its `share` of the period, each period's `first`."""

    row: np.ndarray
    share: np.ndarray
    first: np.ndarray
    notes: tuple[str, ...]

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each period's time-weighted mean, from a value for each row of the table."""
        return np.add.reduceat(values[self.row] * self.share, self.first)


def align(table: Table, stamps: Sequence[datetime], step_minutes: int, required: int) -> Timeline:
    """A row holds from its time until the next row's. Faults outside the periods asked for do no harm, and pass."""
    zone, step_s, notes = stamps[0].tzinfo, step_minutes * 60, []
    moments = _moments(table)
    rows = list(range(len(moments)))
    if all(moment.year == ANY_DAY.year for moment in moments):
        rows, moments = _every_day(moments, stamps[0], stamps[-1] + timedelta(seconds=step_s))
        notes.append(f"{table.source}: has times of day without dates, so every day is the same")
    row, start_s = _absolute(table, rows, moments, zone)

    spacings_s, counts = np.unique(np.diff(np.unique(start_s)), return_counts=True)
    spacing_s = int(spacings_s[counts.argmax()]) if len(counts) else step_s
    edges_s = _seconds(stamps[0]) + step_s * np.arange(len(stamps) + 1)
    end_s = start_s[-1] + spacing_s
    covered = int(np.searchsorted(edges_s, end_s, side="right")) - 1
    required = min(required, len(stamps))
    if start_s[0] > edges_s[0] or covered < required:
        lacks = [(edges_s[0], min(start_s[0], edges_s[required])), (max(end_s, edges_s[0]), edges_s[required])]
        raise InputError(
            f"{table.source}: covers {_span(start_s[0], end_s, zone)}, so it is too short for the run and lacks "
            f"{' and '.join(_span(since, until, zone) for since, until in lacks if since < until)}; "
            "add those rows, or change time.start or time.steps"
        )
    edges_s = edges_s[: covered + 1]
    refuse(_irregularities(table, row, start_s, spacing_s, edges_s, zone))

    if covered < len(stamps):
        notes.append(f"{table.source}: ends at {_clock(end_s, zone)}, so the last windows look less far ahead")
    cuts_s = np.union1d(edges_s, start_s[(start_s > edges_s[0]) & (start_s < edges_s[-1])])
    if spacing_s != step_s or len(cuts_s) > len(edges_s):
        notes.append(f"{table.source}: rows of {spacing_s / 60:g} minutes resampled to {step_minutes}-minute means")
    within = np.searchsorted(start_s, cuts_s[:-1], side="right") - 1
    return Timeline(row[within], np.diff(cuts_s) / step_s, np.searchsorted(cuts_s, edges_s[:-1]), tuple(notes))


def _moments(table: Table) -> list[datetime]:
    columns = [column for column in ("date", "time", "time_utc") if column in table.headers]
    if not columns or {"time", "time_utc"} <= set(columns):
        raise InputError(f"{table.source}: needs exactly one time column, with values such as 2026-07-15 08:00")
    cells = [row.cells.get(columns[-1], "") for row in table.rows]
    if len(columns) == 2:
        days = [str(row.cells.get("date", "no date")).removesuffix(" 00:00:00") for row in table.rows]
        cells = [f"{day} {clock}" for day, clock in zip(days, cells, strict=True)]
    day_first, moments, problems = day_comes_first(cells), [], []
    for row, cell in zip(table.rows, cells, strict=True):
        try:
            moment = parse_time(cell, day_first)
            moments.append(moment.replace(tzinfo=moment.tzinfo or UTC) if "time_utc" in columns else moment)
        except ValueError as error:
            problems.append(f"{table.place(row.line, columns[-1])}: {error}")
    refuse(problems if len(problems) < len(cells) else problems[:1])  # a whole column in one form is one problem

    for row, cell, moment in zip(table.rows, cells, moments, strict=True):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            fault = "shows that only some rows have a UTC offset; give one on every row or on none"
        elif (moment.year == ANY_DAY.year) != (moments[0].year == ANY_DAY.year):
            fault = "shows that only some rows have a date; give one on every row"
        elif (moments[0].hour or moments[0].minute) and re.search(r"(?<![:\d])24:00", str(cell)):
            fault = "suggests that times mark the end of each period; give each period's start"
        else:
            continue
        raise InputError(f"{table.place(row.line, columns[-1])}: {quoted(cell)} {fault}")
    return moments


def _every_day(moments: list[datetime], start: datetime, end: datetime) -> tuple[list[int], list[datetime]]:
    days = range(start.toordinal() - 1, end.toordinal() + 2)
    dated = [
        (i, moment + timedelta(day - ANY_DAY.toordinal()))
        for day in days
        for i, moment in enumerate(moments)
        if moment.day == ANY_DAY.day  # a closing 24:00 is the next 00:00
    ]
    if start.tzinfo and not moments[0].tzinfo:
        dated = [(i, instant) for i, moment in dated for instant in _instants(moment, start.tzinfo)]
    return [i for i, _ in dated], [moment for _, moment in dated]


def _instants(clock: datetime, zone: tzinfo) -> list[datetime]:
    """When the clocks show this: once as a rule, but never or twice when they change."""
    folds = {clock.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1)}
    return sorted(instant for instant in folds if instant.astimezone(zone).replace(tzinfo=None) == clock)


def _absolute(
    table: Table, rows: list[int], moments: list[datetime], zone: tzinfo | None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows in order of time, and their times in seconds."""
    if moments[0].tzinfo and not zone:
        raise InputError(
            f"{table.source}: its times have a UTC offset and the scenario's start has none, so they cannot be "
            "lined up; set time.timezone (such as Europe/Berlin or UTC), or add an offset to time.start"
        )
    if zone and not moments[0].tzinfo:
        if moments[0] > moments[-1]:
            rows, moments = rows[::-1], moments[::-1]
        seen: set[datetime] = set()
        for i, moment in enumerate(moments):
            if not (instants := _instants(moment, zone)):
                raise InputError(
                    f"{table.place(table.rows[rows[i]].line)}: the clocks in {zone} skip {moment:%Y-%m-%d %H:%M}, so "
                    "the file keeps another time; add the UTC offset to its times, or change time.timezone"
                )
            # Of an hour that the clocks repeat, the row that comes first is the earlier.
            moments[i] = instants[-1 if moment in seen else 0]
            seen.add(moment)
    start_s = np.array([_seconds(moment) for moment in moments])
    order = np.argsort(start_s, kind="stable")
    return np.array(rows)[order], start_s[order]


def _irregularities(
    table: Table, row: np.ndarray, start_s: np.ndarray, spacing_s: int, edges_s: np.ndarray, zone: tzinfo | None
) -> list[str]:
    problems = []
    apart_s = np.diff(start_s)
    matters = (start_s[:-1] < edges_s[-1]) & (np.maximum(start_s[1:], start_s[:-1] + spacing_s) > edges_s[0])
    for i in np.flatnonzero(matters & (apart_s != spacing_s)):
        place, before = table.place(table.rows[row[i + 1]].line), table.rows[row[i]].line
        if apart_s[i] == 0:
            hint = "" if zone else _CLOCK_CHANGE
            problems.append(f"{place}: {_clock(start_s[i], zone)} repeats line {before}; remove the duplicate{hint}")
        elif apart_s[i] < spacing_s:
            problems.append(
                f"{place}: {apart_s[i] / 60:g} minutes after line {before}, where other rows are "
                f"{spacing_s / 60:g} minutes apart; space the rows evenly"
            )
        elif start_s[i] + spacing_s < edges_s[-1]:
            hint = _CLOCK_CHANGE if not zone and apart_s[i] - spacing_s == 3600 else ""
            gap = _span(start_s[i] + spacing_s, start_s[i + 1], zone)
            problems.append(f"{place}: a gap from {gap}; add the missing rows{hint}")
    return problems


def _seconds(moment: datetime) -> int:
    """Times with no zone count as UTC, so that the machine's own zone never enters."""
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def _clock(seconds: int, zone: tzinfo | None) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=int(seconds))
    return (moment.astimezone(zone) if zone else moment.replace(tzinfo=None)).isoformat(" ", "minutes")


def _span(since_s: int, until_s: int, zone: tzinfo | None) -> str:
    return f"{_clock(since_s, zone)} to {_clock(until_s, zone)}"
