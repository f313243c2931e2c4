"""The times at which a study's periods start."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

import numpy as np


@dataclass(frozen=True, eq=False)
class Clock:
    """The start of each of T consecutive periods, in seconds from 1970.

    Attributes
    ----------
    hours : float
        The length of a period.
    local_s : (T,) array
        The starts as a local wall clock shows them. These jump where daylight saving time begins or ends.
    elapsed_s : (T,) array
        The starts in UTC, which are evenly spaced. Without a time zone they equal `local_s`.
    zone : tzinfo or None
        The study's time zone.
    """

    hours: float
    local_s: np.ndarray
    elapsed_s: np.ndarray
    zone: tzinfo | None = None

    @classmethod
    def of(cls, stamps: Sequence[datetime], hours: float) -> "Clock":
        """The clock of periods that start at `stamps` and last `hours`."""
        zone = stamps[0].tzinfo
        local_s = np.array([stamp.replace(tzinfo=UTC).timestamp() for stamp in stamps])
        elapsed_s = np.array([stamp.timestamp() for stamp in stamps]) if zone else local_s
        return cls(hours, local_s, elapsed_s, zone)

    def __getitem__(self, span: slice) -> "Clock":
        return Clock(self.hours, self.local_s[span], self.elapsed_s[span], self.zone)

    def elapsed_at(self, moment: datetime) -> float:
        """A moment on the scale of `elapsed_s`. One without a UTC offset is read as local time."""
        zone = moment.tzinfo or self.zone or UTC
        return moment.replace(tzinfo=zone).timestamp()
