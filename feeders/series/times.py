"""Reads a sheet's time cells into arrays. A year has few distinct days and times of day, so each is parsed once."""

import re
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.dates import ANY_DAY, AmbiguousDateError, day_comes_first, parse_time
from tdflex.feeders.files.error_text import MAX_PROBLEMS, quoted, refuse
from tdflex.feeders.files.number_columns import read_numbers
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import trim
from tdflex.feeders.series.zones import ABBREVIATIONS, DAY_S, HOUR_S

REPEATED = "*"  # in `Times.marks`: the row is in the second pass of the hour that the clocks repeat

_EPOCH = date(1970, 1, 1).toordinal()
_NO_DAY_S = (ANY_DAY.toordinal() - _EPOCH) * DAY_S  # the midnight of a cell that has no date
_LAST_DAY_S = (date(9000, 1, 1).toordinal() - _EPOCH) * DAY_S  # far enough from the year 9999 to add days and offsets
_NO_OFFSET = 10**6  # the UTC offset of a cell that has none
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)

_INTERVAL_SEPARATOR = re.compile(
    r"""\ (?:-|to|bis)\ (?=\d+[-/.:]\d)    # 08:00 - 09:00, with or without dates
      | (?<=:\d\d)/(?=\d{4}-)              # 2026-07-15T08:00/2026-07-15T09:00
      | (?<=Z)/                            # 2026-07-15T08:00Z/2026-07-15T09:00Z
    """,
    re.VERBOSE,
)
_TIGHT_INTERVAL = re.compile(r"\d:\d\d-\d\d?:\d\d$")  # 01:00-02:00
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?")  # 2026-07-15 08:00
_DATE_THEN_TIME = re.compile(r"[-/.\d]{6,10}(?P<separator>[ T])\d\d?:")  # 15.07.2026 8:00
PVGIS_TIME = re.compile(r"^(\d{8}):(\d\d)(\d\d)$")  # 20260715:0810
_HOUR_24 = re.compile(r"(?<![:\d])24:00")  # but not 08:24:00
# The end of "02:00 DST", "02:00*" or "2:00 pm (CEST)".
_TRAILING_MARK = re.compile(rf"(?<=[\dm]) ?\(?(dst|\*|x|{'|'.join(ABBREVIATIONS)})\)?$", re.IGNORECASE)
_REPEAT_MARKS = ("DST", "*", "X")


@dataclass(frozen=True)
class Times:
    """The time of each row as it is written, in seconds on the file's own clock. None is what the file leaves out."""

    day_s: np.ndarray | None  # the wall time of the row's midnight
    clock_s: np.ndarray  # the time of day, where 24:00 is a whole day
    offset_s: np.ndarray | None = None  # from UTC
    marks: np.ndarray | None = None  # a zone's abbreviation, `REPEATED` or ""
    length_s: np.ndarray | None = None

    @property
    def wall_s(self) -> np.ndarray:
        return self.clock_s if self.day_s is None else self.day_s + self.clock_s

    def until(self, ends: "Times") -> "Times":
        """These times with each row's length, from the times at which the rows end."""
        if self.offset_s is not None and ends.offset_s is not None:
            return replace(self, length_s=(ends.wall_s - ends.offset_s) - (self.wall_s - self.offset_s))
        if ends.day_s is None:
            # 23:45 to 00:00 passes midnight. A length of over 23 hours is taken for a negative one.
            length_s = (ends.clock_s - self.clock_s) % DAY_S
            length_s = np.where(length_s > DAY_S - HOUR_S, length_s - DAY_S, length_s)
        else:
            length_s = ends.wall_s - self.wall_s
        # A row that ends as the clocks go back, such as 02:45 to 02:00, seems an hour too short.
        return replace(self, length_s=np.where(length_s <= 0, length_s + HOUR_S, length_s))


class _Fields(NamedTuple):
    """What a time cell says, as in `Times` but with `_NO_DAY_S` and `_NO_OFFSET`. For a column, each is an array."""

    day_s: Any
    clock_s: Any
    offset_s: Any
    mark: Any


def texts(sheet: Sheet, column: int) -> list[str]:
    cells: list = sheet.columns[column]
    return cells if sheet.delimiter else list(map(str, cells))  # only a workbook has cells that are not text


