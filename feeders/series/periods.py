"""The periods for which a study wants values."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Self

import numpy as np

from tdflex.feeders.series.zones import seconds


@dataclass(frozen=True)
class Periods:
    """Consecutive periods of equal length."""

    first_s: int  # the instant at which the first starts
    step_s: int
    count: int
    required: int  # how many a file must cover; the rest are only looked ahead to
    history: int  # how many periods before the first are wanted too, as far as the file has them
    zone: tzinfo | None  # the scenario's

    @classmethod
    def of(cls, stamps: Sequence[datetime], step_minutes: int, required: int, history: int = 0) -> Self:
        """The periods that start at `stamps`."""
        count = len(stamps)
        return cls(seconds(stamps[0]), step_minutes * 60, count, min(required, count), history, stamps[0].tzinfo)

    @property
    def edges_s(self) -> np.ndarray:
        """The start of each period, and the end of the last."""
        return self.first_s + self.step_s * np.arange(self.count + 1)

    @property
    def past_edges_s(self) -> np.ndarray:
        """The start of each period of the history, and the end of the last."""
        return self.first_s + self.step_s * np.arange(-self.history, 1)
