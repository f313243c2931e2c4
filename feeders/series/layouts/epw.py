"""EnergyPlus weather: eight lines of metadata, then unnamed columns for the hours 1 to 24 of local standard time."""

import re

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.headers import Head, is_dated
from tdflex.feeders.files.sheets import HEAD_CHARACTERS, Sheet
from tdflex.feeders.files.tables import split_rows
from tdflex.feeders.files.workbook import Cell, Line
from tdflex.feeders.series.layouts.base import Layout, Site, found_columns, stated, stated_place
from tdflex.feeders.series.times import Times, read_days, read_whole
from tdflex.feeders.series.zones import Clock, fixed

# The first columns, by pvlib's names, each with its mark of a missing value.
_COLUMNS = {
    **dict.fromkeys(("year", "month", "day", "hour", "minute", "data_source_unct"), np.nan),
    **{"temp_air": 99.9, "temp_dew": 99.9, "relative_humidity": 999, "atmospheric_pressure": 999_999},
    **dict.fromkeys(("etr", "etrn", "ghi_infrared", "ghi", "dni", "dhi"), 9999),
    **dict.fromkeys(("global_hor_illum", "direct_normal_illum", "diffuse_horizontal_illum"), 999_999),
    **{"zenith_luminance": 9999, "wind_direction": 999, "wind_speed": 999},
}


def head(text: str) -> tuple[str, Head] | None:
    if not (start := re.match(r'\s*"?LOCATION"?([,;\t])', text)):
        return None
    above: list[Line] = []
    for line, cells in split_rows(text[:HEAD_CHARACTERS].replace('"', ""), start[1]):
        if len(cells) >= len(_COLUMNS) and str(cells[0]).isdigit() and is_dated(cells):
            names: list[Cell] = [*_COLUMNS, *(f"field_{i + 1}" for i in range(len(_COLUMNS), len(cells)))]
            return start[1], Head(above, 1, names, [], line)
        above.append((line, cells))
    return None


def read(sheet: Sheet, _day_first: bool | None) -> Layout | None:
    if sheet.headers[: len(_COLUMNS)] != list(_COLUMNS) or not sheet.title.startswith("LOCATION"):
        return None
    location = [cell for cell in sheet.head.above[0][1] if cell != ""]
    if len(location) < 5:
        raise InputError(f"{sheet.source}, line 1: must end with the latitude, longitude, time zone and elevation")
    latitude, longitude, zone_h, altitude = location[-4:]
    day_s, hour = read_days(sheet, 0, 1, 2), read_whole(sheet, 3, 1, 24)
    end_s, length_s = hour * 3600, 3600
    if len(hour) > 1 and hour[0] == hour[1]:  # several rows an hour, each with the minute at which it ends
        minute = read_whole(sheet, 4, 1, 60)
        end_s, length_s = end_s - 3600 + 60 * minute, 60 * int(minute.min())
    clock = Clock(fixed(stated(sheet, "time zone", zone_h, 14)), "the file's first line")
    sun_s = -length_s // 2
    if offset := re.search(r"Irradiance Time Offset \(h\): ?(\S+)", sheet.title):
        # PVGIS writes the site's zone on the first line, and its rows in UTC all the same.
        clock, sun_s = Clock(fixed(0), "PVGIS's layout"), round(3600 * stated(sheet, "time offset", offset[1], 1))
    columns = found_columns(sheet, ghi="ghi", dni="dni", dhi="dhi", temp_air="tempair", wind_speed="windspeed")
    return Layout(
        "EPW",
        sheet,
        Times(day_s, end_s),
        (3, 0, 1, 2, 4),
        clock,
        stamps="end",
        typical=True,
        site=Site(*stated_place(sheet, latitude, longitude, altitude), columns, sun_s),
        missing=dict(enumerate(_COLUMNS.values())),
    )
