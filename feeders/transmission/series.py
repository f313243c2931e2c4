"""A transmission case's wide tables: what each generator has available, and each area's load."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, refuse
from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.series.layouts import read_layout
from tdflex.feeders.series.reading import about, read_columns
from tdflex.feeders.transmission.case import Case
from tdflex.feeders.transmission.naming import spelling

Columns = Mapping[str, np.ndarray]

MOST_MULTIPLIER = 3.0  # no profile multiplies a case's load by more
LEAST_LEVEL = 0.1  # nor does an area's load stay below this share of the case's
ROUNDING = 1e-3  # of a generator's maximum, by which a published series may pass it without a note


def availability(case: Case, files: Mapping[str, Columns], periods: int) -> tuple[np.ndarray, list[str]]:
    """MW (periods, generators that follow a series), and notes. Where a file ends, its last values hold."""
    found, notes, problems = {}, list[str](), []
    for file, columns in files.items():
        unknown, above, below = [name for name in columns if name not in case.following], [], []
        if len(unknown) == len(columns):
            problems.append(
                f"{file}: none of its columns ({listed(unknown)}) names a live generator; head each with a name "
                "from the case (mpc.gen_name, or name in pandapower), or with a label such as 'gen 1'"
            )
        for name in (name for name in columns if name in case.following):
            values, most_mw = columns[name].take(range(periods), mode="clip"), case.gen_max_mw[case.following[name]]
            most_mw = most_mw if most_mw > 0 else np.inf  # a case may give what was available at its own moment
            above += [name] * bool(values.max() > (1 + ROUNDING) * most_mw)
            below += [name] * bool(values.min() < 0)
            found[name] = values.clip(0, most_mw)
        shares = [
            name
            for name in columns
            if name in found and 0 < found[name].max() <= 1 < LEAST_LEVEL * case.gen_max_mw[case.following[name]]
        ]
        remarks = {
            "columns that name no live generator are ignored": unknown,
            "above the generator's maximum, and cut to it": above,
            "below zero, and taken as zero": below,
            "read as MW, though they never pass 1 and look like shares of the rating": shares
            * all(values.max() <= 1 for values in columns.values()),
        }
        notes += about(file, [f"{remark}: {listed(names)}" for remark, names in remarks.items() if names])
    refuse(problems)
    return np.array([found[name] for name in case.following]).reshape(-1, periods).T, notes


def _area(header: str) -> str:
    return re.sub(r"^(area|zone|region) ?(?=.)|(?<=\d)\.0$", "", spelling(header))


def is_by_area(case: Case | None, profile: str | SeriesKeys) -> bool:
    """Whether this is a table with a column for one of the case's areas, of which no single column is chosen."""
    if profile in ("flat", "builtin") or (isinstance(profile, SeriesKeys) and profile.column):
        return False
    try:
        layout = read_layout(profile if isinstance(profile, str) else profile.file)
        headers = {_area(layout.sheet.headers[i]) for i in layout.value_columns()}
    except InputError:  # reading it as a profile will say why
        return False
    if isinstance(profile, SeriesKeys) and len(headers) == 1:
        return False
    if case is None:  # it could not be read, and MATPOWER's areas are numbers
        return any(map(str.isdigit, headers))
    return bool(headers & {_area(name) for name in case.area_names if name})


def area_levels(
    case: Case, profile: str | SeriesKeys, stamps: Sequence[datetime], step_minutes: int, required: int
) -> tuple[np.ndarray, list[str]]:
    """The multiplier of each area's loads (periods, areas), and notes."""
    keys = SeriesKeys(file=profile) if isinstance(profile, str) else profile
    if odd := sorted(keys.model_dump(exclude_defaults=True).keys() - {"file", "timezone"}):
        raise InputError(f"{keys.file}: a table of areas takes only file and timezone; remove {listed(odd)}")
    columns, read = read_columns(keys.file, stamps, step_minutes, required, keys.timezone)
    stated_mw = np.bincount(case.area, case.load_mw)
    place = {_area(name): k for k, name in enumerate(case.area_names) if name}
    given = {name: place[_area(name)] for name in columns if _area(name) in place}
    unknown = [name for name in columns if name not in given]
    missing = [name or "(none)" for k, name in enumerate(case.area_names) if stated_mw[k] and k not in given.values()]
    problems = [f"column {name} has a negative load; correct it" for name in given if columns[name].min() < 0]
    problems += [
        f"area {name} has no load in the case to share its series out by; give its buses some"
        for name, k in given.items()
        if stated_mw[k] <= 0 and columns[name].any()
    ]
    if len(set(given.values())) < len(given):
        problems.append("two columns name one area; remove one")
    if unknown and missing:
        problems.append(
            f"{listed(unknown)} is no area of the case, and area {listed(missing)} has no column; rename it"
        )
    refuse([f"{keys.file}: {problem}" for problem in problems])

    given = {name: k for name, k in given.items() if stated_mw[k] > 0}
    factors = all(columns[name].max() <= MOST_MULTIPLIER < LEAST_LEVEL * stated_mw[k] for name, k in given.items())
    levels = np.ones((len(next(iter(columns.values()))), len(stated_mw)))
    for name, k in given.items():
        levels[:, k] = columns[name] / (1 if factors else stated_mw[k])
    remarks = {
        "too small to be MW, so read as multipliers of the area's load": list(given) * factors,
        "columns that name no area are ignored": unknown,
        "areas with no column keep the case's load": missing,
        "read as MW, which is far from the area's load in the case": [
            name for name, k in given.items() if not LEAST_LEVEL <= levels[:, k].max() <= MOST_MULTIPLIER
        ],
    }
    return levels, [*read, *about(keys.file, [f"{say}: {listed(names)}" for say, names in remarks.items() if names])]
