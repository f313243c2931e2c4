"""What a layout says of a sheet: when each row is, on which clock, and for a weather file what its columns hold."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import quoted
from tdflex.feeders.files.number_columns import holds_numbers, read_numbers
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.series.times import Times
from tdflex.feeders.series.zones import Clock

Stamps = Literal["start", "end", "unknown"]


@dataclass(frozen=True)
class Site:
    """`columns` is by pvlib's names. The sun of a row is that of `sun_s` after the row's own time.

    `plane` is the tilt and the azimuth for which a file states its irradiance, if it has one.
    """

    latitude: float
    longitude: float
    altitude_m: float
    columns: Mapping[str, int]
    sun_s: np.ndarray | int = 0
    plane: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Layout:
    """`counted`: hours are numbered, perhaps straight through a clock change. `missing`: a column's mark of a gap."""

    name: str
    sheet: Sheet
    times: Times
    time_columns: tuple[int, ...]
    clock: Clock | None = None
    stamps: Stamps = "start"
    counted: bool = False
    typical: bool = False
    site: Site | None = None
    missing: Mapping[int, float] = field(default_factory=dict)
    decimal: str | None = None
    notes: tuple[str, ...] = ()

    def value_columns(self) -> list[int]:
        others = (i for i, name in enumerate(self.sheet.headers) if name and i not in self.time_columns)
        return [i for i in others if holds_numbers(self.sheet, i)]

    def values(self, column: int, unit: str = "", decimal: str | None = None) -> np.ndarray:
        values = read_numbers(self.sheet, column, unit, decimal or self.decimal)
        values[values == self.missing.get(column, np.nan)] = np.nan
        return values


def found_columns(sheet: Sheet, **patterns: str) -> dict[str, int]:
    return {name: column for name, pattern in patterns.items() if (column := sheet.find(pattern)) is not None}


def stated(sheet: Sheet, what: str, cell: object, limit: float) -> float:
    """A number in a file's metadata, which lies within `limit` of zero."""
    text = str(cell).strip().replace(",", ".").replace("\u2212", "-")
    if not re.fullmatch(r"[-+]?\d+(\.\d*)?", text) or abs(float(text)) > limit:
        raise InputError(
            f"{sheet.source}: the lines above the table give {quoted(cell)} for the {what}; "
            f"it must be a number from -{limit:g} to {limit:g}"
        )
    return float(text)


def stated_place(sheet: Sheet, latitude: object, longitude: object, altitude: object) -> tuple[float, float, float]:
    return (
        stated(sheet, "latitude", latitude, 90),
        stated(sheet, "longitude", longitude, 180),
        stated(sheet, "elevation", altitude, 9000),
    )
