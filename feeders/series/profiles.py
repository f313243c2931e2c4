"""Load, sun and outdoor temperature for each period, from a user's files or the built-in day."""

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
from tdflex.feeders.series.quantities import QUANTITIES, doubts
from tdflex.feeders.series.reading import Series, about, read_series
from tdflex.feeders.series.synthetic_day import synthetic
from tdflex.feeders.series.weather import read_weather

BUILT_IN = "the built-in synthetic summer day"


@dataclass(frozen=True)
class Profiles:
    """`load` (n, 3) multiplies each load's stated power, by class. `pv_pu` (n,) is a share of the rating.

    The arrays are what is planned on. `measured` holds, by its key, each series that has a forecast and so differs.
    """

    load: np.ndarray
    pv_pu: np.ndarray
    outdoor_c: np.ndarray
    notes: tuple[str, ...]
    measured: Mapping[str, Series] = field(default_factory=dict)
    descriptions: Mapping[str, dict[str, Any]] = field(default_factory=dict)


def feeder_profiles(
    source: str | ProfileKeys | None, stamps: Sequence[datetime], step_minutes: int, required: int, history: int = 0
) -> Profiles:
    """A file must cover the first `required` periods. If it ends after them, the result ends with it."""
    read: dict[str, Series] = {}
    if isinstance(source, ProfileKeys):
        read = _chosen(source, stamps, step_minutes, required, history)
    elif source not in (None, "builtin"):
        read = read_profile_table(source, tuple(QUANTITIES), Periods.of(stamps, step_minutes, required))
        if "load" in read and read.keys() & LOAD_CLASSES:
            raise InputError(f"{source}: has load, which is for all classes, and a class too; keep one or the other")
    stamps = stamps[: min((len(series.actual) for series in read.values()), default=len(stamps))]
    read = {name: series.first(len(stamps)) for name, series in read.items()}
    given = {name: series.planned for name, series in read.items()}
    if "load" in given:
        given |= dict.fromkeys(LOAD_CLASSES, given["load"])

    notes = list(dict.fromkeys(note for series in read.values() for note in series.notes))
    absent = [name for name in (*LOAD_CLASSES, "pv", "outdoor_c") if name not in given]
    if not read:
        notes.append(f"load, PV and outdoor temperature follow {BUILT_IN}")
    elif absent:
        lacks = "profiles: no series" if isinstance(source, ProfileKeys) else f"{source}: no column"
        notes.append(f"{lacks} for {', '.join(absent)}; using {BUILT_IN}'s")
    if isinstance(source, ProfileKeys) and source.weather and source.pv and source.outdoor_c:
        notes.append(f"{source.weather.file}: not used, since pv and outdoor_c have series of their own")
    given |= {name: synthetic(name, stamps, step_minutes) for name in absent}
    return Profiles(
        np.column_stack([given[name] for name in LOAD_CLASSES]),
        given["pv"],
        given["outdoor_c"],
        tuple(notes),
        {name: series for name, series in read.items() if series.forecast is not None},
        {name: series.description for name, series in read.items()},
    )


def system_series(
    source: str | SeriesKeys, stamps: Sequence[datetime], step_minutes: int, required: int, history: int = 0
) -> Series:
    """The multiplier of the transmission case's loads. `flat` and `builtin` have an empty description."""
    if isinstance(source, SeriesKeys):
        return _checked("load", read_series(source, stamps, step_minutes, required, history))
    if source not in ("flat", "builtin"):
        return read_profile_table(source, ("load",), Periods.of(stamps, step_minutes, required, history))["load"]
    levels = np.ones(len(stamps)) if source == "flat" else synthetic("system", stamps, step_minutes)
    notes = () if source == "flat" else (f"system load follows {BUILT_IN}",)
    return Series(levels, None, np.full(history, np.nan), np.full(history, np.nan), None, notes, {})


def system_load(
    source: str | SeriesKeys, stamps: Sequence[datetime], step_minutes: int, required: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The system's multiplier that is planned on in each period, and notes. A file ends as a feeder's may."""
    series = system_series(source, stamps, step_minutes, required)
    return series.planned, series.notes


def _chosen(
    keys: ProfileKeys, stamps: Sequence[datetime], step_minutes: int, required: int, history: int
) -> dict[str, Series]:
    read: dict[str, Series] = {}
    problems: list[str] = []
    for name, chosen in keys.series.items():
        try:
            read[name] = _checked(name, read_series(chosen, stamps, step_minutes, required, history))
        except InputError as error:
            problems += error.problems
    if keys.weather and (wanted := [name for name in ("pv", "outdoor_c") if name not in keys.series]):
        try:
            weather = read_weather(keys.weather, wanted, stamps, step_minutes, required)
            read |= {name: _checked(name, series) for name, series in weather.items()}
        except InputError as error:
            problems += error.problems
    refuse(list(dict.fromkeys(problems)))
    described = [series.description for series in read.values()]
    clocks = {each["clock"]: each["file"] for each in described if each["clock_from"] != OF_THE_SCENARIO}
    if len(clocks) > 1 and not stamps[0].tzinfo:
        files = " and ".join(f"{file} is in {clock}" for clock, file in clocks.items())
        raise InputError(f"{files}, and the scenario has no zone to line them up in; set time.timezone")
    return read


def _checked(name: str, series: Series) -> Series:
    """Within the quantity's range, and with PV clipped to the rating."""
    quantity, read = QUANTITIES[name], series.description
    for column, values in ((read["column"], series.actual), (read["forecast"], series.planned)):
        if len(outside := values[(values < quantity.low) | (values > quantity.high)]):
            remedy = "choose a column in °C" if name == "outdoor_c" else "set scale to peak, or to a factor"
            raise InputError(
                f"{read['file']}, column {column}: gives {outside[0]:g}, which is outside {quantity.low:g} to "
                f"{quantity.high:g}; {name} must be {quantity.meaning}, so {remedy}"
            )
    notes = doubts(name, np.append(series.actual, series.planned))
    if read["lowest"] < quantity.low or read["highest"] > quantity.high:
        notes.append(
            f"{read['column']} runs from {read['lowest']:g} to {read['highest']:g} elsewhere in the file, and {name} "
            f"must be {quantity.meaning}; check the key scale"
        )
    series = replace(series, notes=(*series.notes, *about(read["file"], notes)))
    if name != "pv":
        return series
    return replace(
        series,
        actual=series.actual.clip(0, 1),
        forecast=None if series.forecast is None else series.forecast.clip(0, 1),
        past_actual=series.past_actual.clip(0, 1),
        past_forecast=series.past_forecast.clip(0, 1),
    )
