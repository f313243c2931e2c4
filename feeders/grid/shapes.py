"""A network's own profiles, as a value for each period of a run."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from tdflex.feeders.grid.network import Shape

DAY_S = 86_400
LEAP_DAY = 59  # days of a year before 29 February
DECIMALS = 10  # a difference of sums would leave rounding where a shape is zero, as PV's is at night


def period_means(
    shapes: Mapping[int, Shape], stamps: pd.DatetimeIndex | Sequence[datetime], step_minutes: float
) -> tuple[np.ndarray, dict[int, int]]:
    """The value of each profile in each period.

    Parameters
    ----------
    shapes : mapping
        The profile of each entry of the scale that has one. Entries may share a profile.
    stamps : sequence of datetime
        The periods' starts. Their own wall clock counts, whatever their zone.
    step_minutes : float
        The length of a period.

    Returns
    -------
    values : (periods, distinct shapes) complex array
    columns : dict
        The column of `values` that each entry follows.
    """
    clock = pd.DatetimeIndex(stamps).tz_localize(None)
    since_midnight_s = (clock - clock.normalize()).total_seconds().to_numpy()
    day = clock.dayofyear.to_numpy() - 1
    in_leap_year = np.asarray(clock.is_leap_year)
    # A year of values keeps to the date. Where it has no 29 February, the 28th is used twice.
    day_by_year_length = {
        365: day - (in_leap_year & (day >= LEAP_DAY)),
        366: day + (~in_leap_year & (day >= LEAP_DAY)),
    }

    length_s = 60.0 * step_minutes
    column_of = {shape: column for column, shape in enumerate(dict.fromkeys(shapes.values()))}
    values = np.empty((len(clock), len(column_of)), dtype=complex)
    for shape, column in column_of.items():
        start_s = since_midnight_s
        if shape.counts_from == "year":
            start_s = start_s + DAY_S * day_by_year_length.get(round(shape.span_s / DAY_S), day)
        if shape.at_s is None:
            values[:, column] = _means(shape, start_s, length_s)
        else:
            values[:, column] = _interpolated(shape, start_s + length_s)
    return values, {entry: column_of[shape] for entry, shape in shapes.items()}


def _interpolated(shape: Shape, time_s: np.ndarray) -> np.ndarray:
    """The values at these times of a shape that is given as points."""
    assert shape.at_s is not None
    within_s = shape.span_s - (-time_s % shape.span_s)  # in (0, span], so that a whole span ends on the last point
    if shape.at_s[0] <= 0:
        return np.interp(within_s, shape.at_s, shape.values)
    # The shape repeats, so its last point is also the one at time zero.
    return np.interp(within_s, np.append(0.0, shape.at_s), np.append(shape.values[-1], shape.values))


def _means(shape: Shape, start_s: np.ndarray, length_s: float) -> np.ndarray:
    """The means of a piecewise constant shape over these periods, as differences of its integral."""
    count = len(shape.values)
    totals = np.append(0, np.cumsum(shape.values, dtype=complex))

    def integral_to(position: np.ndarray) -> np.ndarray:
        """A position counts the shape's intervals from its start."""
        repeats, within = np.divmod(position, count)
        interval = np.minimum(within.astype(int), count - 1)
        return repeats * totals[-1] + totals[interval] + (within - interval) * shape.values[interval]

    start = start_s % shape.span_s / shape.seconds
    width = length_s / shape.seconds
    return np.round((integral_to(start + width) - integral_to(start)) / width, DECIMALS)
