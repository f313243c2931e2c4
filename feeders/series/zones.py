"""The clocks that files name, and whole arrays of times moved between a clock and UTC."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

DAY_S = 86_400

# A place, its standard offset in hours, and the names of its winter time, its summer time and both together.
_PLACES = (
    ("Europe/Lisbon", 0, "WET", "WEST", ""),
    ("Europe/Berlin", 1, "CET", "CEST", ""),
    ("Europe/Berlin", 1, "MEZ", "MESZ", ""),
    ("Europe/Athens", 2, "EET", "EEST", ""),
    ("America/New_York", -5, "EST", "EDT", "EPT"),
    ("America/Chicago", -6, "CST", "CDT", "CPT"),
    ("America/Denver", -7, "MST", "MDT", "MPT"),
    ("America/Los_Angeles", -8, "PST", "PDT", "PPT"),
)
ABBREVIATIONS = {name: place for place in _PLACES for name in place[2:] if name}
WINTER = tuple(place[2] for place in _PLACES)
ZONE_NAME = (
    r"(?:(?:UTC|GMT)(?: ?[-+] ?\d\d?(?::?\d\d)?(?![\d.]))?"
    rf"|(?:{'|'.join(ABBREVIATIONS)})(?:/[A-Z]{{3,4}})?"
    r"|(?:Africa|America|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)/[\w/+-]+)(?![A-Za-z])"
)


@dataclass(frozen=True)
class Clock:
    """`origin` says who stated it. A name such as CET may mean either `zone` or `otherwise`; the rows then decide."""

    zone: tzinfo
    origin: str
    otherwise: tzinfo | None = None


def fixed(hours: float) -> tzinfo:
    return timezone(timedelta(hours=hours))


def named_clock(text: str, origin: str) -> Clock | None:
    """The zone that some text names, if it does."""
    words = text if "/" in text else text.replace("_", " ")
    if not (found := re.search(rf"(?<![A-Za-z]){ZONE_NAME}", words, re.IGNORECASE)):
        return None
    name = found[0].upper()
    if offset := re.fullmatch(r"(?:UTC|GMT)(?: ?([-+]) ?(\d\d?):?(\d\d)?)?", name):
        hours = int(offset[2] or 0) + int(offset[3] or 0) / 60
        return Clock(fixed(-hours if offset[1] == "-" else hours), origin) if hours <= 14 else None
    if place := ABBREVIATIONS.get(name.partition("/")[0]):
        changing, standard = ZoneInfo(place[0]), fixed(place[1])
        if name not in WINTER:
            return Clock(changing, origin)
        # Europe's operators write CET for the local clock, and America's write EST for standard time all year.
        return Clock(changing, origin, standard) if place[1] >= 0 else Clock(standard, origin, changing)
    try:
        return Clock(ZoneInfo(found[0]), origin)
    except (KeyError, ValueError, OSError):
        return None


def instants(wall_s: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """When the clocks first and last show each time. For a time that they skip, the first comes after the last."""
    first_s, last_s = (
        wall_s - _offsets_s(wall_s, lambda moment, fold=fold: zone.utcoffset(moment.replace(fold=fold)))  # type: ignore[misc]
        for fold in (0, 1)
    )
    return first_s, last_s


def wall_clock(utc_s: np.ndarray, zone: tzinfo) -> np.ndarray:
    return utc_s + _offsets_s(utc_s, lambda moment: moment.replace(tzinfo=UTC).astimezone(zone).utcoffset())


def _offsets_s(times_s: np.ndarray, offset: Callable[[datetime], timedelta | None]) -> np.ndarray:
    """Asks at each midnight, and for each time only on the days when the answer changes."""

    def ask(seconds: np.ndarray) -> np.ndarray:
        answers = map(offset, seconds.astype("M8[s]").tolist())
        return np.array([answer.total_seconds() if answer else 0 for answer in answers], int)

    days, which = np.unique(times_s // DAY_S, return_inverse=True)
    at_start_s = ask(days * DAY_S)
    offsets_s = at_start_s[which]
    changing = (at_start_s != ask((days + 1) * DAY_S - 1))[which]
    offsets_s[changing] = ask(times_s[changing])
    return offsets_s


def seconds(moment: datetime) -> int:
    """Times with no zone count as UTC, so that the machine's own zone never enters."""
    return round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())


def shown(time_s: int, zone: tzinfo | None) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=int(time_s))
    return (moment.astimezone(zone) if zone else moment.replace(tzinfo=None)).isoformat(" ", "minutes")


def span(since_s: int, until_s: int, zone: tzinfo | None) -> str:
    return f"{shown(since_s, zone)} to {shown(until_s, zone)}"
