"""PVGIS's typical years and hourly series as CSV: metadata before and after the table, and times in UTC.

A file begins like this:

    Latitude (decimal degrees): 45.000
    ...
    time(UTC),T2m,G(h),Gb(n),Gd(h),WS10m
    20260715:0800,...
"""

import re
from dataclasses import replace

from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.series.layouts.base import (
    PVGIS_CLOCK,
    Layout,
    Plane,
    Site,
    find_columns,
    stated_location,
    stated_number,
    stated_sun_offset_s,
)
from tdflex.feeders.series.times import read_times
from tdflex.feeders.series.zones import HOUR_S

# The name and the number on a line such as "Elevation (m): 250.0".
_METADATA = re.compile(r"^([A-Z][A-Za-z ]*?)(?: \([a-z ]+\))?: *([-\d.,]+)", re.MULTILINE)


def read(sheet: Sheet, day_first: bool | None) -> Layout | None:
    column = sheet.find("time(utc)?")
    if column is None or "Latitude (decimal degrees)" not in sheet.title:
        return None
    metadata = dict(_METADATA.findall(sheet.title))
    times = read_times(sheet, column, day_first)
    # A row stands for a whole hour. Its minutes, or the offset in a typical year, say when the satellite looked.
    past_hour_s = times.clock_s % HOUR_S
    sun_offset_s = past_hour_s + stated_sun_offset_s(sheet, metadata.get("Irradiance Time Offset", 0))

    columns = find_columns(sheet, ghi="gh", dni="gbn", dhi="gdh", temp_air="t2m", wind_speed="ws10m")
    columns |= find_columns(sheet, poa_global="gi", poa_direct="gbi", poa_sky_diffuse="gdi", poa_ground_diffuse="gri")
    plane = None
    if "Slope" in metadata and "Azimuth" in metadata:
        tilt_deg = stated_number(sheet, "slope", metadata["Slope"], 90)
        from_south_deg = stated_number(sheet, "azimuth", metadata["Azimuth"], 180)
        plane = Plane(tilt_deg, azimuth_deg=(from_south_deg + 180) % 360)
    location = stated_location(
        sheet, metadata.get("Latitude", ""), metadata.get("Longitude", ""), metadata.get("Elevation", 0)
    )
    typical = "month year" in sheet.title.split("\n")  # heads the list of the years that its months come from
    return Layout(
        "PVGIS typical year" if typical else "PVGIS hourly",
        sheet,
        replace(times, clock_s=times.clock_s - past_hour_s),
        time_columns=(column,),
        clock=PVGIS_CLOCK,
        typical=typical,
        site=Site(location, columns, sun_offset_s, plane),
        notes=("each row is taken for the whole hour in which its time lies",) if past_hour_s.any() else (),
    )
