"""The periods for which a study wants values."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Self

import numpy as np

from tdflex.feeders.series.zones import seconds


@dataclass(frozen=True)
class Periods:
    """`count` periods, of which a file must cover the first `required`, after `history` earlier ones."""

    first_s: int
    step_s: int
    count: int
    required: int
    history: int
    zone: tzinfo | None

    @classmethod
    def of(cls, stamps: Sequence[datetime], step_minutes: int, required: int, history: int = 0) -> Self:
        count = len(stamps)
        return cls(seconds(stamps[0]), step_minutes * 60, count, min(required, count), history, stamps[0].tzinfo)

    @property
    def edges_s(self) -> np.ndarray:
        return self.first_s + self.step_s * np.arange(self.count + 1)

    @property
    def past_edges_s(self) -> np.ndarray:
        return self.first_s + self.step_s * np.arange(-self.history, 1)