def read_times(sheet: Sheet, column: int, day_first: bool | None, dates: int | None = None) -> Times:
    """Read a column of times, or of intervals such as 08:00 - 09:00.

    Parameters
    ----------
    day_first : whether 01/02/2026 is 1 February. If None, a header such as "Date (DD/MM/YYYY)" or the dates must tell.
    dates : the column of the dates, if they stand apart from the times of day.
    """
    cells = texts(sheet, column)
    order = re.search("ddmm|mmdd", sheet.keys[column if dates is None else dates])
    if day_first is None and order:
        day_first = order[0] == "ddmm"
    days = None
    if dates is not None:
        # An empty date gets words, so that it is an error and not a time of day alone.
        days = [day.removesuffix(" 00:00:00") or "no date" for day in texts(sheet, dates)]

    separator = _interval_separator(cells)
    if not separator:
        return _parse_column(sheet, column, days, cells, day_first)
    parts = [cell.replace("\u2013", "-").rpartition(separator) for cell in cells]
    starts = _parse_column(sheet, column, days, [start for start, _, _ in parts], day_first)
    ends = _parse_column(sheet, column, None, [end for _, _, end in parts], day_first)
    return starts.until(ends)


def _interval_separator(cells: list[str]) -> str | None:
    """The text between the start of an interval and its end, if the cells are intervals."""
    found = _INTERVAL_SEPARATOR.search(cells[0].replace("\u2013", "-"))
    if found:
        return found[0]
    # 01:00-02:00 could be a time and its UTC offset, but a clock has at most three offsets.
    if _TIGHT_INTERVAL.search(cells[0]) and len({cell[-5:] for cell in cells}) > 3:
        return "-"
    return None


def read_integers(sheet: Sheet, column: int, low: int, high: int) -> np.ndarray:
    """A column in which every cell must be a whole number from `low` to `high`."""
    values = read_numbers(sheet, column)
    valid = (values >= low) & (values <= high) & (values % 1 == 0)
    problems = []
    for row in np.flatnonzero(~valid)[:MAX_PROBLEMS].tolist():
        cell = quoted(sheet.columns[column][row])
        problems.append(f"{sheet.place(row, column)}: {cell} should be a whole number from {low} to {high}")
    refuse(problems)
    return values.astype(int)


def read_days(sheet: Sheet, year_column: int, month_column: int, day_column: int) -> np.ndarray:
    """The wall time of each row's midnight, from three columns of numbers."""
    year = read_integers(sheet, year_column, 1901, 8999)
    month = read_integers(sheet, month_column, 1, 12)
    day = read_integers(sheet, day_column, 1, 31)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    past_month_end = np.flatnonzero(dates.astype("datetime64[M]") != months).tolist()
    refuse([f"{sheet.place(row, day_column)}: that month has no such day; correct the date" for row in past_month_end])
    return dates.astype(int) * DAY_S


def _parse_column(sheet: Sheet, column: int, days: list[str] | None, cells: list[str], day_first: bool | None) -> Times:
    """Parse `cells`, with their `days` if those stand apart. Of the three ways, the quickest is tried first."""
    if days is None:
        wall_s = _parse_plain_iso(cells)
        if wall_s is not None:
            return Times(wall_s - wall_s % DAY_S, wall_s % DAY_S)
    fields = _parse_in_halves(days, cells, day_first)
    if fields is None:
        if days is not None:
            cells = [f"{trim(day)} {trim(cell)}" for day, cell in zip(days, cells, strict=True)]
        try:
            fields = _parse_cells(cells, day_first)
        except ValueError:
            refuse(_cell_errors(sheet, column, cells, day_first))
            raise

    def on_all_rows(has: np.ndarray, what: str, remedy: str) -> bool:
        """True if all rows have something, False if none has, and otherwise an error."""
        differs = has != has[0]
        if differs.any():
            row = int(differs.argmax())
            raise InputError(
                f"{sheet.place(row, column)}: {quoted(cells[row])} shows that only some rows have {what}; {remedy}"
            )
        return bool(has[0])

    has_offsets = on_all_rows(fields.offset_s != _NO_OFFSET, "a UTC offset", "give one on every row or on none")
    has_dates = on_all_rows(fields.day_s != _NO_DAY_S, "a date", "give one on every row")
    return Times(
        day_s=fields.day_s if has_dates else None,
        clock_s=fields.clock_s,
        offset_s=fields.offset_s if has_offsets else None,
        marks=fields.mark if (fields.mark != "").any() else None,
    )


