"""TMY3: a typical year of hour-ending rows in local standard time, with the site on the first line."""

from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.series.layouts.base import Layout, Site, found_columns, stated, stated_place
from tdflex.feeders.series.times import read_times
from tdflex.feeders.series.zones import Clock, fixed

_MISSING = -9900


def read(sheet: Sheet, _day_first: bool | None) -> Layout | None:
    sites = [cells for _, cells in sheet.head.above if len(cells) - cells.count("") >= 6]
    if sheet.keys[:2] != ["datemmddyyyy", "timehhmm"] or not sites:
        return None
    zone_h, *place = [cell for cell in sites[-1] if cell != ""][-4:]
    columns = found_columns(sheet, ghi="ghiwm2", dni="dniwm2", dhi="dhiwm2", temp_air="drybulbc", wind_speed="wspdms")
    return Layout(
        "TMY3",
        sheet,
        read_times(sheet, 1, None, dates=0),
        (1, 0),
        Clock(fixed(stated(sheet, "time zone", zone_h, 14)), "the file's first line"),
        stamps="end",
        typical=True,
        site=Site(*stated_place(sheet, *place), columns, sun_s=-1800),
        missing=dict.fromkeys(range(len(sheet.keys)), _MISSING),
    )
