"""NSRDB's PSM3 and PSM4: two rows of metadata, then values at instants, in the zone that the metadata gives.

A file begins like this:

    Source,Location ID,...,Latitude,Longitude,Time Zone,Elevation,...
    NSRDB,123456,...,40.0,-105.0,-7,1650,...
    Year,Month,Day,Hour,Minute,GHI,DNI,DHI,Temperature,Wind Speed
"""

from dataclasses import replace

import numpy as np

from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import header_key
from tdflex.feeders.series.layouts.base import Layout, Site, find_columns, stated_clock, stated_location
from tdflex.feeders.series.layouts.numbered import year_month_day
from tdflex.feeders.series.zones import DAY_S, HOUR_S

_MISSING = -9999
_YEAR_JUMP_S = 300 * DAY_S  # a longer step between two rows is a change of year


def read(sheet: Sheet, _day_first: bool | None) -> Layout | None:
    if len(sheet.head.above) < 2:
        return None
    (_, names), (_, cells) = sheet.head.above[-2:]
    metadata = dict(zip(map(header_key, names), cells, strict=False))
    if not {"latitude", "longitude", "timezone"} <= metadata.keys():
        return None
    layout = year_month_day(sheet)
    if layout is None:
        return None
    times = layout.times
    # Hourly rows are stamped at half past: the middle of the hour that they stand for.
    half_hour_s = HOUR_S // 2
    past_start_s = half_hour_s if (times.clock_s % HOUR_S == half_hour_s).all() else 0
    year_jumps = np.abs(np.diff(times.wall_s)) > _YEAR_JUMP_S
    clock = stated_clock(sheet, metadata["timezone"], "the file's metadata")
    location = stated_location(sheet, metadata["latitude"], metadata["longitude"], metadata.get("elevation", 0))
    columns = find_columns(sheet, ghi="ghi", dni="dni", dhi="dhi", temp_air="temperature", wind_speed="windspeed")
    return replace(
        layout,
        name="NSRDB",
        times=replace(times, clock_s=times.clock_s - past_start_s),
        clock=clock,
        stamps="start",
        typical=bool(year_jumps.sum() > 1),  # a typical year takes its months from different years
        site=Site(location, columns, sun_offset_s=past_start_s),
        missing=dict.fromkeys(range(len(sheet.keys)), _MISSING),
        notes=(),
    )
