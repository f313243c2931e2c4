"""A file's rows end to end in time, and their means over a scenario's periods."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import MAX_PROBLEMS, refuse
from tdflex.feeders.series.clock_changes import usual_spacing_s
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.placing import Placed, TimeKeys, place
from tdflex.feeders.series.zones import HOUR_S, format_span, format_time, wall_clock

CLOCK_CHANGE_HINT = ". If the clocks changed then, set time.timezone in the scenario"
NO_ROW = -1


@dataclass(frozen=True)
class Timeline:
    """The time that a file covers, cut into pieces. Piece i lasts from the instant `edges_s[i]` to `edges_s[i + 1]`."""

    layout: Layout
    periods: Periods
    placed: Placed
    edges_s: np.ndarray
    row: np.ndarray  # the sheet's row for each piece, or `NO_ROW` for a hole between rows
    conflict_row: np.ndarray  # another row that claims some of the piece's time, or `NO_ROW`
    conflict_start_s: np.ndarray  # when that other row starts
    spacing_s: int  # the usual time between rows
    notes: list[str]

    @property
    def has_one_row(self) -> np.ndarray:
        """Which pieces are neither a hole nor in conflict."""
        return (self.row != NO_ROW) & (self.conflict_row == NO_ROW)

    def by_piece(self, row_values: np.ndarray) -> np.ndarray:
        """A value for each piece, from one for each of the sheet's rows. It is NaN in a hole or a conflict."""
        return np.where(self.has_one_row, row_values[self.row], np.nan)

    def row_hours(self) -> np.ndarray:
        """How long each of the sheet's rows lasts. One that has no piece to itself gets the usual spacing."""
        hours = np.full(len(self.layout.sheet.lines), self.spacing_s / HOUR_S)
        known = self.has_one_row
        hours[self.row[known]] = np.diff(self.edges_s)[known] / HOUR_S
        return hours

    def means(self, piece_values: np.ndarray, edges_s: np.ndarray) -> np.ndarray:
        """The time-weighted mean over each period between `edges_s`, which are one step apart:

            mean_k = sum_i piece_values[i] * (the time that piece i shares with period k) / step.

        A mean is NaN unless all of its period has a value.
        """
        if len(edges_s) < 2:
            return np.empty(0)
        # Cut at both kinds of edge, so that each slice lies within one piece and one period.
        piece_edges_s = self.edges_s[(self.edges_s > edges_s[0]) & (self.edges_s < edges_s[-1])]
        cuts_s = np.sort(np.concatenate([edges_s, piece_edges_s]), kind="stable")
        cuts_s = cuts_s[_first_of_each(cuts_s)]

        padded = np.concatenate([[np.nan], piece_values, [np.nan]])  # for the time before and after the file
        slice_values = padded[np.searchsorted(self.edges_s, cuts_s[:-1], side="right")]
        shares = np.diff(cuts_s) / self.periods.step_s
        first_slices = np.searchsorted(cuts_s, edges_s[:-1])
        return np.add.reduceat(slice_values * shares, first_slices)

    def within(self, since_s: int, until_s: int) -> np.ndarray:
        """Which pieces have some of their time between two instants."""
        return (self.edges_s[:-1] < until_s) & (self.edges_s[1:] > since_s)

    def coverage(self) -> tuple[int, list[str]]:
        """How many periods the rows reach, and notes. Too few are an error, and so is a conflict within them."""
        periods = self.periods
        end_s = self.edges_s[-1]
        covered = int(np.searchsorted(periods.edges_s, end_s, side="right")) - 1
        if self.edges_s[0] > periods.first_s or covered < periods.required:
            raise InputError(self._too_short())
        used = self.within(periods.first_s, periods.edges_s[covered])
        conflicts = np.flatnonzero(used & (self.conflict_row != NO_ROW))
        refuse([self._conflict(piece) for piece in conflicts[:MAX_PROBLEMS]])

        notes = []
        if covered < periods.count:
            notes.append(f"ends at {format_time(end_s, periods.zone)}, so the last windows look less far ahead")
        lengths_s = np.diff(self.edges_s)[used & (self.row != NO_ROW)]
        if (lengths_s != periods.step_s).any() or periods.first_s not in self.edges_s:
            minutes = " and ".join(f"{length_s / 60:g}" for length_s in np.unique(lengths_s)[:3])
            notes.append(f"rows of {minutes} minutes resampled to {periods.step_s // 60}-minute means")
        return covered, notes

    def _too_short(self) -> str:
        zone = self.periods.zone
        file_start_s, file_end_s = self.edges_s[[0, -1]]
        run_start_s, run_end_s = self.periods.edges_s[[0, self.periods.required]]
        before = (run_start_s, min(file_start_s, run_end_s))
        after = (max(file_end_s, run_start_s), run_end_s)
        lacks = [format_span(since_s, until_s, zone) for since_s, until_s in (before, after) if since_s < until_s]
        message = (
            f"{self.layout.sheet.source}: covers {format_span(file_start_s, file_end_s, zone)}, so it is too short for "
            f"the run and lacks {' and '.join(lacks)}; add those rows, or change time.start or time.steps"
        )
        if file_end_s <= run_start_s or file_start_s >= run_end_s:
            message += "; the series key year reads another year as the simulated one"
        return message

    def _conflict(self, piece: int) -> str:
        sheet = self.layout.sheet
        where = sheet.place(self.conflict_row[piece])
        earlier_line = sheet.lines[self.row[piece]]
        apart_s = self.conflict_start_s[piece] - self.edges_s[piece]
        if apart_s:
            return (
                f"{where}: {apart_s / 60:g} minutes after line {earlier_line}, where other rows are "
                f"{self.spacing_s / 60:g} minutes apart; space the rows evenly"
            )
        hint = CLOCK_CHANGE_HINT
        if self.periods.zone:
            hint = ". If the file's clocks changed then, name its zone with the series key timezone"
        time = format_time(self.edges_s[piece], self.periods.zone)
        return f"{where}: {time} repeats line {earlier_line} with other values; remove one{hint}"


