"""Any table whose rows carry a written time: in one column, as a date and a time apart, or as a start and an end."""

import itertools
import re
from dataclasses import replace
from datetime import timezone

import numpy as np

from tdflex.feeders.files.headers import TIME_NAME, looks_like_time
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import REMARKS, trim
from tdflex.feeders.series.layouts.base import Layout, Stamps
from tdflex.feeders.series.times import Times, read_times, texts
from tdflex.feeders.series.zones import ABBREVIATIONS, DAY_S, ZONE_NAME, Clock, fixed, named_clock

IN_A_COMMENT = "a comment in the file"

_END = re.compile(r".*(ending|endof|end$|end(utc|gmt|local|time|date)|ende$|bis$).*|end.*|he|to|until|validto")
_CLOCK = re.compile(r"(?i):\d\d|\d ?[ap]\.?m\b|\d{8}[ t]\d{4}")
_CLOCK_NAME = re.compile("time|zeit|hour|start|end|utc|snapshot|^(he|from|to|von|bis|anfang)$")
_MIDNIGHT = re.compile(r"(?i)[ t](0?0:00(:00)?|12:00(:00)? ?am)$")
_STATEMENT = re.compile(
    rf"(?i)(?<!local )\b(?:clock|time ?zone|tz|zeitzone|times?|time ?stamps?)"
    rf"[ :=,;(\"]+(?:(?:are|is|given|in) )*({ZONE_NAME})"
)


def names_an_end(sheet: Sheet, column: int) -> bool:
    return bool(_END.fullmatch(sheet.keys[column])) or bool(re.search(r"(?i)\bend\b", sheet.headers[column]))


def time_columns(sheet: Sheet) -> dict[int, str]:
    """The columns of times, likeliest first. Each holds a "date", a "clock" or "both"."""
    kinds = {}
    for i, cells in enumerate(sheet.columns):
        first = "" if sheet.keys[i] in REMARKS else trim(str(cells[0])).removeprefix("'")
        if not looks_like_time(first) or (first.isdigit() and sheet.keys[i] and not TIME_NAME.fullmatch(sheet.keys[i])):
            continue
        if re.match(r"(?i)\d\d?(:\d\d| ?[ap]\.?m)", first):
            kinds[i] = "clock"
        else:  # a spreadsheet writes a date as midnight, and may write midnight as a date
            distinct = (str(cell) for cell, _ in itertools.groupby(cells))
            kinds[i] = "both" if any(_CLOCK.search(_MIDNIGHT.sub("", cell)) for cell in distinct) else "date"

    def rank(i: int) -> tuple[bool, ...]:
        aside = re.search("publi|creat|updat|modif|issu|revis", sheet.keys[i]) is not None
        return aside, names_an_end(sheet, i), not _is_utc(sheet, i), not TIME_NAME.fullmatch(sheet.keys[i])

    return {i: kinds[i] for i in sorted(kinds, key=rank) if not rank(i)[0] or len(kinds) == 1}


def with_dates(sheet: Sheet, day_first: bool | None) -> Layout | None:
    kinds = time_columns(sheet)
    dates = next((i for i, kind in kinds.items() if kind == "date"), None)
    # A time of day such as a sunrise or a duration is not the row's own.
    clocks = [] if dates is None else [i for i in kinds if i == dates + 1 or _CLOCK_NAME.search(sheet.keys[i])]
    usable = [i for i, kind in kinds.items() if kind == "both" or (kind == "clock" and i in clocks)]
    if not usable:
        return None
    column = usable[0]
    dates = dates if kinds[column] == "clock" else None
    times = read_times(sheet, column, day_first, dates)
    ends = [i for i in usable[1:] if names_an_end(sheet, i) and _is_utc(sheet, i) == _is_utc(sheet, column)]
    if ends and not names_an_end(sheet, column):
        times = times.until(read_times(sheet, ends[0], day_first))
    if times.offset_s is None and len({_is_utc(sheet, i) for i in usable}) == 2 and _is_utc(sheet, column):
        # The file has local times too, and a timezone key that means those must not move these.
        times = replace(times, offset_s=np.zeros_like(times.clock_s))
    return table(sheet, times, (column, *kinds))


