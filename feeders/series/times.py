"""A sheet's time cells as arrays. A year has few distinct days and times of day, so each is parsed once."""

import re
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.dates import ANY_DAY, AmbiguousDateError, day_comes_first, parse_time
from tdflex.feeders.files.error_text import MAX_PROBLEMS, quoted, refuse
from tdflex.feeders.files.number_columns import read_numbers
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import trim
from tdflex.feeders.series.zones import ABBREVIATIONS, DAY_S

_EPOCH = date(1970, 1, 1).toordinal()
_NO_DAY_S = (ANY_DAY.toordinal() - _EPOCH) * DAY_S
_LAST_DAY_S = (date(9000, 1, 1).toordinal() - _EPOCH) * DAY_S  # leaves room to add days and offsets
_NO_OFFSET = 10**6
_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_INTERVAL = re.compile(r" (?:-|to|bis) (?=\d+[-/.:]\d)|(?<=:\d\d)/(?=\d{4}-)|(?<=Z)/")
_MARK = re.compile(rf"(?i)(?<=[\dm]) ?\(?(dst|\*|x|{'|'.join(ABBREVIATIONS)})\)?$")
_REPEAT_MARKS = ("DST", "*", "X")


@dataclass(frozen=True)
class Times:
    """Each row's midnight (None without dates) and time of day, in seconds on the file's own clock.

    `marks` holds each row's zone abbreviation, or "*" where the row is marked as the repeated hour.
    """

    day_s: np.ndarray | None
    clock_s: np.ndarray
    offset_s: np.ndarray | None = None
    marks: np.ndarray | None = None
    length_s: np.ndarray | None = None

    @property
    def wall_s(self) -> np.ndarray:
        return self.clock_s if self.day_s is None else self.day_s + self.clock_s

    def until(self, ends: "Times") -> "Times":
        """With each row's length, from the times at which the rows end."""
        if self.offset_s is not None and ends.offset_s is not None:
            return replace(self, length_s=ends.wall_s - ends.offset_s - self.wall_s + self.offset_s)
        length_s = (ends.clock_s - self.clock_s) % DAY_S if ends.day_s is None else ends.wall_s - self.wall_s
        # A row that ends as the clocks go back seems an hour too short.
        length_s = np.where(length_s > DAY_S - 3600, length_s - DAY_S * (ends.day_s is None), length_s)
        return replace(self, length_s=np.where(length_s <= 0, length_s + 3600, length_s))


def texts(sheet: Sheet, column: int) -> list[str]:
    cells: list = sheet.columns[column]
    return cells if sheet.delimiter else list(map(str, cells))  # only a workbook has cells that are not text


def read_times(sheet: Sheet, column: int, day_first: bool | None, dates: int | None = None) -> Times:
    """From a column of times or of intervals, with the days in the column `dates` if they stand apart."""
    cells = texts(sheet, column)
    if day_first is None and (order := re.search("ddmm|mmdd", sheet.keys[column if dates is None else dates])):
        day_first = order[0] == "ddmm"
    days = None if dates is None else [day.removesuffix(" 00:00:00") or "no date" for day in texts(sheet, dates)]
    if between := _between(cells):
        pairs = [cell.replace("\u2013", "-").rpartition(between) for cell in cells]
        starts = _parse(sheet, column, days, [pair[0] for pair in pairs], day_first)
        return starts.until(_parse(sheet, column, None, [pair[2] for pair in pairs], day_first))
    return _parse(sheet, column, days, cells, day_first)


def _between(cells: list[str]) -> str | None:
    """What parts the start of an interval from its end, if the cells are intervals."""
    if found := _INTERVAL.search(cells[0].replace("\u2013", "-")):
        return found[0]
    # 01:00-02:00 could be a time and its UTC offset, but a clock has few offsets.
    return "-" if re.search(r"\d:\d\d-\d\d?:\d\d$", cells[0]) and len({cell[-5:] for cell in cells}) > 3 else None


def read_whole(sheet: Sheet, column: int, low: int, high: int) -> np.ndarray:
    values = read_numbers(sheet, column)
    wrong = np.flatnonzero(~((values >= low) & (values <= high) & (values % 1 == 0)))
    refuse(
        [
            f"{sheet.place(row, column)}: {quoted(sheet.columns[column][row])} should be a whole number from "
            f"{low} to {high}"
            for row in map(int, wrong[:MAX_PROBLEMS])
        ]
    )
    return values.astype(int)


def read_days(sheet: Sheet, years: int, months: int, days: int) -> np.ndarray:
    """Each row's midnight in seconds, from three columns."""
    month = (read_whole(sheet, years, 1901, 8999) - 1970) * 12 + read_whole(sheet, months, 1, 12) - 1
    day = month.astype("M8[M]").astype("M8[D]") + (read_whole(sheet, days, 1, 31) - 1)
    wrong = np.flatnonzero(day.astype("M8[M]").astype(int) != month)
    refuse([f"{sheet.place(row, days)}: that month has no such day; correct the date" for row in map(int, wrong)])
    return day.astype(int) * DAY_S


