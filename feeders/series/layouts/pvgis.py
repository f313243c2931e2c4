"""PVGIS's typical years and hourly series as CSV: metadata before and after, and times in UTC."""

import re
from dataclasses import replace

from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.series.layouts.base import Layout, Site, found_columns, stated, stated_place
from tdflex.feeders.series.times import read_times
from tdflex.feeders.series.zones import Clock, fixed


def read(sheet: Sheet, day_first: bool | None) -> Layout | None:
    about = dict(re.findall(r"(?m)^([A-Z][A-Za-z ]*?)(?: \([a-z ]+\))?: *([-\d.,]+)", sheet.title))
    column = sheet.find("time(utc)?")
    if column is None or "Latitude (decimal degrees)" not in sheet.title:
        return None
    times = read_times(sheet, column, day_first)
    # A row stands for a whole hour. Its minutes, or the offset in a typical year, say when the satellite looked.
    late_s = times.clock_s % 3600
    sun_s = late_s + round(3600 * stated(sheet, "time offset", about.get("Irradiance Time Offset", 0), 1))
    columns = found_columns(sheet, ghi="gh", dni="gbn", dhi="gdh", temp_air="t2m", wind_speed="ws10m")
    columns |= found_columns(sheet, poa_global="gi", poa_direct="gbi", poa_sky_diffuse="gdi", poa_ground_diffuse="gri")
    plane = None
    if {"Slope", "Azimuth"} <= about.keys():  # its azimuth is 0 to the south
        plane = (
            stated(sheet, "slope", about["Slope"], 90),
            (stated(sheet, "azimuth", about["Azimuth"], 180) + 180) % 360,
        )
    place = stated_place(sheet, about.get("Latitude", ""), about.get("Longitude", ""), about.get("Elevation", 0))
    typical = re.search(r"(?m)^month year$", sheet.title) is not None
    return Layout(
        "PVGIS typical year" if typical else "PVGIS hourly",
        sheet,
        replace(times, clock_s=times.clock_s - late_s),
        (column,),
        Clock(fixed(0), "PVGIS's layout"),
        typical=typical,
        site=Site(*place, columns, sun_s, plane),
        notes=("each row is taken for the whole hour in which its time lies",) if late_s.any() else (),
    )
