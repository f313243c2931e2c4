"""What a layout says of a sheet: when each row is, on which clock, and for a weather file what its columns hold."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.dates import MAX_UTC_OFFSET_H
from tdflex.feeders.files.error_text import quoted
from tdflex.feeders.files.number_columns import holds_numbers, read_numbers
from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.series.times import Times
from tdflex.feeders.series.zones import HOUR_S, Clock, fixed

Stamps = Literal["start", "end", "unknown"]  # which end of its period a row's time marks

PVGIS_CLOCK = Clock(fixed(0), "PVGIS's layout")


class Plane(NamedTuple):
    """The orientation of PV panels."""

    tilt_deg: float
    azimuth_deg: float  # clockwise from north


@dataclass(frozen=True)
class Location:
    latitude: float
    longitude: float
    altitude_m: float


@dataclass(frozen=True)
class Site:
    """What a PV model needs to know of a weather file."""

    location: Location
    columns: Mapping[str, int]  # by pvlib's names, such as ghi and temp_air
    sun_offset_s: np.ndarray | int = 0  # the sun's position is taken this long after the row's time
    plane: Plane | None = None  # for which the file states its irradiance


@dataclass(frozen=True, eq=False)
class Layout:
    """A sheet whose kind has been recognised, and whose times have been read."""

    name: str
    sheet: Sheet
    times: Times
    time_columns: tuple[int, ...]  # all that say when a row is, the main one first
    clock: Clock | None = None  # if the file or its kind states one
    stamps: Stamps = "start"
    counted: bool = False  # whether the hours are numbered, perhaps straight through a clock change
    typical: bool = False  # whether it is a typical year, which stands for any year
    site: Site | None = None  # of a weather file
    missing: Mapping[int, float] = field(default_factory=dict)  # by column, the number that marks a missing value
    decimal: str | None = None  # "point" or "comma", if the kind of file settles that
    notes: tuple[str, ...] = ()

    def value_columns(self) -> list[int]:
        """The columns that have a header and hold numbers, other than the times."""
        others = (i for i, header in enumerate(self.sheet.headers) if header and i not in self.time_columns)
        return [i for i in others if holds_numbers(self.sheet, i)]

    def values(self, column: int, unit: str = "", decimal: str | None = None) -> np.ndarray:
        """A column's value in each row, with NaN where it is missing. `unit` and `decimal` are as in `read_numbers`."""
        values = read_numbers(self.sheet, column, unit, decimal or self.decimal)
        values[values == self.missing.get(column, np.nan)] = np.nan
        return values


def find_columns(sheet: Sheet, **patterns: str) -> dict[str, int]:
    """The column that matches each pattern, as in `Sheet.find`, for those that the sheet has."""
    columns = {name: sheet.find(pattern) for name, pattern in patterns.items()}
    return {name: column for name, column in columns.items() if column is not None}


def stated_number(sheet: Sheet, what: str, cell: object, limit: float) -> float:
    """A number in a file's metadata, which must lie within `limit` of zero. `what` names it in the error."""
    text = str(cell).strip().replace(",", ".").replace("\u2212", "-")
    if not re.fullmatch(r"[-+]?\d+(\.\d*)?", text) or abs(float(text)) > limit:
        raise InputError(
            f"{sheet.source}: the lines above the table give {quoted(cell)} for the {what}; "
            f"it must be a number from -{limit:g} to {limit:g}"
        )
    return float(text)


def stated_location(sheet: Sheet, latitude: object, longitude: object, altitude_m: object) -> Location:
    return Location(
        stated_number(sheet, "latitude", latitude, 90),
        stated_number(sheet, "longitude", longitude, 180),
        stated_number(sheet, "elevation", altitude_m, 9000),
    )


def stated_clock(sheet: Sheet, utc_offset_h: object, origin: str) -> Clock:
    return Clock(fixed(stated_number(sheet, "time zone", utc_offset_h, MAX_UTC_OFFSET_H)), origin)


def stated_sun_offset_s(sheet: Sheet, offset_h: object) -> int:
    """PVGIS's "Irradiance Time Offset": how long after a row's time the satellite measured the irradiance."""
    return round(HOUR_S * stated_number(sheet, "time offset", offset_h, 1))
