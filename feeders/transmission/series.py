"""A transmission case's wide tables: what each generator has available, and each area's load."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, refuse
from tdflex.feeders.series.keys import SeriesKeys
from tdflex.feeders.series.layouts import read_layout
from tdflex.feeders.series.reading import about, read_columns
from tdflex.feeders.transmission.case import Case
from tdflex.feeders.transmission.naming import normalised_area

Columns = Mapping[str, np.ndarray]

# These two tell a table of MW from one of multipliers, as a heuristic.
MOST_MULTIPLIER = 3.0  # no profile multiplies a case's load by more
LEAST_LEVEL = 0.1  # nor does a series stay below this share of the case's load or rating
ROUNDING = 1e-3  # of a generator's maximum, by which a published series may pass it without a note


def availability(case: Case, files: Mapping[str, Columns], periods: int) -> tuple[np.ndarray, list[str]]:
    """The power that is available to the generators that follow a series.

    Parameters
    ----------
    case : Case
    files : mapping
        From each file's name to its columns of MW, by their headers. Where a file ends, its last values hold.
    periods : int

    Returns
    -------
    available_mw : (periods, generators with a series) array
    notes : list of str
    """
    available_mw = {}
    notes: list[str] = []
    errors = []
    for file, columns in files.items():
        if not any(name in case.following for name in columns):
            errors.append(
                f"{file}: none of its columns ({listed(columns)}) names a live generator; head each with a name "
                "from the case (mpc.gen_name, or name in pandapower), or with a label such as 'gen 1'"
            )
        from_file, remarks = _available_in_file(case, columns, periods)
        available_mw.update(from_file)
        notes += about(file, remarks)
    refuse(errors)
    by_generator = np.array([available_mw[name] for name in case.following])
    return by_generator.reshape(-1, periods).T, notes


def _available_in_file(case: Case, columns: Columns, periods: int) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns that name a generator, cut to its range, and remarks on the file."""
    never_above_one = all(values.max() <= 1 for values in columns.values())
    available_mw = {}
    unknown = []
    above = []
    below = []
    like_shares = []
    for name, column in columns.items():
        if name not in case.following:
            unknown.append(name)
            continue
        values = column.take(range(periods), mode="clip")
        rating_mw = case.gen_max_mw[case.following[name]]
        most_mw = rating_mw if rating_mw > 0 else np.inf  # a case may give what was available at its own moment
        available_mw[name] = values.clip(0, most_mw)
        if values.max() > (1 + ROUNDING) * most_mw:
            above.append(name)
        if values.min() < 0:
            below.append(name)
        if never_above_one and available_mw[name].max() > 0 and LEAST_LEVEL * rating_mw > 1:
            like_shares.append(name)
    names_by_remark = {
        "columns that name no live generator are ignored": unknown,
        "above the generator's maximum, and cut to it": above,
        "below zero, and taken as zero": below,
        "read as MW, though they never pass 1 and look like shares of the rating": like_shares,
    }
    return available_mw, _remarks(names_by_remark)


def is_by_area(case: Case | None, profile: str | SeriesKeys) -> bool:
    """Whether this is a table with a column for one of the case's areas, of which no single column is chosen."""
    if profile in ("flat", "builtin") or (isinstance(profile, SeriesKeys) and profile.column):
        return False
    try:
        layout = read_layout(profile if isinstance(profile, str) else profile.file)
        headers = {normalised_area(layout.sheet.headers[i]) for i in layout.value_columns()}
    except InputError:  # reading it as a profile will say why
        return False
    if isinstance(profile, SeriesKeys) and len(headers) == 1:
        return False
    if case is None:  # it could not be read, and MATPOWER's areas are numbers
        return any(header.isdigit() for header in headers)
    return not headers.isdisjoint(_area_positions(case))


def area_levels(
    case: Case, profile: str | SeriesKeys, stamps: Sequence[datetime], step_minutes: int, required: int
) -> tuple[np.ndarray, list[str]]:
    """Read a table with a column of load for each area.

    Parameters
    ----------
    case : Case
    profile : str or SeriesKeys
        The table's file.
    stamps : sequence of datetime
        The start of each period.
    step_minutes : int
    required : int
        How many of the periods the file must cover.

    Returns
    -------
    levels : (periods, areas) array
        The multiplier of each area's loads.
    notes : list of str
    """
    keys = SeriesKeys(file=profile) if isinstance(profile, str) else profile
    other_keys = sorted(keys.model_dump(exclude_defaults=True).keys() - {"file", "timezone"})
    if other_keys:
        raise InputError(f"{keys.file}: a table of areas takes only file and timezone; remove {listed(other_keys)}")
    columns, notes = read_columns(keys.file, stamps, step_minutes, required, keys.timezone)

    case_mw = np.bincount(case.area, case.load_mw)
    positions = _area_positions(case)
    area_of = {name: positions[normalised_area(name)] for name in columns if normalised_area(name) in positions}
    unknown = [name for name in columns if name not in area_of]
    uncovered = [area for area in np.flatnonzero(case_mw) if area not in area_of.values()]
    missing = [case.area_names[area] or "(none)" for area in uncovered]
    errors = _area_errors(columns, area_of, case_mw)
    if unknown and missing:
        errors.append(f"{listed(unknown)} is no area of the case, and area {listed(missing)} has no column; rename it")
    refuse([f"{keys.file}: {error}" for error in errors])

    loaded = {name: area for name, area in area_of.items() if case_mw[area] > 0}
    multipliers = all(_is_too_small_for_mw(columns[name], case_mw[area]) for name, area in loaded.items())
    periods = len(next(iter(columns.values())))
    levels = np.ones((periods, len(case_mw)))
    for name, area in loaded.items():
        levels[:, area] = columns[name] if multipliers else columns[name] / case_mw[area]

    far = [name for name, area in loaded.items() if not LEAST_LEVEL <= levels[:, area].max() <= MOST_MULTIPLIER]
    names_by_remark = {
        "too small to be MW, so read as multipliers of the area's load": list(loaded) if multipliers else [],
        "columns that name no area are ignored": unknown,
        "areas with no column keep the case's load": missing,
        "read as MW, which is far from the area's load in the case": far,
    }
    return levels, [*notes, *about(keys.file, _remarks(names_by_remark))]


def _area_positions(case: Case) -> dict[str, int]:
    return {normalised_area(name): area for area, name in enumerate(case.area_names) if name}


def _area_errors(columns: Columns, area_of: Mapping[str, int], case_mw: np.ndarray) -> list[str]:
    errors = [f"column {name} has a negative load; correct it" for name in area_of if columns[name].min() < 0]
    for name, area in area_of.items():
        if case_mw[area] <= 0 and columns[name].any():
            errors.append(f"area {name} has no load in the case to share its series out by; give its buses some")
    if len(set(area_of.values())) < len(area_of):
        errors.append("two columns name one area; remove one")
    return errors


def _is_too_small_for_mw(column: np.ndarray, case_mw: float) -> bool:
    """Whether a column could be of multipliers, in an area so large that it could not be of MW."""
    return column.max() <= MOST_MULTIPLIER < LEAST_LEVEL * case_mw


def _remarks(names_by_remark: Mapping[str, list[str]]) -> list[str]:
    """Each remark that applies to something, followed by what it applies to."""
    return [f"{remark}: {listed(names)}" for remark, names in names_by_remark.items() if names]
