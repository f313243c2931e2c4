"""Finds the generator or the area that a column's header names."""

import re
from collections import defaultdict
from collections.abc import Sequence

from tdflex.feeders.files.error_text import listed, quoted, refuse

_UNIT = re.compile(r"\s*[(\[]\s*[kmg]wh?\s*[)\]]$|[\s_]mw$")  # as in "wind (mw)", "wind [kwh]" and "wind_mw"
_AREA_PREFIX = re.compile(r"^(area|zone|region) ?(?=.)")
_ZERO_DECIMAL = re.compile(r"(?<=\d)\.0$")


def normalised(name: str) -> str:
    """A name in lower case, without its unit, and with single spaces for underscores."""
    without_unit = _UNIT.sub("", name.strip().casefold())
    return re.sub(r"[\s_]+", " ", without_unit)


def normalised_area(name: str) -> str:
    """An area's name, such that "Area 1", "zone_1" and "1.0" all give "1"."""
    without_decimal = _ZERO_DECIMAL.sub("", normalised(name))
    return _AREA_PREFIX.sub("", without_decimal)


def match_generators(
    headers: Sequence[str], names: Sequence[str], labels: Sequence[str], source: str
) -> dict[str, int]:
    """The position of the generator that each header names. A header that names none is left out.

    A header is looked up among the generators' `names` in the case, and then among their `labels`, such as "gen 3".
    """
    by_name = defaultdict(list)
    for gen, name in enumerate(names):
        by_name[normalised(name)].append(gen)
    by_label = {normalised(label): [gen] for gen, label in enumerate(labels)}

    header_of: dict[int, str] = {}
    errors = []
    for header in headers:
        key = normalised(header)
        gens = by_name.get(key) or by_label.get(key)
        if not gens:
            continue
        gen = gens[0]
        if len(gens) > 1:
            errors.append(
                f"{source}: {listed(labels[i] for i in gens)} are all named {quoted(header)}, which has a series; "
                f"give each its own name, or head the column {quoted(labels[gen])}"
            )
        elif gen in header_of:
            errors.append(
                f"{source}: {labels[gen]} has two series, {quoted(header_of[gen])} and {quoted(header)}; keep one"
            )
        else:
            header_of[gen] = header
    refuse(errors)
    return {header: gen for gen, header in header_of.items()}
