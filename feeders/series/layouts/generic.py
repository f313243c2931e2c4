"""What any table may say of its times: their zone, which rows are in a repeated hour, and whether they end periods."""

import re
from dataclasses import replace
from datetime import timezone

import numpy as np

from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import trim
from tdflex.feeders.series.layouts.base import Layout, Stamps
from tdflex.feeders.series.times import PVGIS_TIME, REPEATED, Times, texts
from tdflex.feeders.series.zones import ABBREVIATIONS, DAY_S, HOUR_S, ZONE_NAME, Clock, fixed, named_clock

IN_A_COMMENT = "a comment in the file"  # the origin of a clock that the title states

# These three match a whole entry of `Sheet.keys`.
_END_KEY = re.compile(
    r""".*(ending|endof|end$|end(utc|gmt|local|time|date)|ende$|bis$).*    # Hour Ending, Interval End, Datum bis
      | end.* | he | to | until | validto
    """,
    re.VERBOSE,
)
_ZONE_KEY = re.compile("(time)?zone(start)?|tz|zeitzone(von)?")
_DST_FLAG_KEY = re.compile("dst(flag)?|repeatedhour(flag)?")

# "Time zone: CET" or "times are given in UTC", but not "local time in Europe/Berlin", which is about another column.
_ZONE_STATEMENT = re.compile(
    r"(?<!local )\b(?:clock|time ?zone|tz|zeitzone|times?|time ?stamps?)"
    rf"[ :=,;(\"]+(?:(?:are|is|given|in) )*(?P<zone>{ZONE_NAME})",
    re.IGNORECASE,
)


def generic_layout(sheet: Sheet, times: Times, columns: tuple[int, ...], stamps: Stamps | None = None) -> Layout:
    """The layout of a table whose `times` were read from `columns`, the main one first.

    The sheet is searched for its clock and, unless they are given, its `stamps`.
    """
    times, mark_columns = _with_marks(sheet, times)
    clock = _find_clock(sheet, times, columns[0])
    notes: tuple[str, ...] = ()
    if not clock and times.offset_s is None:
        mention = re.search(rf"\b{ZONE_NAME}", sheet.title)
        if mention:
            notes = (
                f"its title mentions {mention[0]}, which was not taken for its clock; "
                "the series key timezone sets that",
            )
    stamps = stamps or _find_stamps(sheet, times, columns[0])
    return Layout("table", sheet, times, (*columns, *mark_columns), clock, stamps, notes=notes)


def names_an_end(sheet: Sheet, column: int) -> bool:
    """Whether the header says that the column's times are the ends of periods."""
    return bool(_END_KEY.fullmatch(sheet.keys[column]) or re.search(r"(?i)\bend\b", sheet.headers[column]))


def names_utc(sheet: Sheet, column: int) -> bool:
    return "utc" in sheet.keys[column] or "gmt" in sheet.keys[column]


def _with_marks(sheet: Sheet, times: Times) -> tuple[Times, list[int]]:
    """The times with marks from a column of zones (EDT, EST) or of flags for the repeated hour, and such columns."""
    columns: list[int] = []
    for column, key in enumerate(sheet.keys):
        if _ZONE_KEY.fullmatch(key):
            zones = np.char.upper(np.char.strip(np.array(texts(sheet, column), "U8")))
            if np.isin(zones, [*ABBREVIATIONS, "UTC", "GMT"]).all():  # and not, say, price zones
                return replace(times, marks=zones), [*columns, column]
        elif _DST_FLAG_KEY.fullmatch(key):
            columns.append(column)
            flagged = np.array([text.strip().lower() in ("y", "yes", "true", "1") for text in texts(sheet, column)])
            if flagged.any() and times.day_s is not None and _flags_only_repeats(times.wall_s, flagged):
                times = replace(times, marks=np.where(flagged, REPEATED, ""))
    return times, columns


def _flags_only_repeats(wall_s: np.ndarray, flagged: np.ndarray) -> bool:
    """Whether each flagged time also has a row with no flag. Some files flag the whole summer instead."""
    return bool(np.isin(wall_s[flagged], wall_s[~flagged]).all())


def _find_clock(sheet: Sheet, times: Times, column: int) -> Clock | None:
    """The zone that the header names, or else the rows, or else the title, or else the form of the times."""
    label = re.sub("(?<=[a-z])(?=UTC|GMT)", " ", sheet.label(column))  # TimeUTC becomes Time UTC
    clock = named_clock(label, "the file's header")
    if clock:
        return clock
    if names_utc(sheet, column):
        return Clock(fixed(0), "the file's header")

    zone_names = set() if times.marks is None else set(times.marks.tolist()) - {"", REPEATED}
    if zone_names:
        clock = named_clock("/".join(sorted(zone_names)[:2]), "the file's rows")
        if clock and isinstance(clock.alternative, timezone):  # CET on every row is likelier to be standard time
            return Clock(clock.alternative, clock.origin, alternative=clock.zone)
        return clock

    statement = _ZONE_STATEMENT.search(sheet.title)
    if statement:
        return named_clock(statement["zone"], IN_A_COMMENT)
    if PVGIS_TIME.fullmatch(trim(str(sheet.columns[column][0]))):
        return Clock(fixed(0), "PVGIS's form of times")
    return None


def _find_stamps(sheet: Sheet, times: Times, column: int) -> Stamps:
    """Times start their periods, unless the header says otherwise or the days run from 01:00 or earlier to 24:00."""
    if times.length_s is not None:
        return "start"
    if names_an_end(sheet, column):
        return "end"
    has_hour_24 = times.clock_s.max() >= DAY_S
    starts_at_midnight = times.clock_s[np.argmin(times.wall_s)] == 0  # a 24:00 then only closes the day
    if not has_hour_24 or starts_at_midnight:
        return "start"
    return "end" if 0 < times.clock_s.min() <= HOUR_S else "unknown"