def _parse_plain_iso(cells: list[str]) -> np.ndarray | None:
    """The wall times, by numpy. It accepts more than it should, so every cell must have the same plain ISO form."""
    if not _PLAIN_ISO.fullmatch(cells[0]):
        return None
    forms = "".join(cells).encode().translate(_DIGITS_TO_ZERO)
    first_form = forms[: len(cells[0])]
    if forms != first_form * len(cells):
        return None
    try:
        wall_s = np.array(cells, "datetime64[s]").astype(int)
    except ValueError:
        return None
    in_range = wall_s.min() > _NO_DAY_S + 366 * DAY_S and wall_s.max() < _LAST_DAY_S
    return wall_s if in_range else None


def _parse_in_halves(days: list[str] | None, cells: list[str], day_first: bool | None) -> _Fields | None:
    """Parse the dates and the times of day separately. None unless every row has a date and then a time of day."""
    if days is None:
        first = _DATE_THEN_TIME.match(cells[0])
        if not first:
            return None
        if first.start("separator") == 10 and len(set(map(len, cells))) == 1:  # slicing is quicker
            days = [cell[:10] for cell in cells]
            cells = [cell[10:] for cell in cells]
        else:
            separator = first["separator"]
            parts = [cell.partition(separator) for cell in cells]
            days = [day for day, _, _ in parts]
            cells = [time for _, _, time in parts]
    try:
        of_days = _parse_cells(days, day_first)
        of_times = _parse_cells(cells, None)
    except ValueError:
        return None
    only_dates = not of_days.clock_s.any() and (of_days.day_s != _NO_DAY_S).all()
    only_times = (of_times.day_s == _NO_DAY_S).all()
    return of_times._replace(day_s=of_days.day_s) if only_dates and only_times else None


def _parse_cells(cells: list[str], day_first: bool | None) -> _Fields:
    """The fields of all the cells, as arrays. Each distinct cell is parsed once."""
    distinct = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    if day_first is None:
        day_first = day_comes_first(map(trim, distinct))
    parsed = [_parse_cell(cell, day_first) for cell in distinct]
    which = np.fromiter(map(distinct.__getitem__, cells), int, len(cells))
    return _Fields(*(np.array(field)[which] for field in zip(*parsed, strict=True)))


def _parse_cell(cell: str, day_first: bool | None) -> _Fields:
    text = trim(cell).removeprefix("'")
    mark = ""
    found = _TRAILING_MARK.search(text)
    if found:
        text = text[: found.start()]
        mark = REPEATED if found[1].upper() in _REPEAT_MARKS else found[1].upper()

    moment = parse_time(PVGIS_TIME.sub(r"\1 \2:\3", text), day_first)
    day_s = (moment.toordinal() - _EPOCH) * DAY_S
    if not _NO_DAY_S <= day_s < _LAST_DAY_S:
        raise ValueError(f"{quoted(cell)} is not between the years 1900 and 9000; correct the date")
    clock_s = moment.hour * HOUR_S + moment.minute * 60 + moment.second
    # 24:00 was parsed as the next midnight. It stays with its own day, since it hints that times end their periods.
    if clock_s == 0 and (day_s == _NO_DAY_S + DAY_S or _HOUR_24.search(text)):
        day_s -= DAY_S
        clock_s = DAY_S
    offset = moment.utcoffset()
    offset_s = _NO_OFFSET if offset is None else round(offset.total_seconds())
    return _Fields(day_s, clock_s, offset_s, mark)


def _cell_errors(sheet: Sheet, column: int, cells: list[str], day_first: bool | None) -> list[str]:
    if day_first is None:
        day_first = day_comes_first(map(trim, cells))
    problems = []
    for row, cell in enumerate(cells):
        try:
            _parse_cell(cell, day_first)
        except AmbiguousDateError as error:
            return [f"{sheet.place(row, column)}: {error}, or set the series key dates to day_first or month_first"]
        except ValueError as error:
            problems.append(f"{sheet.place(row, column)}: {error}")
    return problems if len(problems) < len(cells) else problems[:1]  # a whole column in one form is one problem
