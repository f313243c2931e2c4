"""Period means of a column that has gaps. A gap is filled only from earlier values, so nothing looks ahead."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tdflex.feeders.files.error_text import MAX_PROBLEMS, listed, refuse
from tdflex.feeders.series.timeline import CLOCK_CHANGE_HINT, NO_ROW, Timeline
from tdflex.feeders.series.zones import DAY_S, HOUR_S, format_span, format_time

SHORT_GAP_S = 2 * HOUR_S  # the last value is a fair guess for about this long
FORECAST_GAP_DAYS = 7  # an older forecast than this says little of the day


@dataclass(frozen=True)
class Column:
    """A column's value on each piece of a timeline.

    A gap is a run of pieces with no value. It is short if it follows a value and lasts at most `SHORT_GAP_S`.
    """

    timeline: Timeline
    name: str
    given: np.ndarray  # NaN in every gap
    filled: np.ndarray  # with each short gap filled by the value before it
    gap_first: np.ndarray  # the first piece of each gap
    gap_after: np.ndarray  # the piece after its last

    @classmethod
    def of(cls, timeline: Timeline, name: str, row_values: np.ndarray) -> Self:
        """The column that has a value, or NaN, for each of the sheet's rows."""
        given = timeline.by_piece(row_values)
        missing = np.isnan(given)
        changes = np.flatnonzero(np.diff(missing, prepend=False, append=False))
        first = changes[::2]
        after = changes[1::2]
        is_short = (timeline.edges_s[after] - timeline.edges_s[first] <= SHORT_GAP_S) & (first > 0)
        fill = np.where(is_short, given[first - 1], np.nan)
        filled = given.copy()
        filled[missing] = np.repeat(fill, after - first)
        return cls(timeline, name, given, filled, first, after)

    @property
    def gap_lengths_s(self) -> np.ndarray:
        return self.timeline.edges_s[self.gap_after] - self.timeline.edges_s[self.gap_first]

    def past(self, earlier_s: int = 0) -> np.ndarray:
        """The means over the history's periods, moved back by `earlier_s`, with no gap filled."""
        return self.timeline.means(self.given, self.timeline.periods.past_edges_s - earlier_s)

    def actual(self, count: int, earlier_s: int = 0) -> tuple[np.ndarray, list[str]]:
        """The means over up to `count` periods, moved back by `earlier_s`, and notes.

        A long gap ends the means early, and is an error within the required periods.
        """
        edges_s = self.timeline.periods.edges_s[: count + 1] - earlier_s
        means = self.timeline.means(self.filled, edges_s)
        rule = f"only a gap of up to {SHORT_GAP_S // HOUR_S} hours, after a value, is filled"
        return self._cut_at_gap(means, edges_s, rule)

    def forecast(self, count: int) -> tuple[np.ndarray, list[str]]:
        """As `actual`, but a long gap takes the same column's values from the latest earlier day that has them."""
        edges_s = self.timeline.periods.edges_s[: count + 1]
        means = self.timeline.means(self.filled, edges_s)
        for days in range(1, FORECAST_GAP_DAYS + 1):
            if not np.isnan(means).any():
                break
            earlier = self.timeline.means(self.filled, edges_s - days * DAY_S)
            means = np.where(np.isnan(means), earlier, means)
        rule = f"a forecast is filled only from one of the {FORECAST_GAP_DAYS} days before"
        means, notes = self._cut_at_gap(means, edges_s, rule)
        long_gaps = self._gaps_between(edges_s[0], edges_s[len(means)], short=False)
        if len(long_gaps):
            notes.append(f"{self.name} has no values from {self._spans(long_gaps)}; an earlier day's forecast is used")
        return means, notes

    def _cut_at_gap(self, means: np.ndarray, edges_s: np.ndarray, rule: str) -> tuple[np.ndarray, list[str]]:
        """The means before the first that is NaN, and notes. `rule` tells the user which gaps are filled."""
        periods = self.timeline.periods
        notes = []
        missing = np.flatnonzero(np.isnan(means))
        needed = missing[missing < periods.required]
        if len(needed):
            gaps = self._gaps_between(edges_s[needed[0]], edges_s[needed[-1] + 1], short=False)
            remedy = f"{rule}, so add the values, or change time.start or time.steps"
            refuse([f"{self._describe_gap(gap)}; {remedy}" for gap in gaps[:MAX_PROBLEMS]])
        if len(missing):
            means = means[: missing[0]]
            end = format_time(edges_s[missing[0]], periods.zone)
            notes.append(f"{self.name} has a gap after {end}, so the last windows look less far ahead")
        short_gaps = self._gaps_between(edges_s[0], edges_s[len(means)], short=True)
        if len(short_gaps):
            note = f"{self.name} has a gap from {self._spans(short_gaps)}, filled with the value before it"
            if not periods.zone and HOUR_S in self.gap_lengths_s[short_gaps]:
                note += CLOCK_CHANGE_HINT
            notes.append(note)
        return means, notes

    def _gaps_between(self, since_s: int, until_s: int, short: bool) -> np.ndarray:
        """The indices of the short gaps, or of the long ones, that have some of their time between two instants."""
        edges_s = self.timeline.edges_s
        overlaps = (edges_s[self.gap_first] < until_s) & (edges_s[self.gap_after] > since_s)
        is_short = ~np.isnan(self.filled[self.gap_first])
        return np.flatnonzero(overlaps & (is_short == short))

    def _span(self, gap: int) -> str:
        edges_s = self.timeline.edges_s
        return format_span(edges_s[self.gap_first[gap]], edges_s[self.gap_after[gap]], self.timeline.periods.zone)

    def _spans(self, gaps: np.ndarray) -> str:
        return listed(map(self._span, gaps), 3)

    def _describe_gap(self, gap: int) -> str:
        """Where a gap is: at its first empty row, or at the row after it if its rows are absent."""
        rows = self.timeline.row[self.gap_first[gap] :]
        place = self.timeline.layout.sheet.place(rows[rows != NO_ROW][0])
        return f"{place}, column {self.name}: a gap from {self._span(gap)}"
