"""A column of any file as a value for each period, with its forecast and its history."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, quoted
from tdflex.feeders.series.description import describe, description
from tdflex.feeders.series.gaps import Column
from tdflex.feeders.series.keys import PERSISTENCE, SeriesKeys
from tdflex.feeders.series.layouts import read_layout
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.placing import Reading
from tdflex.feeders.series.timeline import Timeline, align
from tdflex.feeders.series.units import energy_unit, other_than_mw, price_scale, row_hours
from tdflex.feeders.series.zones import DAY_S, instants, shown

__all__ = ["Series", "describe", "read_columns", "read_series"]


@dataclass(frozen=True)
class Series:
    """A value for each period. `past_actual` and `past_forecast` lead up to the first, with NaN where there is none.

    A persistence forecast of period k is made from actual values no later than period k - `lag`.
    """

    actual: np.ndarray
    forecast: np.ndarray | None
    past_actual: np.ndarray
    past_forecast: np.ndarray
    lag: int | None
    notes: tuple[str, ...]
    description: dict[str, Any]

    @property
    def planned(self) -> np.ndarray:
        """The forecast, or the series itself where it has none."""
        return self.actual if self.forecast is None else self.forecast

    def first(self, count: int) -> "Series":
        forecast = None if self.forecast is None else self.forecast[:count]
        return replace(self, actual=self.actual[:count], forecast=forecast)


def read_series(
    keys: SeriesKeys, stamps: Sequence[datetime], step_minutes: int, required: int, history: int = 0
) -> Series:
    """The file must cover the first `required` periods. If it ends after them, the result ends with it."""
    layout = read_layout(keys.file, None if keys.dates is None else keys.dates == "day_first")
    sheet = layout.sheet
    chosen = [sheet.choose(keys.column, "column") if keys.column else _only_column(layout)]
    if keys.forecast not in (None, PERSISTENCE):
        chosen.append(sheet.choose(keys.forecast, "forecast"))
    values = np.column_stack([layout.values(i, "%", keys.decimal) for i in chosen])
    periods = Periods.of(stamps, step_minutes, required, history)
    timeline = aligned(layout, values, periods, Reading(keys.timezone, keys.stamps, keys.year))

    for k, i in enumerate(chosen):
        if energy_unit(sheet.label(i)):  # rows of different lengths must first be made comparable
            values[:, k] *= timeline.spacing_s / 3600 / row_hours(timeline)
    if keys.scale == "peak":
        peak = float(np.nanmax(values[:, 0], initial=0))
        if peak <= 0:
            raise InputError(
                f"{keys.file}: column {sheet.headers[chosen[0]]} has no value above 0, so scale: peak cannot be used; "
                "choose another column, or give a factor"
            )
        values, scale = values / peak, 1 / peak
    else:
        values, scale = values * keys.scale, keys.scale
    columns = [Column.of(timeline, sheet.headers[i], values[:, k]) for k, i in enumerate(chosen)]
    series = series_of(columns[0], columns[1] if len(columns) > 1 else keys.forecast, scale)
    extra = _unit_notes(sheet.label(chosen[0]), keys, timeline.spacing_s)
    if len(set(chosen)) < len(chosen):
        extra.append("the forecast is the column itself, so it has no error")
    return replace(series, notes=(*series.notes, *about(keys.file, extra)))


def read_columns(
    file: str, stamps: Sequence[datetime], step_minutes: int, required: int, timezone: str | None = None
) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """Every column of numbers by its header, all of one length, and notes. Energy for each row becomes mean power."""
    layout = read_layout(file)
    sheet, chosen = layout.sheet, layout.value_columns()
    names = [sheet.headers[i] for i in chosen]
    if not names:
        raise InputError(f"{file}: has no column of numbers beside its times; add one")
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"{file}, line {sheet.head.line}: {listed(twice)} heads two columns; rename or remove one")
    values = np.column_stack([layout.values(i) for i in chosen])
    timeline = aligned(layout, values, Periods.of(stamps, step_minutes, required), Reading(timezone))
    count, notes = timeline.cover()
    if others := [name for i, name in enumerate(sheet.headers) if name and i not in (*chosen, *layout.time_columns)]:
        notes.append(f"columns that hold no numbers are ignored: {listed(others)}")
    if energy := [k for k, i in enumerate(chosen) if energy_unit(sheet.label(i))]:
        values[:, energy] /= row_hours(timeline)[:, None]
        notes.append(f"energy for each row was turned into mean power: {listed(names[k] for k in energy)}")
    if odd := [sheet.label(i) for i in chosen if other_than_mw(sheet.label(i))]:
        notes.append(f"not in MW by their headers, and not converted: {listed(odd)}")
    means = {}
    for name, column in zip(names, values.T, strict=True):
        means[name], more = Column.of(timeline, name, column).actual(count)
        notes += more
    count = min(map(len, means.values()))
    return {name: column[:count] for name, column in means.items()}, about(file, [*file_notes(timeline), *notes])


def aligned(layout: Layout, values: np.ndarray, periods: Periods, reading: Reading) -> Timeline:
    """As `align`, but a scenario with no zone may not run through a change of the file's clocks."""
    timeline = align(layout, values, periods, reading)
    if not periods.zone and (zone := timeline.placed.zone):
        wall_s = periods.edges_s[: periods.required + 1].copy()
        wall_s[-1] -= 1
        offsets_s = wall_s - np.array(instants(wall_s, zone))
        if (changed := (offsets_s != offsets_s[0, 0]).any(axis=0)).any():
            raise InputError(
                f"{layout.sheet.source}: its clocks ({zone}) change on {shown(wall_s[changed.argmax()], None)[:10]}, "
                f"within the run, and the scenario has no zone; set time.timezone, such as to {zone}"
            )
    return timeline


