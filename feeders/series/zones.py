"""The time zones that files name, and the conversion of arrays of times between a local clock and UTC.

Times are whole seconds since 1970-01-01 00:00. A wall time (`wall_s`) counts them as a local clock reads, so it skips
an hour in spring and repeats one in autumn. An instant counts them in UTC. With no time zone, the two are the same.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from tdflex.feeders.files.dates import MAX_UTC_OFFSET_H

HOUR_S = 3600
DAY_S = 86_400


@dataclass(frozen=True)
class _NamedZone:
    """A time zone, with its abbreviations for standard time, for summer time and for whichever is in force."""

    iana_name: str
    standard_offset_h: int
    standard: str
    summer: str
    prevailing: str = ""


_NAMED_ZONES = (
    _NamedZone("Europe/Lisbon", 0, "WET", "WEST"),
    _NamedZone("Europe/Berlin", 1, "CET", "CEST"),
    _NamedZone("Europe/Berlin", 1, "MEZ", "MESZ"),
    _NamedZone("Europe/Athens", 2, "EET", "EEST"),
    _NamedZone("America/New_York", -5, "EST", "EDT", "EPT"),
    _NamedZone("America/Chicago", -6, "CST", "CDT", "CPT"),
    _NamedZone("America/Denver", -7, "MST", "MDT", "MPT"),
    _NamedZone("America/Los_Angeles", -8, "PST", "PDT", "PPT"),
)
ABBREVIATIONS = {name: zone for zone in _NAMED_ZONES for name in (zone.standard, zone.summer, zone.prevailing) if name}
STANDARD_TIMES = tuple(zone.standard for zone in _NAMED_ZONES)

_UTC_NAME = r"(?:UTC|GMT)(?: ?[-+] ?\d\d?(?::?\d\d)?(?![\d.]))?"  # UTC, GMT-8 or UTC+05:30
_ABBREVIATED_NAME = rf"(?:{'|'.join(ABBREVIATIONS)})(?:/[A-Z]{{3,4}})?"  # EST or CET/CEST
_IANA_NAME = r"(?:Africa|America|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"  # Europe/Berlin
ZONE_NAME = rf"(?:{_UTC_NAME}|{_ABBREVIATED_NAME}|{_IANA_NAME})(?![A-Za-z])"
_UTC_OFFSET = re.compile(r"(?:UTC|GMT)(?: ?(?P<sign>[-+]) ?(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?")


@dataclass(frozen=True)
class Clock:
    """The time zone of a file's rows."""

    zone: tzinfo
    origin: str  # what stated it, for messages, such as "the file's header"
    alternative: tzinfo | None = None  # the other meaning of a name such as CET; the rows decide between the two


def fixed(hours: float) -> tzinfo:
    """The zone that is `hours` ahead of UTC all year."""
    return timezone(timedelta(hours=hours))


def named_clock(text: str, origin: str) -> Clock | None:
    """The time zone that text such as "Time (CET)" or "time_utc" names, if it names one."""
    words = text if "/" in text else text.replace("_", " ")  # America/New_York keeps its underscore
    found = re.search(rf"(?<![A-Za-z]){ZONE_NAME}", words, re.IGNORECASE)
    if not found:
        return None
    name = found[0].upper()

    offset = _UTC_OFFSET.fullmatch(name)
    if offset:
        hours = int(offset["hours"] or 0) + int(offset["minutes"] or 0) / 60
        if hours > MAX_UTC_OFFSET_H:
            return None
        return Clock(fixed(-hours if offset["sign"] == "-" else hours), origin)

    named = ABBREVIATIONS.get(name.partition("/")[0])
    if named:
        changing = ZoneInfo(named.iana_name)
        standard = fixed(named.standard_offset_h)
        if name not in STANDARD_TIMES:
            return Clock(changing, origin)
        # Europe's operators write CET for the local clock, and America's write EST for standard time all year.
        if named.standard_offset_h >= 0:
            return Clock(changing, origin, alternative=standard)
        return Clock(standard, origin, alternative=changing)

    try:
        return Clock(ZoneInfo(found[0]), origin)
    except (KeyError, ValueError, OSError):
        return None


def instants(wall_s: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last instant at which the clocks show each wall time.

    They are usually equal. In the hour that the clocks repeat, first < last. In the hour that they skip, first > last.
    """
    first_s = wall_s - _offsets_s(wall_s, lambda wall: zone.utcoffset(wall.replace(fold=0)))
    last_s = wall_s - _offsets_s(wall_s, lambda wall: zone.utcoffset(wall.replace(fold=1)))
    return first_s, last_s


def wall_clock(utc_s: np.ndarray, zone: tzinfo) -> np.ndarray:
    """The wall time at each instant."""
    return utc_s + _offsets_s(utc_s, lambda moment: moment.replace(tzinfo=UTC).astimezone(zone).utcoffset())


def _offsets_s(times_s: np.ndarray, offset_at: Callable[[datetime], timedelta | None]) -> np.ndarray:
    """The UTC offset at each time. For speed, it is looked up by day, and by time only on the days when it changes."""

    def look_up(at_s: np.ndarray) -> np.ndarray:
        offsets = map(offset_at, at_s.astype("datetime64[s]").tolist())
        return np.array([offset.total_seconds() if offset else 0 for offset in offsets], int)

    days, day_index = np.unique(times_s // DAY_S, return_inverse=True)
    at_day_start_s = look_up(days * DAY_S)
    at_day_end_s = look_up((days + 1) * DAY_S - 1)
    offsets_s = at_day_start_s[day_index]
    on_change_day = (at_day_start_s != at_day_end_s)[day_index]
    offsets_s[on_change_day] = look_up(times_s[on_change_day])
    return offsets_s


def seconds(moment: datetime) -> int:
    """The instant of a datetime. One with no zone counts as UTC, so that the machine's own zone never enters."""
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def local_datetime(time_s: int, zone: tzinfo | None) -> datetime:
    """The inverse of `seconds`."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=int(time_s))
    return moment.astimezone(zone) if zone else moment.replace(tzinfo=None)


def format_time(time_s: int, zone: tzinfo | None) -> str:
    """An instant as 2026-07-15 08:00+02:00, or with no zone as 2026-07-15 08:00."""
    return local_datetime(time_s, zone).isoformat(" ", "minutes")


def format_date(wall_s: int) -> str:
    return local_datetime(wall_s, None).date().isoformat()


def format_span(since_s: int, until_s: int, zone: tzinfo | None) -> str:
    return f"{format_time(since_s, zone)} to {format_time(until_s, zone)}"