def _parse(sheet: Sheet, column: int, days: list[str] | None, cells: list[str], day_first: bool | None) -> Times:
    if days is None and (wall_s := _plain_iso(cells)) is not None:
        return Times(wall_s - wall_s % DAY_S, wall_s % DAY_S)
    fields = _in_parts(days, cells, day_first)
    if fields is None:
        cells = cells if days is None else [f"{trim(day)} {trim(cell)}" for day, cell in zip(days, cells, strict=True)]
        fields = _one_by_one(sheet, column, cells, day_first)
    day_s, clock_s, offset_s, marks = fields
    for has, what, remedy in (
        (offset_s != _NO_OFFSET, "a UTC offset", "give one on every row or on none"),
        (day_s != _NO_DAY_S, "a date", "give one on every row"),
    ):
        if (has != has[0]).any():
            row = int(np.argmax(has != has[0]))
            raise InputError(
                f"{sheet.place(row, column)}: {quoted(cells[row])} shows that only some rows have {what}; {remedy}"
            )
    return Times(
        None if day_s[0] == _NO_DAY_S else day_s,
        clock_s,
        None if offset_s[0] == _NO_OFFSET else offset_s,
        marks if (marks != "").any() else None,
    )


def _plain_iso(cells: list[str]) -> np.ndarray | None:
    """numpy is quickest, but reads more than it should, so it gets only a column that is all in one usual form."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?", cells[0]):
        return None
    form = "".join(cells).encode().translate(_AS_ZEROS)
    if form != form[: len(cells[0])] * len(cells):
        return None
    try:
        wall_s = np.array(cells, "M8[s]").astype(int)
    except ValueError:
        return None
    return wall_s if wall_s.min() > _NO_DAY_S + 366 * DAY_S and wall_s.max() < _LAST_DAY_S else None


def _fields(cell: str, day_first: bool | None) -> tuple[int, int, int, str]:
    """Midnight, the time of day (a whole day for 24:00), the UTC offset and the mark."""
    text, mark = trim(cell).removeprefix("'"), ""
    if found := _MARK.search(text):
        text, mark = text[: found.start()], "*" if found[1].upper() in _REPEAT_MARKS else found[1].upper()
    moment = parse_time(re.sub(r"^(\d{8}):(\d\d)(\d\d)$", r"\1 \2:\3", text), day_first)
    day_s = (moment.toordinal() - _EPOCH) * DAY_S
    if not _NO_DAY_S <= day_s < _LAST_DAY_S:
        raise ValueError(f"{quoted(cell)} is not between the years 1900 and 9000; correct the date")
    clock_s = moment.hour * 3600 + moment.minute * 60 + moment.second
    if not clock_s and (day_s == _NO_DAY_S + DAY_S or re.search(r"(?<![:\d])24:00", text)):
        day_s, clock_s = day_s - DAY_S, DAY_S
    offset = moment.utcoffset()
    return day_s, clock_s, _NO_OFFSET if offset is None else round(offset.total_seconds()), mark


def _table(cells: list[str], day_first: bool | None) -> tuple[list[np.ndarray], np.ndarray]:
    """The fields of each distinct cell, and which of those each cell is."""
    index = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    if day_first is None:
        day_first = day_comes_first(map(trim, index))
    fields = zip(*(_fields(cell, day_first) for cell in index), strict=True)
    return [np.array(field) for field in fields], np.fromiter(map(index.__getitem__, cells), int, len(cells))


def _in_parts(days: list[str] | None, cells: list[str], day_first: bool | None) -> list[np.ndarray] | None:
    """None unless every cell is a day and then a time of day."""
    if days is None:
        if not (first := re.match(r"[-/.\d]{6,10}([ T])\d\d?:", cells[0])):
            return None
        between, at = first[1], first.start(1)
        if at == 10 and len(set(map(len, cells))) == 1:
            days, cells = [cell[:at] for cell in cells], [cell[at:] for cell in cells]
        else:
            parts = [cell.partition(between) for cell in cells]
            days, cells = [part[0] for part in parts], [part[2] for part in parts]
    try:
        (day_s, day_clock_s, _, _), which_day = _table(days, day_first)
        (no_day_s, *rest), which_clock = _table(cells, None)
    except ValueError:
        return None
    if day_clock_s.any() or (day_s == _NO_DAY_S).any() or (no_day_s != _NO_DAY_S).any():
        return None
    return [day_s[which_day], *(field[which_clock] for field in rest)]


def _one_by_one(sheet: Sheet, column: int, cells: list[str], day_first: bool | None) -> list[np.ndarray]:
    try:
        fields, which = _table(cells, day_first)
    except ValueError:
        refuse(_faults(sheet, column, cells, day_comes_first(map(trim, cells)) if day_first is None else day_first))
        raise
    return [field[which] for field in fields]


def _faults(sheet: Sheet, column: int, cells: list[str], day_first: bool | None) -> list[str]:
    problems = []
    for row, cell in enumerate(cells):
        try:
            _fields(cell, day_first)
        except AmbiguousDateError as error:
            return [f"{sheet.place(row, column)}: {error}, or set the series key dates to day_first or month_first"]
        except ValueError as error:
            problems.append(f"{sheet.place(row, column)}: {error}")
    return problems if len(problems) < len(cells) else problems[:1]  # a whole column in one form is one problem
