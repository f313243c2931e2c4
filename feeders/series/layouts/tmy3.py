"""TMY3: a typical year of hour-ending rows in local standard time, with the site on the first line.

A file begins like this:

    123456,"TOWN",CO,-7.0,40.0,-105.0,1650
    Date (MM/DD/YYYY),Time (HH:MM),...,GHI (W/m^2),...
"""

from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.series.layouts.base import Layout, Site, find_columns, stated_clock, stated_location
from tdflex.feeders.series.times import read_times
from tdflex.feeders.series.zones import HOUR_S

_MISSING = -9900
_DATE, _TIME = range(2)
_SITE_CELLS = 6  # the site's line has seven cells, and one may be empty


def read(sheet: Sheet, _day_first: bool | None) -> Layout | None:
    site_lines = [cells for _, cells in sheet.head.above if len(cells) - cells.count("") >= _SITE_CELLS]
    if sheet.keys[:2] != ["datemmddyyyy", "timehhmm"] or not site_lines:
        return None
    filled = [cell for cell in site_lines[-1] if cell != ""]
    utc_offset_h, latitude, longitude, altitude_m = filled[-4:]
    columns = find_columns(sheet, ghi="ghiwm2", dni="dniwm2", dhi="dhiwm2", temp_air="drybulbc", wind_speed="wspdms")
    return Layout(
        "TMY3",
        sheet,
        read_times(sheet, _TIME, None, dates=_DATE),
        time_columns=(_TIME, _DATE),
        clock=stated_clock(sheet, utc_offset_h, "the file's first line"),
        stamps="end",
        typical=True,
        site=Site(stated_location(sheet, latitude, longitude, altitude_m), columns, sun_offset_s=-HOUR_S // 2),
        missing=dict.fromkeys(range(len(sheet.keys)), _MISSING),
    )
