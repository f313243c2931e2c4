"""What a column's header says of its unit."""

import re

# A currency or a word for a price, as in "Price [EUR/MWh]".
_MONEY = re.compile(
    r"[€$£]|(?<![a-z])(eur|euro|usd|gbp|chf|ct|cents?|price|preis|cost|lmp|tariff)(?![a-z])", re.IGNORECASE
)
_ENERGY = re.compile(
    r"""(?<![a-z/]) (?<!per[ _]) (?<!/\ )            # not the end of a word, nor "/MWh" or "per MWh"
        ([kmg]?wh)
        (?! [a-z] | \ ?/\ ?(h\b|m\^?[2²]) )          # not the start of a word, nor "MWh/h" or "Wh/m²"
    """,
    re.IGNORECASE | re.VERBOSE,
)
_KW_OR_GW = re.compile(r"(?<![a-z/])([kg]w)h?(?![a-z])", re.IGNORECASE)  # kW or GWh, but not /kWh
_CENTS_PER_KWH = re.compile(r"(?<![a-z])(ct?|cents?|p|rp|øre|öre|¢)[ _./]*(per[ _])?kwh", re.IGNORECASE)  # ct/kWh
_KWH = re.compile("kwh", re.IGNORECASE)
_PER_KWH = re.compile("/ ?kwh", re.IGNORECASE)


def energy_unit(label: str) -> str | None:
    """The unit, such as MWh, of a column that holds the energy of each row. None for any other column."""
    if _MONEY.search(label):
        return None
    found = _ENERGY.search(label)
    return found[1] if found else None


def is_in_kw_or_gw(label: str) -> bool:
    return _KW_OR_GW.search(label) is not None


def price_scale(label: str) -> int | None:
    """The factor that turns a column of prices per kWh into whole currency units per MWh. None for any other column."""
    if _CENTS_PER_KWH.search(label):
        return 10
    if _PER_KWH.search(label) or (_KWH.search(label) and _MONEY.search(label)):
        return 1000
    return None
