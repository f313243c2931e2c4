"""A file's rows end to end in time, and their means over a scenario's periods."""

from dataclasses import dataclass

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import MAX_PROBLEMS, refuse
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.placing import Placed, Reading, place, usual_spacing_s
from tdflex.feeders.series.zones import shown, span, wall_clock

CLOCK_CHANGE = ". If the clocks changed then, set time.timezone in the scenario"


@dataclass(frozen=True)
class Timeline:
    """Piece i lasts from `edges_s[i]` to `edges_s[i + 1]`, and has the values of `row[i]`, or none if that is -1.

    `rival[i]` is a row that claims some of the same time (or -1), and `rival_s[i]` when that one starts.
    """

    layout: Layout
    periods: Periods
    placed: Placed
    edges_s: np.ndarray
    row: np.ndarray
    rival: np.ndarray
    rival_s: np.ndarray
    spacing_s: int
    notes: list[str]

    def pieces(self, values: np.ndarray) -> np.ndarray:
        """A value for each piece, from one for each row. NaN where there is none, or no telling which."""
        return np.where((self.row < 0) | (self.rival >= 0), np.nan, values[self.row])

    def means(self, pieces: np.ndarray, edges_s: np.ndarray) -> np.ndarray:
        """Time-weighted means between `edges_s`. NaN unless all of that time has a value."""
        if len(edges_s) < 2:
            return np.empty(0)
        cuts_s = self._cuts_s(edges_s)
        values = np.concatenate([[np.nan], pieces, [np.nan]])[np.searchsorted(self.edges_s, cuts_s[:-1], side="right")]
        shares = np.diff(cuts_s) / self.periods.step_s
        return np.add.reduceat(values * shares, np.searchsorted(cuts_s, edges_s[:-1]))

    def within(self, since_s: int, until_s: int) -> np.ndarray:
        """Which pieces have some time between the two."""
        return (self.edges_s[:-1] < until_s) & (self.edges_s[1:] > since_s)

    def cover(self) -> tuple[int, list[str]]:
        """How many periods the rows reach, and notes. Faults outside those periods do no harm, and pass."""
        periods, source, zone = self.periods, self.layout.sheet.source, self.periods.zone
        edges_s, (start_s, end_s) = periods.edges_s, self.edges_s[[0, -1]]
        covered = int(np.searchsorted(edges_s, end_s, side="right")) - 1
        if start_s > edges_s[0] or covered < periods.required:
            needed_s = edges_s[periods.required]
            lacks = [(edges_s[0], min(start_s, needed_s)), (max(end_s, edges_s[0]), needed_s)]
            apart = end_s <= edges_s[0] or start_s >= needed_s
            raise InputError(
                f"{source}: covers {span(start_s, end_s, zone)}, so it is too short for the run and lacks "
                f"{' and '.join(span(since, until, zone) for since, until in lacks if since < until)}; "
                "add those rows, or change time.start or time.steps"
                + ("; the series key year reads another year as the simulated one" if apart else "")
            )
        edges_s = edges_s[: covered + 1]
        clashes = np.flatnonzero(self.within(edges_s[0], edges_s[-1]) & (self.rival >= 0))
        refuse([self._clash(i) for i in clashes[:MAX_PROBLEMS]])
        notes = []
        if covered < periods.count:
            notes.append(f"ends at {shown(end_s, zone)}, so the last windows look less far ahead")
        lengths_s = np.diff(self.edges_s)[self.within(edges_s[0], edges_s[-1]) & (self.row >= 0)]
        if (lengths_s != periods.step_s).any() or not np.isin(edges_s[0], self.edges_s):
            minutes = " and ".join(f"{length_s / 60:g}" for length_s in np.unique(lengths_s)[:3])
            notes.append(f"rows of {minutes} minutes resampled to {periods.step_s // 60}-minute means")
        return covered, notes

    def _cuts_s(self, edges_s: np.ndarray) -> np.ndarray:
        inside_s = self.edges_s[(self.edges_s > edges_s[0]) & (self.edges_s < edges_s[-1])]
        cuts_s = np.sort(np.concatenate([edges_s, inside_s]), kind="stable")
        return cuts_s[np.diff(cuts_s, prepend=cuts_s[0] - 1) > 0]

    def _clash(self, i: int) -> str:
        sheet, zone = self.layout.sheet, self.periods.zone
        where, before = sheet.place(self.rival[i]), sheet.lines[self.row[i]]
        if apart_s := self.rival_s[i] - self.edges_s[i]:
            return (
                f"{where}: {apart_s / 60:g} minutes after line {before}, where other rows are "
                f"{self.spacing_s / 60:g} minutes apart; space the rows evenly"
            )
        hint = (
            ". If the file's clocks changed then, name its zone with the series key timezone" if zone else CLOCK_CHANGE
        )
        return f"{where}: {shown(self.edges_s[i], zone)} repeats line {before} with other values; remove one{hint}"


