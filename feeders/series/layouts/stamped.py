"""Any table whose rows carry a written time: in one column, as a date and a time apart, or as a start and an end."""

import itertools
import re
from dataclasses import replace
from typing import Literal

import numpy as np

from tdflex.feeders.files.headers import TIME_NAME, looks_like_time
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import REMARKS, trim
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.layouts.generic import generic_layout, names_an_end, names_utc
from tdflex.feeders.series.times import read_times

TimeKind = Literal["date", "time of day", "both"]

# These three are for cells.
_STARTS_WITH_TIME_OF_DAY = re.compile(r"\d\d?(:\d\d| ?[ap]\.?m)", re.IGNORECASE)  # 8:00 or 8 am
_HAS_TIME_OF_DAY = re.compile(r":\d\d|\d ?[ap]\.?m\b|\d{8}[ t]\d{4}", re.IGNORECASE)  # those, or 20260715T0800
_MIDNIGHT = re.compile(r"[ t](0?0:00(:00)?|12:00(:00)? ?am)$", re.IGNORECASE)  # 00:00 or 12:00:00 AM after a date
# These two are for `Sheet.keys`.
_TIME_OF_DAY_KEY = re.compile("time|zeit|hour|start|end|utc|snapshot|^(he|from|to|von|bis|anfang)$")
_PUBLICATION_KEY = re.compile("publi|creat|updat|modif|issu|revis")  # when the row was written, not when it applies


def find_time_columns(sheet: Sheet) -> dict[int, TimeKind]:
    """What each column of times holds, likeliest first: starts before ends, then UTC, then those named as times."""
    kinds: dict[int, TimeKind] = {}
    for column in range(len(sheet.columns)):
        kind = _time_kind(sheet, column)
        if kind:
            kinds[column] = kind
    if len(kinds) > 1:
        kinds = {column: kind for column, kind in kinds.items() if not _PUBLICATION_KEY.search(sheet.keys[column])}

    def rank(column: int) -> tuple[bool, ...]:
        return names_an_end(sheet, column), not names_utc(sheet, column), not TIME_NAME.fullmatch(sheet.keys[column])

    return {column: kinds[column] for column in sorted(kinds, key=rank)}


def _time_kind(sheet: Sheet, column: int) -> TimeKind | None:
    key = sheet.keys[column]
    cells = sheet.columns[column]
    first = trim(str(cells[0])).removeprefix("'")
    if key in REMARKS or not looks_like_time(first):
        return None
    if first.isdigit() and key and not TIME_NAME.fullmatch(key):  # under another header, 20260715 is a number
        return None
    if _STARTS_WITH_TIME_OF_DAY.match(first):
        return "time of day"
    # A spreadsheet writes a date as midnight, and may write midnight as a date, so only other times count.
    for cell, _ in itertools.groupby(cells):
        if _HAS_TIME_OF_DAY.search(_MIDNIGHT.sub("", str(cell))):
            return "both"
    return "date"


def columns_holding(kinds: dict[int, TimeKind], kind: TimeKind) -> list[int]:
    return [column for column in kinds if kinds[column] == kind]


def dates_and_times(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """Rows with a date and a time of day, in one cell or in two, and perhaps with their end in another column."""
    kinds = find_time_columns(sheet)
    date_column = next(iter(columns_holding(kinds, "date")), None)

    def gives_row_times(column: int) -> bool:
        if kinds[column] == "time of day" and date_column is not None:  # it might be a sunrise or a duration
            return column == date_column + 1 or _TIME_OF_DAY_KEY.search(sheet.keys[column]) is not None
        return kinds[column] == "both"

    candidates = [column for column in kinds if gives_row_times(column)]
    if not candidates:
        return None
    main, *others = candidates
    times = read_times(sheet, main, day_first, dates=date_column if kinds[main] == "time of day" else None)

    in_utc = names_utc(sheet, main)
    ends = [column for column in others if names_an_end(sheet, column) and names_utc(sheet, column) == in_utc]
    if ends and not names_an_end(sheet, main):
        times = times.until(read_times(sheet, ends[0], day_first))
    has_local_times = not all(names_utc(sheet, column) for column in others)
    if in_utc and has_local_times and times.offset_s is None:
        # A key timezone would be meant for the local times. With offsets of zero, it cannot move these.
        times = replace(times, offset_s=np.zeros_like(times.clock_s))
    return generic_layout(sheet, times, (main, *kinds))


def dates_or_times(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """Rows with a date alone or a time of day alone. Failing those, a column named as times is read, for its errors."""
    kinds = find_time_columns(sheet)
    named_as_times = [column for column, key in enumerate(sheet.keys) if TIME_NAME.fullmatch(key)]
    candidates = [*columns_holding(kinds, "date"), *kinds, *named_as_times]
    if not candidates:
        return None
    main = candidates[0]
    # A column that is named as dates, and cannot be read as such, must give an error and not be ignored.
    date_column = sheet.find("date|datum|day")
    if kinds.get(main) != "time of day" or date_column == main:
        date_column = None
    return generic_layout(sheet, read_times(sheet, main, day_first, date_column), (main, *kinds))
