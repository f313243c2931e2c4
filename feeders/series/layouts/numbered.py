"""Tables that number their periods: Year, Month, Day and Period as in RTS-GMLC, or a date and an hour of 1 to 24."""

import re
from dataclasses import replace

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import quoted
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import trim
from tdflex.feeders.series.layouts.base import Layout, Stamps
from tdflex.feeders.series.layouts.stamped import names_an_end, table, time_columns
from tdflex.feeders.series.times import Times, read_days, read_times, read_whole, texts
from tdflex.feeders.series.zones import DAY_S

_HOUR = r"(opr|delivery|trading|local)?(hour|hr|he|stunde)(ending|end|beginning|number|ofday)?([a-z][ps]t|utc)?"
_PERIOD = r"(settlement|trading)?period"
_PERIODS_A_DAY = (24, 48, 96, 144, 288, 1440)


def calendar(sheet: Sheet, _day_first: bool | None = None) -> Layout | None:
    year, month, day = (sheet.find(name) for name in ("year|yr", "month|mo", "day|dy"))
    if year is None or month is None or day is None:
        return None
    day_s = read_days(sheet, year, month, day)
    if layout := _within_the_day(sheet, day_s, (year, month, day)):
        return layout
    if clocks := [i for i, kind in time_columns(sheet).items() if kind == "clock"]:
        return table(sheet, replace(read_times(sheet, clocks[0], None), day_s=day_s), (*clocks, year, month, day))
    return table(sheet, Times(day_s, np.zeros_like(day_s)), (year, month, day))


def hours(sheet: Sheet, day_first: bool | None) -> Layout | None:
    dates = [i for i, kind in time_columns(sheet).items() if kind == "date"]
    if not dates:
        return None
    return _within_the_day(sheet, read_times(sheet, dates[0], day_first).wall_s, tuple(dates))


def _within_the_day(sheet: Sheet, day_s: np.ndarray, dates: tuple[int, ...]) -> Layout | None:
    if (column := sheet.find(_HOUR)) is not None and ":" not in str(sheet.columns[column][0]):
        return _by_hour(sheet, day_s, column, dates)
    if (column := sheet.find(_PERIOD)) is None:
        return None
    period = read_whole(sheet, column, 1, 1500)
    a_day = next(count for count in _PERIODS_A_DAY if period.max() <= count * 25 / 24)  # the longest day has 25 hours
    length_s = np.full_like(period, DAY_S // a_day)
    layout = table(sheet, Times(day_s, (period - 1) * length_s, length_s=length_s), (column, *dates), "start")
    return replace(layout, name="numbered periods", counted=True)


def _by_hour(sheet: Sheet, day_s: np.ndarray, column: int, dates: tuple[int, ...]) -> Layout:
    cells = texts(sheet, column)
    parts = {
        cell: re.fullmatch(r"(?i)(?:he ?)?([01]?\d|2[0-5])(?:[.,]0+)? ?(\*|x|dst)?", trim(cell)) for cell in set(cells)
    }
    found = {cell: (int(match[1]), bool(match[2])) for cell, match in parts.items() if match}
    if len(found) < len(parts):
        row = next(i for i, cell in enumerate(cells) if cell not in found)
        raise InputError(f"{sheet.place(row, column)}: {quoted(cells[row])} is not an hour; write one from 0 to 25")
    hour, marked = np.array([found[cell] for cell in cells]).T
    # Some operators call the repeated hour 25, and list it in its place.
    in_place = np.flatnonzero((hour[1:] == 25) & (hour[:-1] <= 3) & (np.diff(day_s) == 0)) + 1
    hour[in_place], marked[in_place] = hour[in_place - 1], True
    stamps: Stamps = "unknown"
    if names_an_end(sheet, column) or re.fullmatch("he[a-z]{3}", sheet.keys[column]):
        stamps = "end"
    elif hour.min() == 0 or "beginning" in sheet.keys[column]:
        stamps = "start"
    elif hour.max() >= 24 or len(in_place):
        stamps = "end"
    clock_s, columns = hour * 3600, (column, *dates)
    if (part := sheet.find("minute|min")) is not None:
        clock_s, columns = clock_s + 60 * read_whole(sheet, part, 0, 59), (*columns, part)
        if stamps == "end" and (clock_s % 3600).any():  # minutes within an hour of 1 to 24 are past its start
            clock_s, stamps = clock_s - 3600, "start" if (clock_s % 3600 == 0).any() else "unknown"
    elif stamps == "end" and (part := sheet.find("(opr|delivery)?interval")) is not None:
        interval = read_whole(sheet, part, 0, 60)
        if interval.min() == 1:
            clock_s, columns = clock_s - 3600 + interval * 3600 // interval.max(), (*columns, part)
    times = Times(day_s, clock_s, marks=np.where(marked, "*", "") if marked.any() else None)
    return replace(table(sheet, times, columns, stamps), name="numbered hours", counted=True)
