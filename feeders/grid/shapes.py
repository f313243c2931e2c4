"""A network's own profiles, as a value for each period of a run."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from tdflex.feeders.grid.network import Shape

DAY_S = 86_400
LEAP_DAY = 59  # days of a year before 29 February


def period_means(
    shapes: Mapping[int, Shape], stamps: pd.DatetimeIndex | Sequence[datetime], step_minutes: float
) -> tuple[np.ndarray, dict[int, int]]:
    """Each distinct shape's means (periods, shapes) over the periods that start at `stamps`, and each entry's column.

    The stamps' own clock counts, whatever their zone.
    """
    clock = pd.DatetimeIndex(stamps).tz_localize(None)
    since_midnight_s = (clock - clock.normalize()).total_seconds().to_numpy()
    day, in_leap_year = clock.dayofyear.to_numpy() - 1, np.asarray(clock.is_leap_year)
    # A year of values keeps to the date. Where it has no 29 February, the 28th is used twice.
    days = {
        365: day - (in_leap_year & (day >= LEAP_DAY)),
        366: day + (~in_leap_year & (day >= LEAP_DAY)),
    }
    columns = {shape: column for column, shape in enumerate(dict.fromkeys(shapes.values()))}
    values = np.empty((len(clock), len(columns)), dtype=complex)
    for shape, column in columns.items():
        start_s = since_midnight_s
        if shape.counts_from == "year":
            start_s = start_s + DAY_S * days.get(round(shape.span_s / DAY_S), day)
        values[:, column] = _means(shape, start_s, 60.0 * step_minutes)
    return values, {entry: columns[shape] for entry, shape in shapes.items()}


def _means(shape: Shape, start_s: np.ndarray, length_s: float) -> np.ndarray:
    if shape.at_s is not None:
        end_s = shape.span_s - -(start_s + length_s) % shape.span_s
        before = [] if shape.at_s[0] <= 0 else [0.0]  # the last point is also the one before the first
        return np.interp(end_s, [*before, *shape.at_s], np.append(shape.values[-1:][: len(before)], shape.values))
    count, first, width = len(shape.values), start_s % shape.span_s / shape.seconds, length_s / shape.seconds
    totals = np.append(0, np.cumsum(shape.values, dtype=complex))

    def total_to(position: np.ndarray) -> np.ndarray:
        turns, within = np.divmod(position, count)
        whole = np.minimum(within.astype(int), count - 1)
        return turns * totals[-1] + totals[whole] + (within - whole) * shape.values[whole]

    # A difference of sums would leave rounding where a shape is zero, as PV's is at night.
    return np.round((total_to(first + width) - total_to(first)) / width, 10)