def any_times(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """Times of day alone, or days alone. Failing those, a column named as times, so that its fault is told."""
    kinds = time_columns(sheet)
    named = (i for i, key in enumerate(sheet.keys) if TIME_NAME.fullmatch(key))
    column = next((i for i in kinds if kinds[i] == "date"), next(iter(kinds), next(named, None)))
    if column is None:
        return None
    dates = sheet.find("date|datum|day") if kinds.get(column) == "clock" else None  # unreadable, but not to be ignored
    return table(sheet, read_times(sheet, column, day_first, None if dates == column else dates), (column, *kinds))


def table(sheet: Sheet, times: Times, columns: tuple[int, ...], stamps: Stamps | None = None) -> Layout:
    """A layout with whatever the sheet says of its clock. The times come from the first of `columns`."""
    for i in range(len(sheet.keys)):
        if re.fullmatch("(time)?zone(start)?|tz|zeitzone(von)?", sheet.keys[i]):
            marks = np.char.upper(np.char.strip(np.array(texts(sheet, i), "U8")))
            if np.isin(marks, [*ABBREVIATIONS, "UTC", "GMT"]).all():
                times, columns = replace(times, marks=marks), (*columns, i)
                break
        elif re.fullmatch("dst(flag)?|repeatedhour(flag)?", sheet.keys[i]):
            flagged = np.array([text.strip().lower() in ("y", "yes", "true", "1") for text in texts(sheet, i)])
            columns = (*columns, i)
            if flagged.any() and times.day_s is not None and _only_repeats(times.wall_s, flagged):
                times = replace(times, marks=np.where(flagged, "*", ""))
    clock = _clock(sheet, times, columns[0])
    notes: tuple[str, ...] = ()
    if not clock and times.offset_s is None and (word := re.search(rf"\b{ZONE_NAME}", sheet.title)):
        notes = (f"its title mentions {word[0]}, which was not taken for its clock; the series key timezone sets that",)
    return Layout("table", sheet, times, columns, clock, stamps or _stamps(sheet, times, columns[0]), notes=notes)


def _only_repeats(wall_s: np.ndarray, flagged: np.ndarray) -> bool:
    """Some files flag the repeated hour, and others the whole summer."""
    return bool(np.isin(wall_s[flagged], wall_s[~flagged]).all())


def _is_utc(sheet: Sheet, column: int) -> bool:
    return re.search("utc|gmt", sheet.keys[column]) is not None


def _clock(sheet: Sheet, times: Times, column: int) -> Clock | None:
    if clock := named_clock(re.sub("(?<=[a-z])(?=UTC|GMT)", " ", sheet.label(column)), "the file's header"):
        return clock
    if _is_utc(sheet, column):
        return Clock(fixed(0), "the file's header")
    if times.marks is not None and (names := set(times.marks.tolist()) - {"", "*"}):
        clock = named_clock("/".join(sorted(names)[:2]), "the file's rows")
        if clock and isinstance(clock.otherwise, timezone):  # on each row, even CET means what it says
            return Clock(clock.otherwise, clock.origin, clock.zone)
        return clock
    if statement := _STATEMENT.search(sheet.title):
        return named_clock(statement[1], IN_A_COMMENT)
    if re.fullmatch(r"\d{8}:\d{4}", trim(str(sheet.columns[column][0]))):
        return Clock(fixed(0), "PVGIS's form of times")
    return None


def _stamps(sheet: Sheet, times: Times, column: int) -> Stamps:
    if times.length_s is not None:
        return "start"
    if names_an_end(sheet, column):
        return "end"
    if times.clock_s.max() < DAY_S or times.clock_s[np.argmin(times.wall_s)] == 0:  # 24:00 may just close a day
        return "start"
    return "end" if 0 < times.clock_s.min() <= 3600 else "unknown"
