"""The layouts of files of series.

A layout is read by a function in `_LAYOUTS`. It takes a sheet, and whether the day comes first in its dates if the
scenario says so. It returns a `Layout`, or None if the sheet is not of its kind.
"""

import hashlib
import threading
from collections.abc import Callable

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.files.sheets import Sheet, parse_sheet
from tdflex.feeders.files.text import read_bytes
from tdflex.feeders.series.layouts import epw, nsrdb, numbered, portals, pvgis, stamped, tmy3
from tdflex.feeders.series.layouts.base import Layout

CACHE_MB = 20  # of files kept parsed, besides the newest; their cells take about ten times that in memory

# The first that recognises a sheet reads it, so the particular come before the general.
_LAYOUTS: tuple[Callable[[Sheet, bool | None], Layout | None], ...] = (
    epw.read,
    tmy3.read,
    nsrdb.read,
    pvgis.read,
    portals.entsoe,
    portals.smard,
    portals.renewables_ninja,
    stamped.dates_and_times,
    numbered.year_month_day,
    numbered.date_and_number,
    stamped.dates_or_times,
)

# By path, hash of the content and `day_first`: the layout and the bytes in its file. The last used is the last here.
_cache: dict[tuple[str, bytes, bool | None], tuple[Layout, int]] = {}
_lock = threading.Lock()


def read_layout(path: str, day_first: bool | None = None) -> Layout:
    """Read a file and recognise its layout. A file that was read lately is parsed again only if its content changed."""
    data = read_bytes(path)
    key = (path, hashlib.sha256(data).digest(), day_first)
    with _lock:
        if key in _cache:
            layout, _ = _cache.pop(key)
        else:
            layout = _recognise(parse_sheet(data, path, headless=epw.head), day_first)
        while sum(size for _, size in _cache.values()) > CACHE_MB * 2**20:
            oldest = next(iter(_cache))
            del _cache[oldest]
        _cache[key] = (layout, len(data))
    return layout


def clear_cache() -> None:
    """Empty the cache of parsed files."""
    with _lock:
        _cache.clear()


def _recognise(sheet: Sheet, day_first: bool | None) -> Layout:
    for read in _LAYOUTS:
        layout = read(sheet, day_first)
        if layout:
            return layout
    raise InputError(
        f"{sheet.source}: needs one time column, with values such as 2026-07-15 08:00; "
        f"line {sheet.head.line} names {listed(map(repr, sheet.headers))}"
    )
