"""Load, sun and outdoor temperature for each period, from a user's table or the built-in day."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from flexcore.errors import InputError
from flexcore.problems.uncertainty import LOAD_CLASSES
from tdflex.feeders.files.complaints import refuse
from tdflex.feeders.files.numerals import Numerals
from tdflex.feeders.files.tables import Table, read_table
from tdflex.feeders.series.synthetic_day import synthetic
from tdflex.feeders.series.timeline import TIME_COLUMNS, align

MAX_ROWS = 1_100_000  # two years of minutes
BUILT_IN = "the built-in synthetic summer day"


@dataclass(frozen=True)
class Profiles:
    """`load` (n, 3) multiplies each load's stated power, by class. `pv_pu` (n,) is a share of the rating."""

    load: np.ndarray
    pv_pu: np.ndarray
    outdoor_c: np.ndarray
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Quantity:
    """Values beyond `low` and `high` are taken for another unit."""

    spellings: tuple[str, ...]
    unit: str
    low: float
    high: float
    meaning: str


def _share(names: Sequence[str], low: float, high: float, meaning: str) -> _Quantity:
    spellings = tuple(f"{name} {unit}" for name in names for unit in ("", "pu", "factor", "multiplier", "profile"))
    return _Quantity(spellings, "%", low, high, meaning)


def _load(*names: str) -> _Quantity:
    return _share(names, 0, 5, "a multiplier of the network's stated load (1 = as stated), not percent, kW or MW")


_QUANTITIES = {
    "load": _load("load", "loads", "demand", "system load"),
    "residential": _load("residential", "residential load", "load residential", "res", "household"),
    "commercial": _load("commercial", "commercial load", "load commercial", "com"),
    "industrial": _load("industrial", "industrial load", "load industrial", "ind"),
    # Measured output dips below 0 at night and passes the rating at the edge of a cloud.
    "pv": _share(("pv", "solar", "sun"), -0.02, 1.2, "a share of the rating (0 to 1), not percent, kW or W/m²"),
    "outdoor_c": _Quantity(
        tuple(
            f"{name} {unit}"
            for name in ("outdoor", "outdoor temp", "outdoor temperature", "temp", "temperature", "ambient", "t out")
            for unit in ("", "c", "deg c", "celsius")
        ),
        "C",
        -60,
        60,
        "in °C, not °F or kelvin",
    ),
}


def feeder_profiles(source: str | None, stamps: Sequence[datetime], step_minutes: int, required: int) -> Profiles:
    """A file must cover the first `required` periods. If it ends after them, the result ends with it."""
    names = (*LOAD_CLASSES, "pv", "outdoor_c")
    if source is None or source == "builtin":
        given: dict[str, np.ndarray] = {}
        notes = [f"load, PV and outdoor temperature follow {BUILT_IN}"]
    else:
        given, notes = _read(source, tuple(_QUANTITIES), stamps, step_minutes, required)
        stamps = stamps[: len(next(iter(given.values())))]
        if "load" in given:
            if given.keys() & LOAD_CLASSES:
                raise InputError(
                    f"{source}: has load, which is for all classes, and a class too; keep one or the other"
                )
            given |= dict.fromkeys(LOAD_CLASSES, given["load"])
        if absent := [name for name in names if name not in given]:
            notes.append(f"{source}: no column for {', '.join(absent)}; using the built-in synthetic summer day's")
    series = {name: given[name] if name in given else synthetic(name, stamps, step_minutes) for name in names}
    load = np.column_stack([series[name] for name in LOAD_CLASSES])
    return Profiles(load, series["pv"], series["outdoor_c"], tuple(notes))


def system_load(
    source: str, stamps: Sequence[datetime], step_minutes: int, required: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The multiplier of the transmission case's loads in each period, and notes. A file ends as a feeder's may."""
    if source == "flat":
        return np.ones(len(stamps)), ()
    if source == "builtin":
        return synthetic("system", stamps, step_minutes), (f"system load follows {BUILT_IN}",)
    given, notes = _read(source, ("load",), stamps, step_minutes, required)
    return given["load"], tuple(notes)


def _read(
    source: str, wanted: Sequence[str], stamps: Sequence[datetime], step_minutes: int, required: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    columns = TIME_COLUMNS | {name: quantity.spellings for name, quantity in _QUANTITIES.items()}
    table = read_table(source, columns, MAX_ROWS, index="time")
    problems = list(table.problems)
    numerals = Numerals(table, _QUANTITIES)
    values = {name: _column(table, name, numerals, problems) for name in wanted if name in table.headers}
    if not values:
        problems.append(f"{source}: has no column of values; add {' or '.join(wanted)}")
    try:
        timeline = align(table, stamps, step_minutes, required)
    except InputError as error:
        refuse([*problems, *error.problems])
        raise
    used = np.unique(timeline.row)
    for name, column in values.items():
        problems += [
            f"{table.place(table.rows[i].line, name)}: a gap, with no value; fill it in"
            for i in used[np.isnan(column[used])]
        ]
    refuse(problems)

    notes = list(timeline.notes)
    for name in ("load", *LOAD_CLASSES):
        if name in values and (peak := values[name][used].max()) > 1.5:
            notes.append(f"{source}: {name} reaches {peak:g} times the stated load; check that it is not in MW")
    if "pv" in values and not 0 <= values["pv"][used].min() <= values["pv"][used].max() <= 1:
        values["pv"] = values["pv"].clip(0, 1)
        notes.append(f"{source}: pv values just outside 0 to 1 were clipped to that range")
    return {name: timeline.means(column) for name, column in values.items()}, notes


def _column(table: Table, name: str, numerals: Numerals, problems: list[str]) -> np.ndarray:
    """NaN where a cell is empty. A cell that is reported here becomes 0, so that it is not also called a gap."""
    quantity = _QUANTITIES[name]
    values = np.zeros(len(table.rows))
    for i, row in enumerate(table.rows):
        try:
            value = numerals.read(row.cells.get(name, ""), quantity.unit)
            values[i] = np.nan if value is None else value
        except ValueError as error:
            problems.append(f"{table.place(row.line, name)}: {error}")
    outside = np.flatnonzero((values < quantity.low) | (values > quantity.high))
    if len(outside):
        others = f" (as are {len(outside) - 1} more)" if len(outside) > 1 else ""
        problems.append(
            f"{table.place(table.rows[outside[0]].line, name)}: {values[outside[0]]:g} is outside {quantity.low:g} to "
            f"{quantity.high:g}{others}; {name} must be {quantity.meaning}"
        )
    return values