def align(layout: Layout, values: np.ndarray, periods: Periods, reading: Reading) -> Timeline:
    """A row holds for its stated length, or else for the usual time between rows. `values` is (rows, columns)."""
    placed = place(layout, values, periods, reading)
    order = np.argsort(placed.start_s, kind="stable")
    row, start_s, notes = placed.row[order], placed.start_s[order], [*layout.notes, *placed.notes]
    if not len(row):
        raise InputError(f"{layout.sheet.source}: has no row at a time that the clocks show; check its times")

    first = np.diff(start_s, prepend=start_s[0] - 1) > 0
    again, owner = np.flatnonzero(~first), np.cumsum(first)[~first] - 1
    copies, originals = values[row[again]], values[row[first][owner]]
    differs = ((copies != originals) & ~(np.isnan(copies) & np.isnan(originals))).any(axis=1)
    if not differs.all():
        lines = np.unique(layout.sheet.lines[row[again[~differs]]])
        notes.append(f"rows that repeat an earlier one were dropped ({len(lines):,}, from line {lines[0]})")
    rival = np.full(first.sum(), -1)
    rival[owner[differs]] = row[again[differs]]
    if differs.any() and periods.zone:
        notes.append(
            f"line {layout.sheet.lines[row[again[differs][0]]]} repeats a time with other values; if the file's clocks "
            f"change and {placed.clock} is not its zone, set the series key timezone"
        )
    row, start_s = row[first], start_s[first]

    stated_s = layout.times.length_s
    spacing_s = usual_spacing_s(start_s, periods.step_s if stated_s is None else int(stated_s[0]))
    end_s = start_s + (spacing_s if stated_s is None else np.maximum(stated_s[row], 1))
    next_s = np.append(start_s[1:], end_s[-1])
    if periods.zone and (np.abs(next_s - end_s) == 3600).any():  # a row through a clock change is an hour off
        off = np.flatnonzero(np.abs(next_s - end_s) == 3600)
        zone = placed.zone or periods.zone
        by_clock_s = wall_clock(next_s[off], zone) - wall_clock(start_s[off], zone)
        through = off[(by_clock_s == end_s[off] - start_s[off]) & (by_clock_s > 3600)]
        end_s[through] = next_s[through]
    crowded = np.flatnonzero((next_s < end_s) & (rival < 0))
    rival_s = start_s.copy()
    rival[crowded], rival_s[crowded] = row[crowded + 1], next_s[crowded]

    holes = np.flatnonzero(next_s > end_s)
    edges_s = np.append(np.insert(start_s, holes + 1, end_s[holes]), end_s[-1])
    row, rival, rival_s = (np.insert(each, holes + 1, -1) for each in (row, rival, rival_s))
    return Timeline(layout, periods, placed, edges_s, row, rival, rival_s, spacing_s, notes)
