"""Dates and times as people write them. Whether the day or the month comes first is never guessed."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo

from tdflex.feeders.files.error_text import quoted

ANY_DAY = datetime(1900, 1, 1)  # the date given to a time of day that has none
MAX_UTC_OFFSET_H = 14  # no time zone is further from UTC

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905

# The patterns apply to text in lower case with single spaces, as `_normalize` leaves it.
_ISO = re.compile(
    r"""\d{4}-\d\d-\d\d [ t] [01]\d:\d\d (:\d\d)?        # 2026-07-15 08:00
      | \d{8} ([ t] \d{4} (\d\d)? (z|[-+]\d{4})?)?       # 20260715 or 20260715t0800z
    """,
    re.VERBOSE,
)
_TIME_OF_DAY = re.compile(
    r"""(?:^|[\st,_]+) (?:at\ )?                         # what separates it from the date
        (?P<hour>\d{1,2})
        (?: :(?P<minute>\d\d) (?: :(?P<second>\d\d(?:[.,]\d+)?) )?
          | (?=\ ?[ap]\.?m) )                            # a bare hour needs am or pm
        \ ? (?:(?P<am_pm>[ap])\.?m\.?)?
        \ ? (?P<utc>z|utc|gmt)?
        \ ? (?:(?P<sign>[-+]) (?P<offset_hours>\d\d?) :? (?P<offset_minutes>\d\d)?)?
        $""",
    re.VERBOSE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")  # "wed, " or "wednesday "
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/. ] ?(?P<month>\d\d?)[-/. ] ?(?P<day>\d\d?)")  # 2026-07-15
_DIGITS_ONLY = re.compile(r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)")  # 20260715
# 15.07.2026 or 7/15/26
_YEAR_LAST = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)(?!\d)")
# 15-jul-26 or 15th july 2026
_DAY_THEN_NAME = re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>[a-z]{3,})[-/., ]*(?P<year>\d{4}|\d\d)")
# july 15, 2026
_NAME_THEN_DAY = re.compile(r"(?P<month>[a-z]{3,})[-/. ]*(?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<year>\d{4}|\d\d)")


class AmbiguousDateError(ValueError):
    """The day or the month could come first."""


def day_comes_first(cells: Iterable[object]) -> bool | None:
    """True if a column has a date such as 15/07/2026, False for 07/15/2026, and None if it has neither or both."""
    matches = [_YEAR_LAST.match(_normalize(cell)) for cell in cells if isinstance(cell, str)]
    day_first = any(int(match["first"]) > 12 for match in matches if match)
    month_first = any(int(match["second"]) > 12 for match in matches if match)
    return day_first if day_first != month_first else None


def parse_time(cell: object, day_first: bool | None = None) -> datetime:
    """Read a date, a time of day or both, to the nearest second, since spreadsheets keep times as fractions of a day.

    Parameters
    ----------
    cell : text, or a workbook's date or time. A time of day alone gets the date `ANY_DAY`.
    day_first : whether 01/02/2026 is 1 February. If None, such a date raises `AmbiguousDateError`.

    Raises
    ------
    ValueError : with a message for the user.
    """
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


def _normalize(text: str) -> str:
    """The text in lower case, with single spaces and no leading weekday. It is cut short to keep the patterns quick."""
    words = text[:100].casefold().split()
    return _WEEKDAY.sub("", " ".join(words))


def _parse(cell: object, day_first: bool | None) -> datetime:
    if isinstance(cell, datetime):
        return cell
    if isinstance(cell, date):
        return datetime.combine(cell, time())
    if isinstance(cell, time):
        return datetime.combine(ANY_DAY, cell)

    text = _normalize(str(cell))
    if _ISO.fullmatch(text):
        return datetime.fromisoformat(text.upper())
    time_of_day = _TIME_OF_DAY.search(text)
    if not time_of_day:
        return _parse_date(text, day_first)
    since_midnight = _since_midnight(time_of_day)
    date_text = text[: time_of_day.start()]
    midnight = _parse_date(date_text, day_first) if date_text else ANY_DAY
    return midnight.replace(tzinfo=_zone(time_of_day)) + since_midnight


def _since_midnight(time_of_day: re.Match[str]) -> timedelta:
    """The time that a match of `_TIME_OF_DAY` shows. 24:00 is a whole day, and 12 am is midnight."""
    hour = int(time_of_day["hour"])
    minute = int(time_of_day["minute"] or 0)
    second = float((time_of_day["second"] or "0").replace(",", "."))
    am_pm = time_of_day["am_pm"]
    last_hour = 12 if am_pm else 24
    if hour > last_hour or minute >= 60 or second >= 60 or (hour == 24 and minute + second > 0):
        raise ValueError
    if am_pm:
        hour %= 12
    if am_pm == "p":
        hour += 12
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _zone(time_of_day: re.Match[str]) -> tzinfo | None:
    if not time_of_day["sign"]:
        return UTC if time_of_day["utc"] else None
    offset = timedelta(hours=int(time_of_day["offset_hours"]), minutes=int(time_of_day["offset_minutes"] or 0))
    if offset > timedelta(hours=MAX_UTC_OFFSET_H):
        raise ValueError
    return timezone(offset if time_of_day["sign"] == "+" else -offset)


def _parse_date(text: str, day_first: bool | None) -> datetime:
    match = _YEAR_FIRST.fullmatch(text) or _DIGITS_ONLY.fullmatch(text)
    if match:
        return datetime(int(match["year"]), int(match["month"]), int(match["day"]))
    match = _YEAR_LAST.fullmatch(text)
    if match:
        return _date_with_year_last(match, day_first)
    match = _DAY_THEN_NAME.fullmatch(text) or _NAME_THEN_DAY.fullmatch(text)
    if match:
        return datetime(_year(match["year"]), _month(match["month"]), int(match["day"]))
    raise ValueError


def _date_with_year_last(match: re.Match[str], day_first: bool | None) -> datetime:
    first = int(match["first"])
    second = int(match["second"])
    if day_first is None:
        fits_both_orders = first != second and max(first, second) <= 12
        if fits_both_orders and match["mark"] != ".":  # with dots, the day always leads
            raise AmbiguousDateError
        day_first = second <= 12
    if day_first:
        return datetime(_year(match["year"]), month=second, day=first)
    return datetime(_year(match["year"]), month=first, day=second)


def _month(abbreviation: str) -> int:
    for number, name in enumerate(_MONTHS, start=1):
        if name.startswith(abbreviation):
            return number
    raise ValueError


def _year(digits: str) -> int:
    """Two digits are a year from 1969 to 2068."""
    return int(digits) if len(digits) == 4 else datetime.strptime(digits, "%y").year
