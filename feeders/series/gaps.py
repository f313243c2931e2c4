"""Period means of a column that has gaps. A gap is filled only from earlier values, so nothing looks ahead."""

from dataclasses import dataclass

import numpy as np

from tdflex.feeders.files.error_text import MAX_PROBLEMS, listed, refuse
from tdflex.feeders.series.timeline import CLOCK_CHANGE, Timeline
from tdflex.feeders.series.zones import DAY_S, shown, span

SHORT_GAP_S = 2 * 3600  # the last value is a fair guess for about this long
FORECAST_GAP_DAYS = 7  # an older forecast than this says little of the day


@dataclass(frozen=True)
class Column:
    """`given` and `filled` have a value for each piece of the timeline. Gap i is pieces `first[i]` to `after[i]`."""

    timeline: Timeline
    name: str
    given: np.ndarray
    filled: np.ndarray
    first: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, timeline: Timeline, name: str, values: np.ndarray) -> "Column":
        given = timeline.pieces(values)
        first, after = np.flatnonzero(np.diff(np.isnan(given), prepend=False, append=False)).reshape(-1, 2).T
        short = (timeline.edges_s[after] - timeline.edges_s[first] <= SHORT_GAP_S) & (first > 0)
        filled = given.copy()
        filled[np.isnan(given)] = np.repeat(np.where(short, given[first - 1], np.nan), after - first)
        return cls(timeline, name, given, filled, first, after)

    def past(self, earlier_s: int = 0) -> np.ndarray:
        """The history's means, with nothing filled in."""
        return self.timeline.means(self.given, self.timeline.periods.past_edges_s - earlier_s)

    def actual(self, count: int, earlier_s: int = 0) -> tuple[np.ndarray, list[str]]:
        """Up to `count` means, and notes. A long gap ends them, and is an error within the required periods."""
        edges_s = self.timeline.periods.edges_s[: count + 1] - earlier_s
        limit = f"only a gap of up to {SHORT_GAP_S // 3600} hours, after a value, is filled"
        return self._until_a_gap(self.timeline.means(self.filled, edges_s), edges_s, limit)

    def forecast(self, count: int) -> tuple[np.ndarray, list[str]]:
        """As `actual`, but a long gap takes the same column's values from the latest earlier day that has them."""
        edges_s = self.timeline.periods.edges_s[: count + 1]
        means = self.timeline.means(self.filled, edges_s)
        for days in range(1, FORECAST_GAP_DAYS + 1):
            if np.isnan(means).any():
                means = np.where(np.isnan(means), self.timeline.means(self.filled, edges_s - days * DAY_S), means)
        limit = f"a forecast is filled only from one of the {FORECAST_GAP_DAYS} days before"
        means, notes = self._until_a_gap(means, edges_s, limit)
        if len(long := self._gaps(edges_s[0], edges_s[len(means)], short=False)):
            notes.append(f"{self.name} has no values from {self._spans(long)}; an earlier day's forecast is used")
        return means, notes

    def _gaps(self, since_s: int, until_s: int, short: bool) -> np.ndarray:
        edges_s = self.timeline.edges_s
        overlaps = (edges_s[self.first] < until_s) & (edges_s[self.after] > since_s)
        return np.flatnonzero(overlaps & (np.isnan(self.filled[self.first]) != short))

    def _spans(self, gaps: np.ndarray) -> str:
        edges_s, zone = self.timeline.edges_s, self.timeline.periods.zone
        return listed((span(edges_s[self.first[i]], edges_s[self.after[i]], zone) for i in gaps), 3)

    def _until_a_gap(self, means: np.ndarray, edges_s: np.ndarray, limit: str) -> tuple[np.ndarray, list[str]]:
        timeline, notes = self.timeline, []
        if np.isnan(means).any():
            count = int(np.isnan(means).argmax())
            if count < timeline.periods.required:
                lacking = np.flatnonzero(np.isnan(means[: timeline.periods.required]))
                gaps = self._gaps(edges_s[count], edges_s[lacking[-1] + 1], short=False)[:MAX_PROBLEMS]
                refuse(
                    [f"{self._place(i)}; {limit}, so add the values, or change time.start or time.steps" for i in gaps]
                )
            means = means[:count]
            notes.append(
                f"{self.name} has a gap after {shown(edges_s[count], timeline.periods.zone)}, so the last windows look "
                "less far ahead"
            )
        if len(short := self._gaps(edges_s[0], edges_s[len(means)], short=True)):
            lengths_s = timeline.edges_s[self.after[short]] - timeline.edges_s[self.first[short]]
            hint = CLOCK_CHANGE if not timeline.periods.zone and 3600 in lengths_s else ""
            notes.append(f"{self.name} has a gap from {self._spans(short)}, filled with the value before it{hint}")
        return means, notes

    def _place(self, gap: int) -> str:
        rows = self.timeline.row[self.first[gap] :]
        place = self.timeline.layout.sheet.place(rows[rows >= 0][0])
        return f"{place}, column {self.name}: a gap from {self._spans(np.array([gap]))}"
