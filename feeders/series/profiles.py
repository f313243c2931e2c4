"""Load, PV availability and outdoor temperature for each period, from a user's files or the built-in day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from flexcore.errors import InputError
from flexcore.problems.uncertainty import LOAD_CLASSES
from tdflex.feeders.files.error_text import refuse
from tdflex.feeders.series.keys import ProfileKeys, SeriesKeys
from tdflex.feeders.series.periods import Periods
from tdflex.feeders.series.placing import OF_THE_SCENARIO
from tdflex.feeders.series.profile_table import read_profile_table
from tdflex.feeders.series.quantities import QUANTITIES, range_warnings
from tdflex.feeders.series.reading import Series, read_series
from tdflex.feeders.series.synthetic_day import synthetic
from tdflex.feeders.series.weather import read_weather

BUILT_IN = "the built-in synthetic summer day"


@dataclass(frozen=True)
class Profiles:
    """A feeder's profiles over n periods. The arrays are what is planned on: the forecast, where a series has one."""

    load: np.ndarray  # (n, 3) multiplies each load's stated power, by class
    pv_pu: np.ndarray  # (n,) the available share of the rating
    outdoor_c: np.ndarray  # (n,)
    notes: tuple[str, ...]
    measured: Mapping[str, Series] = field(default_factory=dict)  # the series that have a forecast, by key
    descriptions: Mapping[str, dict[str, Any]] = field(default_factory=dict)  # of all that were read from files


def feeder_profiles(
    source: str | ProfileKeys | None, stamps: Sequence[datetime], step_minutes: int, required: int, history: int = 0
) -> Profiles:
    """Read a feeder's profiles. They end with the shortest series, and any that is not given follows the built-in day.

    Parameters
    ----------
    source : the path of one table, the keys of each series, or None or "builtin" for the built-in day.
    stamps, step_minutes, required, history : the periods, as in `read_series`.
    """
    read: dict[str, Series] = {}
    if isinstance(source, ProfileKeys):
        read = _read_by_keys(source, stamps, step_minutes, required, history)
    elif source not in (None, "builtin"):
        read = read_profile_table(source, tuple(QUANTITIES), Periods.of(stamps, step_minutes, required))
        if "load" in read and read.keys() & LOAD_CLASSES:
            raise InputError(f"{source}: has load, which is for all classes, and a class too; keep one or the other")
    count = min((len(series.actual) for series in read.values()), default=len(stamps))
    read = {name: series.first(count) for name, series in read.items()}

    planned = {name: series.planned for name, series in read.items()}
    if "load" in planned:
        planned |= dict.fromkeys(LOAD_CLASSES, planned["load"])
    absent = [name for name in (*LOAD_CLASSES, "pv", "outdoor_c") if name not in planned]
    planned |= {name: synthetic(name, stamps[:count], step_minutes) for name in absent}
    return Profiles(
        load=np.column_stack([planned[name] for name in LOAD_CLASSES]),
        pv_pu=planned["pv"],
        outdoor_c=planned["outdoor_c"],
        notes=_feeder_notes(source, read, absent),
        measured={name: series for name, series in read.items() if series.forecast is not None},
        descriptions={name: series.description for name, series in read.items()},
    )


def _feeder_notes(source: str | ProfileKeys | None, read: Mapping[str, Series], absent: list[str]) -> tuple[str, ...]:
    notes = list(dict.fromkeys(note for series in read.values() for note in series.notes))
    if not read:
        notes.append(f"load, PV and outdoor temperature follow {BUILT_IN}")
    elif absent:
        lacks = "profiles: no series" if isinstance(source, ProfileKeys) else f"{source}: no column"
        notes.append(f"{lacks} for {', '.join(absent)}; using {BUILT_IN}'s")
    if isinstance(source, ProfileKeys) and source.weather and source.pv and source.outdoor_c:
        notes.append(f"{source.weather.file}: not used, since pv and outdoor_c have series of their own")
    return tuple(notes)


