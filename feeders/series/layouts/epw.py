"""EnergyPlus weather: eight lines of metadata, then unnamed columns for the hours 1 to 24 of local standard time.

A file begins like this:

    LOCATION,Town,State,Country,Source,123456,40.0,-105.0,-7.0,1650.0
    ...
    1999,1,1,1,60,?9?9,-3.0,-4.0,92,...
"""

import re

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.headers import Head, is_dated
from tdflex.feeders.files.sheets import HEAD_CHARACTERS, Sheet
from tdflex.feeders.files.tables import split_rows
from tdflex.feeders.files.workbook import Cell, Line
from tdflex.feeders.series.layouts.base import (
    PVGIS_CLOCK,
    Layout,
    Site,
    find_columns,
    stated_clock,
    stated_location,
    stated_sun_offset_s,
)
from tdflex.feeders.series.times import Times, read_days, read_integers
from tdflex.feeders.series.zones import HOUR_S

# The first columns, by pvlib's names, each with the number that marks a missing value.
_COLUMNS = {
    **dict.fromkeys(("year", "month", "day", "hour", "minute", "data_source_unct"), np.nan),
    **{"temp_air": 99.9, "temp_dew": 99.9, "relative_humidity": 999, "atmospheric_pressure": 999_999},
    **dict.fromkeys(("etr", "etrn", "ghi_infrared", "ghi", "dni", "dhi"), 9999),
    **dict.fromkeys(("global_hor_illum", "direct_normal_illum", "diffuse_horizontal_illum"), 999_999),
    **{"zenith_luminance": 9999, "wind_direction": 999, "wind_speed": 999},
}
_YEAR, _MONTH, _DAY, _HOUR, _MINUTE = range(5)


def head(text: str) -> tuple[str, Head] | None:
    """The delimiter, and a head that names the columns, if the text is an EPW file."""
    start = re.match(r'\s*"?LOCATION"?(?P<delimiter>[,;\t])', text)
    if not start:
        return None
    delimiter = start["delimiter"]
    above: list[Line] = []
    for line, cells in split_rows(text[:HEAD_CHARACTERS].replace('"', ""), delimiter):
        if len(cells) >= len(_COLUMNS) and str(cells[_YEAR]).isdigit() and is_dated(cells):
            others = [f"field_{i + 1}" for i in range(len(_COLUMNS), len(cells))]
            names: list[Cell] = [*_COLUMNS, *others]
            return delimiter, Head(above, line=1, names=names, units=[], first_line=line)
        above.append((line, cells))
    return None


def read(sheet: Sheet, _day_first: bool | None) -> Layout | None:
    if sheet.headers[: len(_COLUMNS)] != list(_COLUMNS) or not sheet.title.startswith("LOCATION"):
        return None
    _, first_line = sheet.head.above[0]
    filled = [cell for cell in first_line if cell != ""]
    if len(filled) < 5:
        raise InputError(f"{sheet.source}, line 1: must end with the latitude, longitude, time zone and elevation")
    latitude, longitude, utc_offset_h, altitude_m = filled[-4:]

    day_s = read_days(sheet, _YEAR, _MONTH, _DAY)
    hour = read_integers(sheet, _HOUR, 1, 24)
    end_s = hour * HOUR_S
    length_s = HOUR_S
    if len(hour) > 1 and hour[0] == hour[1]:  # several rows an hour, each with the minute at which it ends
        minute = read_integers(sheet, _MINUTE, 1, 60)
        end_s = end_s - HOUR_S + 60 * minute
        length_s = 60 * int(minute.min())

    clock = stated_clock(sheet, utc_offset_h, "the file's first line")
    sun_offset_s = -length_s // 2  # the middle of the row
    pvgis_offset = re.search(r"Irradiance Time Offset \(h\): ?(\S+)", sheet.title)
    if pvgis_offset:  # PVGIS writes the site's zone on the first line, and its rows in UTC all the same
        clock = PVGIS_CLOCK
        sun_offset_s = stated_sun_offset_s(sheet, pvgis_offset[1])

    columns = find_columns(sheet, ghi="ghi", dni="dni", dhi="dhi", temp_air="tempair", wind_speed="windspeed")
    return Layout(
        "EPW",
        sheet,
        Times(day_s, end_s),
        time_columns=(_HOUR, _YEAR, _MONTH, _DAY, _MINUTE),
        clock=clock,
        stamps="end",
        typical=True,
        site=Site(stated_location(sheet, latitude, longitude, altitude_m), columns, sun_offset_s),
        missing=dict(enumerate(_COLUMNS.values())),
    )