def series_of(column: Column, forecast: Column | str | None = None, scale: float = 1.0) -> Series:
    timeline = column.timeline
    count, notes = timeline.cover()
    actual, more = column.actual(count)
    read = description(column, forecast.name if isinstance(forecast, Column) else forecast, scale)
    planned, past, lag = None, np.full(timeline.periods.history, np.nan), None
    last: list[str] = []
    if isinstance(forecast, Column):
        (planned, last), past = forecast.forecast(len(actual)), forecast.past()
        read |= {f"forecast_{key}": value for key, value in description(forecast).items() if key.startswith("gap")}
    elif forecast:
        _check_a_day_earlier(timeline)
        (planned, last), past = column.actual(len(actual), DAY_S), column.past(DAY_S)
        lag = DAY_S // timeline.periods.step_s
    notes = [*file_notes(timeline), *notes, *more, *last]
    series = Series(actual, planned, column.past(), past, lag, about(timeline.layout.sheet.source, notes), read)
    return series.first(len(series.planned))


def file_notes(timeline: Timeline) -> list[str]:
    layout, notes = timeline.layout, list(timeline.notes)
    if layout.sheet.remarks and not layout.site:  # a weather file's legend is part of its layout
        line, cells = layout.sheet.remarks[0]
        first = quoted(" ".join(map(str, cells)).strip())
        notes.append(f"remarks and totals are ignored ({len(layout.sheet.remarks)}, from line {line}: {first})")
    return notes


def about(source: str, notes: Iterable[str]) -> tuple[str, ...]:
    return tuple(f"{source}: {note}" for note in dict.fromkeys(notes))


def _only_column(layout: Layout) -> int:
    columns = layout.value_columns()
    if len(columns) != 1:
        names = listed((repr(layout.sheet.headers[i]) for i in columns), 30)
        remedy = f"set column to one of {names}" if columns else "add one"
        raise InputError(f"{layout.sheet.source}: has {len(columns)} columns of numbers; {remedy}")
    return columns[0]


def _check_a_day_earlier(timeline: Timeline) -> None:
    source, periods = timeline.layout.sheet.source, timeline.periods
    if timeline.spacing_s > DAY_S:
        raise InputError(f"{source}: its rows are over a day long, so persistence would look ahead; remove forecast")
    if timeline.edges_s[0] > periods.first_s - DAY_S:
        raise InputError(
            f"{source}: forecast: persistence needs the day before the run, and the file begins at "
            f"{shown(timeline.edges_s[0], periods.zone)}; set time.start to "
            f"{shown(timeline.edges_s[0] + DAY_S, periods.zone)} or later, or name a forecast column"
        )


def _unit_notes(label: str, keys: SeriesKeys, spacing_s: int) -> list[str]:
    if keys.scale == "peak":
        return []
    if (unit := energy_unit(label)) and spacing_s != 3600:
        return [
            f"{label} is energy for each {spacing_s / 60:g} minutes, and scale multiplies it as written; the mean "
            f"power in {unit[:-1]} is {3600 / spacing_s:g} times that"
        ]
    if keys.scale == 1 and (factor := price_scale(label)):
        return [f"{label} looks like a price for each kWh; prices are for each MWh, so it may need scale: {factor}"]
    return []