def system_series(
    source: str | SeriesKeys, stamps: Sequence[datetime], step_minutes: int, required: int, history: int = 0
) -> Series:
    """Read the multiplier of the transmission case's loads.

    Parameters
    ----------
    source : the keys of a series, the path of a table, "flat" or "builtin". The last two have an empty description.
    stamps, step_minutes, required, history : the periods, as in `read_series`.
    """
    if isinstance(source, SeriesKeys):
        return _checked("load", read_series(source, stamps, step_minutes, required, history))
    notes: tuple[str, ...] = ()
    if source == "flat":
        levels = np.ones(len(stamps))
    elif source == "builtin":
        levels = synthetic("system", stamps, step_minutes)
        notes = (f"system load follows {BUILT_IN}",)
    else:
        return read_profile_table(source, ("load",), Periods.of(stamps, step_minutes, required, history))["load"]
    return Series(
        actual=levels,
        forecast=None,
        past_actual=np.full(history, np.nan),
        past_forecast=np.full(history, np.nan),
        lag=None,
        notes=notes,
        description={},
    )


def _read_by_keys(
    keys: ProfileKeys, stamps: Sequence[datetime], step_minutes: int, required: int, history: int
) -> dict[str, Series]:
    """Each series that the keys name. A weather file gives the PV and the temperature that have no series."""
    read: dict[str, Series] = {}
    problems: list[str] = []
    for name, series_keys in keys.series.items():
        try:
            read[name] = _checked(name, read_series(series_keys, stamps, step_minutes, required, history))
        except InputError as error:
            problems += error.problems
    from_weather = [name for name in ("pv", "outdoor_c") if name not in keys.series]
    if keys.weather and from_weather:
        try:
            weather = read_weather(keys.weather, from_weather, stamps, step_minutes, required)
            read |= {name: _checked(name, series) for name, series in weather.items()}
        except InputError as error:
            problems += error.problems
    refuse(list(dict.fromkeys(problems)))
    if not stamps[0].tzinfo:
        _require_one_clock(read)
    return read


def _require_one_clock(read: Mapping[str, Series]) -> None:
    records = [series.description for series in read.values()]
    file_by_clock = {record["clock"]: record["file"] for record in records if record["clock_from"] != OF_THE_SCENARIO}
    if len(file_by_clock) > 1:
        files = " and ".join(f"{file} is in {clock}" for clock, file in file_by_clock.items())
        raise InputError(f"{files}, and the scenario has no zone to line them up in; set time.timezone")


def _checked(name: str, series: Series) -> Series:
    """The series, which must lie within the range of the quantity `name`. PV is clipped to its rating."""
    quantity = QUANTITIES[name]
    record = series.description
    for column, values in ((record["column"], series.actual), (record["forecast"], series.planned)):
        outside = values[quantity.is_outside(values)]
        if len(outside):
            remedy = "choose a column in °C" if name == "outdoor_c" else "set scale to peak, or to a factor"
            raise InputError(
                f"{record['file']}, column {column}: gives {outside[0]:g}, which is outside {quantity.low:g} to "
                f"{quantity.high:g}; {name} must be {quantity.meaning}, so {remedy}"
            )
    notes = range_warnings(name, np.append(series.actual, series.planned))
    if record["lowest"] < quantity.low or record["highest"] > quantity.high:
        notes.append(
            f"{record['column']} runs from {record['lowest']:g} to {record['highest']:g} elsewhere in the file, and "
            f"{name} must be {quantity.meaning}; check the key scale"
        )
    series = series.with_notes(record["file"], notes)
    if name != "pv":
        return series
    return replace(
        series,
        actual=series.actual.clip(0, 1),
        forecast=None if series.forecast is None else series.forecast.clip(0, 1),
        past_actual=series.past_actual.clip(0, 1),
        past_forecast=series.past_forecast.clip(0, 1),
    )