def build_timeline(layout: Layout, values: np.ndarray, periods: Periods, keys: TimeKeys) -> Timeline:
    """Lay the rows end to end. `values` (rows, columns) are those being read.

    A row lasts for its stated length, or else for the usual time between rows. If the next row starts sooner, or at the
    same time with other values, the two are in conflict. If it starts later, there is a hole between them.
    """
    placed = place(layout, values, periods, keys)
    if not len(placed.row):
        raise InputError(f"{layout.sheet.source}: has no row at a time that the clocks show; check its times")
    notes = [*layout.notes, *placed.notes]
    order = np.argsort(placed.start_s, kind="stable")
    row = placed.row[order]
    start_s = placed.start_s[order]

    # Keep the first row at each instant.
    is_first = _first_of_each(start_s)
    repeats = row[~is_first]
    repeated_piece = np.cumsum(is_first)[~is_first] - 1
    row = row[is_first]
    start_s = start_s[is_first]
    differs = _rows_differ(values[repeats], values[row[repeated_piece]])
    conflict_row = np.full(len(row), NO_ROW)
    conflict_row[repeated_piece[differs]] = repeats[differs]
    notes += _notes_on_repeats(layout.sheet.lines[repeats], differs, placed, periods)

    stated_s = layout.times.length_s
    if stated_s is None:
        spacing_s = usual_spacing_s(start_s, periods.step_s)
        end_s = start_s + spacing_s
    else:
        spacing_s = usual_spacing_s(start_s, int(stated_s[0]))
        end_s = start_s + np.maximum(stated_s[row], 1)
    next_start_s = np.append(start_s[1:], end_s[-1])
    if periods.zone:
        through_change = _through_clock_change(start_s, end_s, next_start_s, placed.zone or periods.zone)
        end_s[through_change] = next_start_s[through_change]

    overlapped = np.flatnonzero((next_start_s < end_s) & (conflict_row == NO_ROW))
    conflict_row[overlapped] = row[overlapped + 1]
    conflict_start_s = start_s.copy()
    conflict_start_s[overlapped] = next_start_s[overlapped]

    before_hole = np.flatnonzero(next_start_s > end_s)
    holes = before_hole + 1
    return Timeline(
        layout,
        periods,
        placed,
        edges_s=np.append(np.insert(start_s, holes, end_s[before_hole]), end_s[-1]),
        row=np.insert(row, holes, NO_ROW),
        conflict_row=np.insert(conflict_row, holes, NO_ROW),
        conflict_start_s=np.insert(conflict_start_s, holes, -1),
        spacing_s=spacing_s,
        notes=notes,
    )


def _first_of_each(sorted_s: np.ndarray) -> np.ndarray:
    """Which of some sorted times differ from the one before."""
    return np.diff(sorted_s, prepend=sorted_s[0] - 1) > 0


def _rows_differ(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    both_empty = np.isnan(values) & np.isnan(others)
    return ((values != others) & ~both_empty).any(axis=1)


def _notes_on_repeats(lines: np.ndarray, differs: np.ndarray, placed: Placed, periods: Periods) -> list[str]:
    """Notes on the `lines` that repeat an earlier row's time, as copies of it or with a value that `differs`."""
    notes = []
    copies = np.unique(lines[~differs])
    if len(copies):
        notes.append(f"rows that repeat an earlier one were dropped ({len(copies):,}, from line {copies[0]})")
    if differs.any() and periods.zone:
        notes.append(
            f"line {lines[differs][0]} repeats a time with other values; if the file's clocks "
            f"change and {placed.clock} is not its zone, set the series key timezone"
        )
    return notes


def _through_clock_change(start_s: np.ndarray, end_s: np.ndarray, next_start_s: np.ndarray, zone: tzinfo) -> np.ndarray:
    """The long rows, such as a day of 23 or 25 hours, that miss the next row by an hour but meet it by the clock."""
    an_hour_off = np.flatnonzero(np.abs(next_start_s - end_s) == HOUR_S)
    if not len(an_hour_off):
        return an_hour_off
    length_s = end_s[an_hour_off] - start_s[an_hour_off]
    step_by_clock_s = wall_clock(next_start_s[an_hour_off], zone) - wall_clock(start_s[an_hour_off], zone)
    return an_hour_off[(step_by_clock_s == length_s) & (step_by_clock_s > HOUR_S)]
