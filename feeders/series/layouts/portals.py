"""Portals whose tables are ordinary, but for what they leave unsaid."""

import re
from dataclasses import replace
from zoneinfo import ZoneInfo

from tdflex.feeders.files.sheets import Sheet
from tdflex.feeders.series.layouts.base import Layout
from tdflex.feeders.series.layouts.stamped import table, with_dates
from tdflex.feeders.series.times import read_times
from tdflex.feeders.series.zones import Clock, fixed


def entsoe(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """An interval in one cell, with the zone in the header. The day always comes first."""
    column = sheet.find("(time|mtu)(utc|([cew]es?t)+)")
    if column is None or " - " not in str(sheet.columns[column][0]):
        return None
    return replace(table(sheet, read_times(sheet, column, day_first is not False), (column,)), name="ENTSO-E")


def smard(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """German or English headers with units in square brackets, and Germany's clock, which no file states."""
    german = sheet.find("datum(von)?") is not None
    english = sheet.find("startdate") is not None and sheet.find(".*resolutions") is not None
    if not (german or english) or not any(re.search(r"\[(€/|Euro/)?MWh?\]", header) for header in sheet.headers):
        return None
    layout = with_dates(sheet, day_first)
    if layout is None:
        return None
    clock = layout.clock or Clock(ZoneInfo("Europe/Berlin"), "SMARD's layout")
    decimal = ("comma" if german else "point") if sheet.delimiter == ";" else None
    return replace(layout, name="SMARD", clock=clock, decimal=decimal)


def renewables_ninja(sheet: Sheet, day_first: bool | None) -> Layout | None:
    """Its `time` is UTC, whatever other zone the comments name for `local_time`."""
    column = sheet.find("time|utc")
    if column is None or "renewables.ninja" not in sheet.title.lower():
        return None
    columns = (column, *(i for i, key in enumerate(sheet.keys) if key == "localtime"))
    layout = table(sheet, read_times(sheet, column, day_first), columns)
    return replace(layout, name="renewables.ninja", clock=layout.clock or Clock(fixed(0), "its layout"), notes=())
