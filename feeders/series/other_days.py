"""Moves rows to the days that they stand in for: one day to every day, or a typical or chosen year to the run's."""

from datetime import tzinfo

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.zones import DAY_S, instants, local_datetime, wall_clock

LOOK_BACK_DAYS = 9  # before the history: for persistence, the filling of forecasts, and any difference of zones
LOOK_AHEAD_DAYS = 2  # after the last period: for any difference of zones


def on_every_day(row: np.ndarray, clock_s: np.ndarray, periods: Periods, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Repeat the rows, which start at the times of day `clock_s`, on each day. Returns the rows and their instants."""
    before_midnight = clock_s < DAY_S
    if before_midnight.any():  # a closing 24:00 is the next day's 00:00
        row = row[before_midnight]
        clock_s = clock_s[before_midnight]
    days = _days_wanted(periods)
    wall_s = (days[:, None] * DAY_S + clock_s).ravel()
    return _follow_the_clock(np.tile(row, len(days)), wall_s, zone)


def in_simulated_years(
    layout: Layout,
    row: np.ndarray,
    start_s: np.ndarray,
    periods: Periods,
    zone: tzinfo,
    year: int | None,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """Move the rows, which start at `start_s`, to other years. Returns the rows and their new instants.

    A row keeps its month, day and wall time. 29 February is dropped where the new year has none, and is a copy of
    28 February where only the new year has one.
    """
    wall_s = wall_clock(start_s, zone)
    in_first_pass = instants(wall_s, zone)[0] == start_s  # the clocks repeat an hour on another date in the new year
    row = row[in_first_pass]
    wall_s = wall_s[in_first_pass]

    dates = (wall_s // DAY_S).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    years_since_1970, month_index = np.divmod(months.astype(int), 12)
    years = years_since_1970 + 1970
    day_index = (dates - months).astype(int)  # both indices count from 0
    is_february_28 = (month_index == 1) & (day_index == 27)
    is_february_29 = (month_index == 1) & (day_index == 28)
    has_leap_day = np.isin(years, years[is_february_29])
    if layout.typical:  # its rows are one year, whatever years they state
        has_leap_day[:] = is_february_29.any()

    new_rows = []
    new_walls_s = []
    for new_years in _new_years(layout, years, periods, year, notes):
        new_months = ((new_years - 1970) * 12 + month_index).astype("datetime64[M]")
        new_dates = new_months.astype("datetime64[D]") + day_index
        new_wall_s = new_dates.astype(int) * DAY_S + wall_s % DAY_S
        exists = new_dates.astype("datetime64[M]") == new_months
        month_goes_on = (new_dates + 1).astype("datetime64[M]") == new_months
        copied = is_february_28 & ~has_leap_day & month_goes_on
        copy_wall_s = new_wall_s[copied] + DAY_S
        new_rows += [row[exists], row[copied]]
        new_walls_s += [new_wall_s[exists], copy_wall_s]
        near_the_run = (copy_wall_s + DAY_S > periods.first_s) & (copy_wall_s - DAY_S < periods.edges_s[-1])
        if near_the_run.any():
            notes.append("has no 29 February, so 28 February is used again")
    if not sum(map(len, new_rows)):
        raise InputError(f"{layout.sheet.source}: has only 29 February, which the simulated year lacks; add other days")
    return _follow_the_clock(np.concatenate(new_rows), np.concatenate(new_walls_s), zone)


def _new_years(
    layout: Layout, years: np.ndarray, periods: Periods, year: int | None, notes: list[str]
) -> list[np.ndarray]:
    """The new year of each row, for each copy of the file.

    A typical year is copied to every year of the run. Any other file moves as a whole, so that `year` becomes
    the year in which the run starts.
    """
    if layout.typical:
        note = "is a typical year, read as each simulated year"
        notes.append(f"{note}; the key year is not used" if year else note)
        years_wanted = _days_wanted(periods).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
        return [np.full_like(years, wanted) for wanted in np.unique(years_wanted)]

    assert year is not None
    if year not in years:
        raise InputError(
            f"{layout.sheet.source}: has no rows in {year}; set year to one from {years.min()} to {years.max()}"
        )
    simulated = local_datetime(periods.first_s, periods.zone).year
    if simulated != year:
        notes.append(f"its year {year} is read as {simulated}, date for date, so the days of the week may differ")
    return [years + simulated - year]


def _days_wanted(periods: Periods) -> np.ndarray:
    """The days since 1970 from which the run may read."""
    first = periods.past_edges_s[0] // DAY_S - LOOK_BACK_DAYS
    last = periods.edges_s[-1] // DAY_S + LOOK_AHEAD_DAYS
    return np.arange(first, last + 1)


def _follow_the_clock(row: np.ndarray, wall_s: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The rows and their instants. A row is left out if the clocks skip its time, and doubled if they repeat it."""
    first_s, last_s = instants(wall_s, zone)
    exists = first_s <= last_s
    repeated = first_s < last_s
    return np.concatenate([row[exists], row[repeated]]), np.concatenate([first_s[exists], last_s[repeated]])
