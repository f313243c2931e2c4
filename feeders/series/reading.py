"""Reads a column of any file as a value for each period, with its forecast and its history."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, quoted
from tdflex.feeders.series.description import description
from tdflex.feeders.series.gaps import Column
from tdflex.feeders.series.keys import PERSISTENCE, SeriesKeys
from tdflex.feeders.series.layouts import read_layout
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.placing import TimeKeys
from tdflex.feeders.series.timeline import Timeline, build_timeline
from tdflex.feeders.series.units import energy_unit, is_in_kw_or_gw, price_scale
from tdflex.feeders.series.zones import DAY_S, HOUR_S, format_date, format_time, instants


@dataclass(frozen=True)
class Series:
    """The mean of a quantity over each period."""

    actual: np.ndarray
    forecast: np.ndarray | None
    past_actual: np.ndarray  # over the periods that lead up to the first, with NaN where the file has no value
    past_forecast: np.ndarray
    lag: int | None  # a persistence forecast of period k is made from actual values no later than period k - lag
    notes: tuple[str, ...]
    description: dict[str, Any]

    @property
    def planned(self) -> np.ndarray:
        """The forecast, or the actual values where there is no forecast."""
        return self.actual if self.forecast is None else self.forecast

    def first(self, count: int) -> "Series":
        """The series over its first `count` periods."""
        forecast = None if self.forecast is None else self.forecast[:count]
        return replace(self, actual=self.actual[:count], forecast=forecast)

    def with_notes(self, source: str, notes: Iterable[str]) -> "Series":
        """The series with more notes about the file `source`."""
        return replace(self, notes=(*self.notes, *about(source, notes)))


def read_series(
    keys: SeriesKeys, stamps: Sequence[datetime], step_minutes: int, required: int, history: int = 0
) -> Series:
    """Read one column of a file, and its forecast, as means over the periods of a study.

    Parameters
    ----------
    keys : the file, the column, and how to read them.
    stamps : the start of each period, in the scenario's time zone if it has one.
    step_minutes : the length of a period.
    required : how many periods the file must cover. If it ends after these, the result ends with it.
    history : how many periods before the first to read as well.
    """
    day_first = None if keys.dates is None else keys.dates == "day_first"
    layout = read_layout(keys.file, day_first)
    sheet = layout.sheet
    actual_column = sheet.choose(keys.column, "column") if keys.column else _only_column(layout)
    columns = [actual_column]
    if keys.forecast not in (None, PERSISTENCE):
        columns.append(sheet.choose(keys.forecast, "forecast"))
    values = np.column_stack([layout.values(column, "%", keys.decimal) for column in columns])
    periods = Periods.of(stamps, step_minutes, required, history)
    timeline = checked_timeline(layout, values, periods, TimeKeys(keys.timezone, keys.stamps, keys.year))

    for k, column in enumerate(columns):
        if energy_unit(sheet.label(column)):  # restate the energy of every row for a row of the usual length
            values[:, k] *= timeline.spacing_s / HOUR_S / timeline.row_hours()
    values, scale = _scaled(values, keys, sheet.headers[actual_column])

    actual = Column.of(timeline, sheet.headers[actual_column], values[:, 0])
    notes = _unit_notes(sheet.label(actual_column), keys, timeline.spacing_s)
    forecast: Column | str | None = keys.forecast
    if len(columns) > 1:
        forecast = Column.of(timeline, sheet.headers[columns[1]], values[:, 1])
        if columns[1] == actual_column:
            notes.append("the forecast is the column itself, so it has no error")
    return series_of(actual, forecast, scale).with_notes(keys.file, notes)


def read_columns(
    file: str, stamps: Sequence[datetime], step_minutes: int, required: int, timezone: str | None = None
) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """Read every column of numbers in a file. A column of energy for each row becomes mean power.

    Parameters
    ----------
    stamps, step_minutes, required : the periods, as in `read_series`.
    timezone : the IANA name of the file's time zone, in place of any that it states.

    Returns
    -------
    The period means by header, all of one length, and notes for the user.
    """
    layout = read_layout(file)
    sheet = layout.sheet
    columns = layout.value_columns()
    names = [sheet.headers[column] for column in columns]
    if not names:
        raise InputError(f"{file}: has no column of numbers beside its times; add one")
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(f"{file}, line {sheet.head.line}: {listed(repeated)} heads two columns; rename or remove one")
    values = np.column_stack([layout.values(column) for column in columns])
    timeline = checked_timeline(layout, values, Periods.of(stamps, step_minutes, required), TimeKeys(timezone))
    count, notes = timeline.coverage()

    used = {*columns, *layout.time_columns}
    ignored = [header for column, header in enumerate(sheet.headers) if header and column not in used]
    if ignored:
        notes.append(f"columns that hold no numbers are ignored: {listed(ignored)}")
    labels = [sheet.label(column) for column in columns]
    energy = [k for k, label in enumerate(labels) if energy_unit(label)]
    if energy:
        values[:, energy] /= timeline.row_hours()[:, None]
        notes.append(f"energy for each row was turned into mean power: {listed(names[k] for k in energy)}")
    not_in_mw = [label for label in labels if is_in_kw_or_gw(label)]
    if not_in_mw:
        notes.append(f"not in MW by their headers, and not converted: {listed(not_in_mw)}")

    means = {}
    for name, row_values in zip(names, values.T, strict=True):
        means[name], gap_notes = Column.of(timeline, name, row_values).actual(count)
        notes += gap_notes
    shortest = min(map(len, means.values()))
    return {name: means[name][:shortest] for name in names}, about(file, [*_file_notes(timeline), *notes])


def checked_timeline(layout: Layout, values: np.ndarray, periods: Periods, keys: TimeKeys) -> Timeline:
    """As `build_timeline`, but a scenario with no time zone may not run through a change of the file's clocks."""
    timeline = build_timeline(layout, values, periods, keys)
    zone = timeline.placed.zone
    if periods.zone or not zone:
        return timeline
    wall_s = periods.edges_s[: periods.required + 1].copy()
    wall_s[-1] -= 1  # the run may end just as the clocks change
    first_s, last_s = instants(wall_s, zone)
    offset_at_start_s = wall_s[0] - first_s[0]
    changed = (wall_s - first_s != offset_at_start_s) | (wall_s - last_s != offset_at_start_s)
    if changed.any():
        raise InputError(
            f"{layout.sheet.source}: its clocks ({zone}) change on {format_date(wall_s[changed.argmax()])}, "
            f"within the run, and the scenario has no zone; set time.timezone, such as to {zone}"
        )
    return timeline


