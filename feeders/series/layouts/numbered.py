"""Tables that number their periods: Year, Month, Day and Period as in RTS-GMLC, or a date and an hour of 1 to 24."""

import re
from dataclasses import replace

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import quoted
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import trim
from tdflex.feeders.series.layouts.base import Layout, Stamps
from tdflex.feeders.series.layouts.generic import generic_layout, names_an_end
from tdflex.feeders.series.layouts.stamped import columns_holding, find_time_columns
from tdflex.feeders.series.times import REPEATED, Times, read_days, read_integers, read_times, texts
from tdflex.feeders.series.zones import DAY_S, HOUR_S

# The entry in `Sheet.keys` of a header such as "Hour", "OPR_HR" or "Hour Ending (EPT)".
_HOUR_KEY = r"(opr|delivery|trading|local)?(hour|hr|he|stunde)(ending|end|beginning|number|ofday)?([a-z][ps]t|utc)?"
_PERIOD_KEY = r"(settlement|trading)?period"
# 0 to 25, as in "7", "7.0" or "HE 07". The repeated hour may be marked, as in "02X" or "2*".
_HOUR_CELL = re.compile(r"(?:he ?)?(?P<hour>[01]?\d|2[0-5])(?:[.,]0+)? ?(?P<repeated>\*|x|dst)?", re.IGNORECASE)
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)
_LONGEST_DAY_H = 25


def year_month_day(sheet: Sheet, _day_first: bool | None = None) -> Layout | None:
    """Rows with a year, a month and a day in three columns, and perhaps an hour, a period or a time of day."""
    year = sheet.find("year|yr")
    month = sheet.find("month|mo")
    day = sheet.find("day|dy")
    if year is None or month is None or day is None:
        return None
    day_s = read_days(sheet, year, month, day)
    layout = _numbered_within_days(sheet, day_s, (year, month, day))
    if layout:
        return layout
    time_columns = columns_holding(find_time_columns(sheet), "time of day")
    if time_columns:
        times = replace(read_times(sheet, time_columns[0], None), day_s=day_s)
        return generic_layout(sheet, times, (*time_columns, year, month, day))
    return generic_layout(sheet, Times(day_s, np.zeros_like(day_s)), (year, month, day))


def date_and_number(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """Rows with a date, and the number of an hour or a period."""
    date_columns = columns_holding(find_time_columns(sheet), "date")
    if not date_columns:
        return None
    day_s = read_times(sheet, date_columns[0], day_first).wall_s
    return _numbered_within_days(sheet, day_s, tuple(date_columns))


def _numbered_within_days(sheet: Sheet, day_s: np.ndarray, date_columns: tuple[int, ...]) -> Layout | None:
    hour_column = sheet.find(_HOUR_KEY)
    if hour_column is not None and ":" not in str(sheet.columns[hour_column][0]):
        return _by_hour(sheet, day_s, hour_column, date_columns)
    period_column = sheet.find(_PERIOD_KEY)
    if period_column is not None:
        return _by_period(sheet, day_s, period_column, date_columns)
    return None


def _by_period(sheet: Sheet, day_s: np.ndarray, column: int, date_columns: tuple[int, ...]) -> Layout:
    """Periods count from 1 at midnight. They are the longest for which the highest number fits within a day."""
    period = read_integers(sheet, column, 1, _LONGEST_DAY_H * 60)
    periods_a_day = next(count for count in _PERIODS_A_DAY if period.max() <= count * _LONGEST_DAY_H / 24)
    length_s = np.full_like(period, DAY_S // periods_a_day)
    times = Times(day_s, (period - 1) * length_s, length_s=length_s)
    layout = generic_layout(sheet, times, (column, *date_columns), "start")
    return replace(layout, name="numbered periods", counted=True)


def _by_hour(sheet: Sheet, day_s: np.ndarray, column: int, date_columns: tuple[int, ...]) -> Layout:
    """Hours run from 0 or from 1. Another column may give the minute, or number the intervals within each hour."""
    hour, repeated = _read_hours(sheet, column)
    # Some operators call the repeated hour 25, and list it in its place: 1, 2, 25, 3.
    early_25 = np.flatnonzero((hour[1:] == 25) & (hour[:-1] <= 3) & (np.diff(day_s) == 0)) + 1
    hour[early_25] = hour[early_25 - 1]
    repeated[early_25] = True
    stamps = _hour_stamps(sheet, column, hour, has_hour_25=len(early_25) > 0)

    clock_s = hour * HOUR_S
    columns = [column, *date_columns]
    minute_column = sheet.find("minute|min")
    interval_column = sheet.find("(opr|delivery)?interval")
    if minute_column is not None:
        columns.append(minute_column)
        minute = read_integers(sheet, minute_column, 0, 59)
        clock_s = clock_s + 60 * minute
        if stamps == "end" and minute.any():  # hour 1 with minute 15 is 00:15
            clock_s = clock_s - HOUR_S
            stamps = "start" if (minute == 0).any() else "unknown"
    elif interval_column is not None and stamps == "end":
        interval = read_integers(sheet, interval_column, 0, 60)
        if interval.min() == 1:  # hour 1 with interval 1 of 4 ends at 00:15
            columns.append(interval_column)
            clock_s = clock_s - HOUR_S + interval * HOUR_S // interval.max()

    marks = np.where(repeated, REPEATED, "") if repeated.any() else None
    layout = generic_layout(sheet, Times(day_s, clock_s, marks=marks), tuple(columns), stamps)
    return replace(layout, name="numbered hours", counted=True)


def _read_hours(sheet: Sheet, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The hour of each row, and whether it is marked as the repeated one."""
    cells = texts(sheet, column)
    hour_of = {}
    marked = set()
    for cell in dict.fromkeys(cells):
        match = _HOUR_CELL.fullmatch(trim(cell))
        if not match:
            place = sheet.place(cells.index(cell), column)
            raise InputError(f"{place}: {quoted(cell)} is not an hour; write one from 0 to 25")
        hour_of[cell] = int(match["hour"])
        if match["repeated"]:
            marked.add(cell)
    return np.array([hour_of[cell] for cell in cells]), np.array([cell in marked for cell in cells])


def _hour_stamps(sheet: Sheet, column: int, hour: np.ndarray, has_hour_25: bool) -> Stamps:
    """Whether the number of an hour is its start or its end, by the header or by the range of the numbers."""
    key = sheet.keys[column]
    if names_an_end(sheet, column) or re.fullmatch("he[a-z]{3}", key):  # HE with a zone, such as "HE (EST)"
        return "end"
    if hour.min() == 0 or "beginning" in key:
        return "start"
    if hour.max() >= 24 or has_hour_25:
        return "end"
    return "unknown"
