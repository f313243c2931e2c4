"""NSRDB's PSM3 and PSM4: two rows of metadata, then values at instants, in the zone that the metadata gives."""

from dataclasses import replace

import numpy as np

from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.files.tables import header_key
from tdflex.feeders.series.layouts.base import Layout, Site, found_columns, stated, stated_place
from tdflex.feeders.series.layouts.numbered import calendar
from tdflex.feeders.series.zones import DAY_S, Clock, fixed

_MISSING = -9999


def read(sheet: Sheet, _day_first: bool | None) -> Layout | None:
    if len(sheet.head.above) < 2:
        return None
    (_, names), (_, cells) = sheet.head.above[-2:]
    about = dict(zip(map(header_key, names), cells, strict=False))
    if not {"latitude", "longitude", "timezone"} <= about.keys() or not (layout := calendar(sheet)):
        return None
    times = layout.times
    # Hourly rows are stamped at half past: the middle of the hour that they stand for.
    late_s = 1800 if (times.clock_s % 3600 == 1800).all() else 0
    columns = found_columns(sheet, ghi="ghi", dni="dni", dhi="dhi", temp_air="temperature", wind_speed="windspeed")
    return replace(
        layout,
        name="NSRDB",
        times=replace(times, clock_s=times.clock_s - late_s),
        clock=Clock(fixed(stated(sheet, "time zone", about["timezone"], 14)), "the file's metadata"),
        stamps="start",
        typical=bool((np.abs(np.diff(times.wall_s)) > 300 * DAY_S).sum() > 1),  # months from different years
        site=Site(
            *stated_place(sheet, about["latitude"], about["longitude"], about.get("elevation", 0)), columns, late_s
        ),
        missing=dict.fromkeys(range(len(sheet.keys)), _MISSING),
        notes=(),
    )
