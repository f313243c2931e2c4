"""Dates and times as people write them. Whether the day or the month comes first is never guessed."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

from tdflex.feeders.files.error_text import quoted

ANY_DAY = datetime(1900, 1, 1)  # the date given to a time of day that has none

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(
    r"(?:^|[\st,_]+)(?:at )?(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ] ?(\d\d?)[-/. ] ?(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_DAY_THEN_NAME = re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>[a-z]{3,})[-/., ]*(?P<year>\d{4}|\d\d)")
_NAME_THEN_DAY = re.compile(r"(?P<month>[a-z]{3,})[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<year>\d{4}|\d\d)")


def day_comes_first(cells: Iterable[object]) -> bool | None:
    """What a column's dates such as 15/07/2026 show about their order. None if they show nothing, or both."""
    found = [match for cell in cells if isinstance(cell, str) and (match := _YEAR_LAST.match(_tidy(cell)))]
    day_first, month_first = (any(int(match[group]) > 12 for match in found) for group in (1, 3))
    return day_first if day_first != month_first else None


def parse_time(cell: object, day_first: bool | None = None) -> datetime:
    """To the nearest second, since spreadsheets keep times as fractions of a day. Raises ValueError."""
    try:
        moment = _parse(cell, day_first)
        return (moment + timedelta(microseconds=500_000)).replace(microsecond=0)
    except AmbiguousDateError:
        raise AmbiguousDateError(
            f"{quoted(cell)} is ambiguous: the day or the month could come first; write dates as 2026-07-15"
        ) from None
    except (ValueError, OverflowError):
        what = "a plain number, not" if re.fullmatch(r"[\d.,]+", str(cell)) else "not"
        raise ValueError(
            f"{quoted(cell)} is {what} a date and time; write it as 2026-07-15 08:00, or 2026-07-15 08:00+02:00"
        ) from None


class AmbiguousDateError(ValueError):
    """The day or the month could come first."""


def _tidy(text: str) -> str:
    return _WEEKDAY.sub("", " ".join(text[:100].casefold().split()))


def _parse(cell: object, day_first: bool | None) -> datetime:
    if isinstance(cell, datetime):
        return cell
    if isinstance(cell, date):
        return datetime.combine(cell, time())
    if isinstance(cell, time):
        return datetime.combine(ANY_DAY, cell)
    text = _tidy(str(cell))
    if re.fullmatch(r"\d{4}-\d\d-\d\d[ t][01]\d:\d\d(:\d\d)?|\d{8}([ t]\d{4}(\d\d)?(z|[-+]\d{4})?)?", text):
        return datetime.fromisoformat(text.upper())
    clock = _CLOCK.search(text)
    if not clock:
        return _day(text, day_first)
    hour, minute, second = (
        int(clock["hour"]),
        int(clock["minute"] or 0),
        float((clock["second"] or "0").replace(",", ".")),
    )
    if hour > (12 if clock["half"] else 24) or minute >= 60 or second >= 60 or (hour == 24 and minute + second):
        raise ValueError
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    day = _day(text[: clock.start()], day_first) if clock.start() else ANY_DAY
    return day.replace(tzinfo=_zone(clock)) + timedelta(hours=hour, minutes=minute, seconds=second)


def _zone(clock: re.Match[str]) -> tzinfo | None:
    if not clock["sign"]:
        return UTC if clock["utc"] else None
    offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
    if offset > timedelta(hours=14):
        raise ValueError
    return timezone(offset if clock["sign"] == "+" else -offset)


def _day(text: str, day_first: bool | None) -> datetime:
    if match := _YEAR_FIRST.fullmatch(text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return datetime(int(match[1]), int(match[2]), int(match[3]))
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        if day_first is None:
            if match[2] != "." and first != second and max(first, second) <= 12:  # with dots, the day always leads
                raise AmbiguousDateError
            day_first = second <= 12
        return datetime(_year(match[4]), *((second, first) if day_first else (first, second)))
    if match := _DAY_THEN_NAME.fullmatch(text) or _NAME_THEN_DAY.fullmatch(text):
        month = [name.startswith(match["month"]) for name in _MONTHS].index(True) + 1
        return datetime(_year(match["year"]), month, int(match["day"]))
    raise ValueError


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else datetime.strptime(digits, "%y").year
