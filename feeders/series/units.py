"""What a column's header says of its unit."""

import re

import numpy as np

from tdflex.feeders.series.timeline import Timeline

_MONEY = r"[€$£]|(?<![a-z])(eur|euro|usd|gbp|chf|ct|cents?|price|preis|cost|lmp|tariff)(?![a-z])"
_ENERGY = re.compile(r"(?i)(?<![a-z/])(?<!per[ _])(?<!/ )([kmg]?wh)(?![a-z]| ?/ ?(h\b|m\^?[2²]))")
_POWER = re.compile(r"(?i)(?<![a-z/])([kg]w)h?(?![a-z])")


def energy_unit(label: str) -> str | None:
    """Such as MWh, if the column holds energy for each row."""
    found = None if re.search(_MONEY, label, re.IGNORECASE) else _ENERGY.search(label)
    return found[1] if found else None


def other_than_mw(label: str) -> str | None:
    found = _POWER.search(label)
    return found[1] if found else None


def price_scale(label: str) -> int | None:
    """The factor that makes a price for each kWh one for each MWh."""
    if re.search(r"(?i)(?<![a-z])(ct?|cents?|p|rp|øre|öre|¢)[ _./]*(per[ _])?kwh", label):
        return 10
    return 1000 if re.search(r"(?i)kwh", label) and re.search(_MONEY + r"|/ ?kwh", label, re.IGNORECASE) else None


def row_hours(timeline: Timeline) -> np.ndarray:
    """How long each of the sheet's rows lasts."""
    hours = np.full(len(timeline.layout.sheet.lines), timeline.spacing_s / 3600)
    real = (timeline.row >= 0) & (timeline.rival < 0)
    hours[timeline.row[real]] = np.diff(timeline.edges_s)[real] / 3600
    return hours