def series_of(column: Column, forecast: Column | str | None = None, scale: float = 1.0) -> Series:
    """The period means of a column. `forecast` is another column, or `PERSISTENCE` for its own values a day earlier.

    `scale` is only recorded: the columns are already scaled.
    """
    timeline = column.timeline
    count, coverage_notes = timeline.coverage()
    actual, gap_notes = column.actual(count)

    forecast_means = None
    forecast_notes: list[str] = []
    past_forecast = np.full(timeline.periods.history, np.nan)
    lag = None
    if isinstance(forecast, Column):
        forecast_means, forecast_notes = forecast.forecast(len(actual))
        past_forecast = forecast.past()
    elif forecast:
        _check_persistence(timeline)
        forecast_means, forecast_notes = column.actual(len(actual), earlier_s=DAY_S)
        past_forecast = column.past(earlier_s=DAY_S)
        lag = DAY_S // timeline.periods.step_s

    notes = about(timeline.layout.sheet.source, [*_file_notes(timeline), *coverage_notes, *gap_notes, *forecast_notes])
    record = description(column, forecast, scale)
    series = Series(actual, forecast_means, column.past(), past_forecast, lag, notes, record)
    return series.first(len(series.planned))  # a gap may end the forecast early


def about(source: str, notes: Iterable[str]) -> tuple[str, ...]:
    """The distinct notes, each after the name of the file that it is about."""
    return tuple(f"{source}: {note}" for note in dict.fromkeys(notes))


def _file_notes(timeline: Timeline) -> list[str]:
    notes = list(timeline.notes)
    remarks = timeline.layout.sheet.remarks
    if remarks and not timeline.layout.site:  # a weather file's legend is part of its layout
        line, cells = remarks[0]
        first = quoted(" ".join(map(str, cells)).strip())
        notes.append(f"remarks and totals are ignored ({len(remarks)}, from line {line}: {first})")
    return notes


def _only_column(layout: Layout) -> int:
    columns = layout.value_columns()
    if len(columns) != 1:
        names = listed((repr(layout.sheet.headers[i]) for i in columns), 30)
        remedy = f"set column to one of {names}" if columns else "add one"
        raise InputError(f"{layout.sheet.source}: has {len(columns)} columns of numbers; {remedy}")
    return columns[0]


def _scaled(values: np.ndarray, keys: SeriesKeys, header: str) -> tuple[np.ndarray, float]:
    """The values after the key scale, and its factor. The peak is that of the first column over the whole file."""
    if keys.scale != "peak":
        return values * keys.scale, keys.scale
    peak = float(np.nanmax(values[:, 0], initial=0))
    if peak <= 0:
        raise InputError(
            f"{keys.file}: column {header} has no value above 0, so scale: peak cannot be used; "
            "choose another column, or give a factor"
        )
    return values / peak, 1 / peak


def _check_persistence(timeline: Timeline) -> None:
    source = timeline.layout.sheet.source
    zone = timeline.periods.zone
    file_start_s = timeline.edges_s[0]
    if timeline.spacing_s > DAY_S:
        raise InputError(f"{source}: its rows are over a day long, so persistence would look ahead; remove forecast")
    if file_start_s > timeline.periods.first_s - DAY_S:
        raise InputError(
            f"{source}: forecast: persistence needs the day before the run, and the file begins at "
            f"{format_time(file_start_s, zone)}; set time.start to "
            f"{format_time(file_start_s + DAY_S, zone)} or later, or name a forecast column"
        )


def _unit_notes(label: str, keys: SeriesKeys, spacing_s: int) -> list[str]:
    """A note if the header's unit suggests another scale than the one given."""
    if keys.scale == "peak":
        return []
    unit = energy_unit(label)
    if unit and spacing_s != HOUR_S:
        return [
            f"{label} is energy for each {spacing_s / 60:g} minutes, and scale multiplies it as written; the mean "
            f"power in {unit[:-1]} is {HOUR_S / spacing_s:g} times that"
        ]
    factor = price_scale(label)
    if factor and keys.scale == 1:
        return [f"{label} looks like a price for each kWh; prices are for each MWh, so it may need scale: {factor}"]
    return []
