"""Downloads from data portals. Their tables are ordinary, but leave their clock or their conventions unsaid."""

import re
from dataclasses import replace
from zoneinfo import ZoneInfo

from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.layouts.generic import generic_layout
from tdflex.feeders.series.layouts.stamped import dates_and_times
from tdflex.feeders.series.times import read_times
from tdflex.feeders.series.zones import Clock, fixed

_SMARD_UNIT = re.compile(r"\[(€/|Euro/)?MWh?\]")  # [MW], [MWh] or [€/MWh]


def entsoe(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """ENTSO-E: a header such as "Time (CET/CEST)" or "MTU (UTC)" over intervals, in whose dates the day comes first."""
    column = sheet.find("(time|mtu)(utc|([cew]es?t)+)")
    if column is None or " - " not in str(sheet.columns[column][0]):
        return None
    times = read_times(sheet, column, True if day_first is None else day_first)
    return replace(generic_layout(sheet, times, (column,)), name="ENTSO-E")


def smard(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """SMARD: "Datum von" or "Start date", and units in square brackets. Its clock is Germany's, unstated."""
    german = sheet.find("datum(von)?") is not None
    english = sheet.find("startdate") is not None and sheet.find(".*resolutions") is not None
    if not (german or english) or not any(map(_SMARD_UNIT.search, sheet.headers)):
        return None
    layout = dates_and_times(sheet, day_first)
    if layout is None:
        return None
    clock = layout.clock or Clock(ZoneInfo("Europe/Berlin"), "SMARD's layout")
    decimal = None
    if sheet.delimiter == ";":  # with another delimiter, the file was saved again, perhaps with other marks
        decimal = "comma" if german else "point"
    return replace(layout, name="SMARD", clock=clock, decimal=decimal)


def renewables_ninja(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """Renewables.ninja: named in the comments. Its `time` is UTC, whatever zone they give for `local_time`."""
    column = sheet.find("time|utc")
    if column is None or "renewables.ninja" not in sheet.title.lower():
        return None
    local_times = [i for i, key in enumerate(sheet.keys) if key == "localtime"]
    layout = generic_layout(sheet, read_times(sheet, column, day_first), (column, *local_times))
    return replace(layout, name="renewables.ninja", clock=layout.clock or Clock(fixed(0), "its layout"), notes=())
