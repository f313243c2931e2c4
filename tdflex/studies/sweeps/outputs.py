"""Gathering a sweep's cases into sweep.csv, means.csv, its figure and what it prints."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from flexcore.offers.shapes import SHAPES
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.records import as_csv
from tdflex.feeders.files.error_text import listed
from tdflex.report.sweep_figure import draw_sweep
from tdflex.results import Run
from tdflex.studies.sweeps import lines as terminal
from tdflex.studies.sweeps.axes import seed_axis
from tdflex.studies.sweeps.cases import Case
from tdflex.studies.sweeps.measures import BASIS, MEASURES, bases, means, measures

MAX_MEASURES_SHOWN = 4
TEXT_COLUMNS = ("status", BASIS, "no_share_reason", "no_best_share_reason", "transmission_overload", "folder", "error")
LAST_COLUMNS = ("folder", "error")
NEGATIVE_NUMBER = r"-\d+\.?\d*([eE][-+]?\d+)?"
LOG_DET_NOT_SHOWN = (
    "Note: log det is not shown, as it does not compare a hull with another shape, or horizons of different lengths."
)


@dataclass(frozen=True)
class SweepResult:
    """`summary` is what --json prints, and `lines` what is printed without it. Some of those are `warnings`."""

    table: pd.DataFrame
    summary: dict[str, Any]
    lines: list[str]
    warnings: list[str]


def write_outputs(cases: Sequence[Case], axes: list[str], folder: Path, ran: int) -> SweepResult:
    """Write the tables and the figure, once every case is complete or has failed. `ran` of them were not reused."""
    complete = [case.scenario for case in cases if case.scenario and not case.error]
    mixed_shapes = len({_log_det_is_partial(scenario) for scenario in complete}) > 1
    mixed_horizons = len({scenario.time.horizon for scenario in complete}) > 1
    log_det_compares = not (mixed_shapes or mixed_horizons)

    rows = [_row(case, mixed_shapes) for case in cases]
    table = _table(rows)
    for name in ("means.csv", "sweep.png", "sweep.pdf"):  # an earlier call's would pass for this one's
        (folder / name).unlink(missing_ok=True)
    _write_csv(table, axes, folder / "sweep.csv")

    shown = _measures_to_show(table, log_det_compares)
    seed = seed_axis(axes)
    other_axes = [key for key in axes if key != seed]
    summary: dict[str, Any] = {}
    lines = terminal.table_lines(table, axes, shown)
    if seed and complete:
        over_seeds = means(table, other_axes)
        _write_csv(over_seeds, other_axes, folder / "means.csv")
        summary["means"] = over_seeds.to_dict("records")
        mean_lines = terminal.mean_lines(over_seeds, other_axes, shown, seed)
        lines = mean_lines if len(cases) > terminal.MAX_ROWS else [*lines, "", *mean_lines]
    if shown:
        drawn_axes = other_axes or axes  # where only the seed varies, the figure is over the seeds
        titles = {measure: MEASURES[measure].format(basis=" or ".join(bases(table))) for measure in shown}
        draw_sweep(table, means(table, drawn_axes), drawn_axes, titles, folder / "sweep")

    warnings = _warnings(cases, table, seed)
    if not log_det_compares:
        lines.append(LOG_DET_NOT_SHOWN)
    lines += [*warnings, f"Ran {ran} of {len(cases)} cases. Table and figure: {folder}"]
    summary |= {"cases": rows, "ran": ran, "failed": len(cases) - len(complete), "folder": str(folder)}
    return SweepResult(_with_numbers(table, axes), summary, lines, warnings)


def _log_det_is_partial(scenario: Scenario) -> bool:
    """The log det of a shape with anchors is only its ellipsoid's, so beside other shapes it would look no larger."""
    return SHAPES[scenario.offer.shape].has_anchors


def _row(case: Case, mixed_shapes: bool) -> dict[str, Any]:
    row: dict[str, Any] = {**case.values, "status": "failed" if case.error else "complete"}
    if case.scenario and not case.error:
        row |= measures(Run(case.folder.path))
        if mixed_shapes and _log_det_is_partial(case.scenario):
            row["log_det_mean"] = None
    row["folder"] = f"cases/{case.folder.path.name}"
    row["error"] = case.error
    return row


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Cases may differ in their baselines and feeders, so the table has every column that any of them has.

    Cells keep their types, so that counts stay whole.
    """
    columns = dict.fromkeys(column for row in rows for column in row if column not in LAST_COLUMNS)
    return pd.DataFrame(rows, columns=[*columns, *LAST_COLUMNS], dtype=object)


def _measures_to_show(table: pd.DataFrame, log_det_compares: bool) -> list[str]:
    """One cost is shown: the realized one if any case has that basis, and otherwise the expected one."""
    hidden = ["expected_coordinated" if "realized" in bases(table) else "cost_coordinated"]
    if not log_det_compares:
        hidden.append("log_det_mean")
    known = [measure for measure in MEASURES if measure in table and table[measure].notna().any()]
    return [measure for measure in known if measure not in hidden][:MAX_MEASURES_SHOWN]


def _warnings(cases: Sequence[Case], table: pd.DataFrame, seed: str | None) -> list[str]:
    warnings = terminal.warnings(table)
    fleet_seeds = _unset_fleet_seeds(cases)
    if seed == "seed" and fleet_seeds:
        warnings.append(
            f"Note: each seed also draws another fleet. To vary the errors alone, set {listed(fleet_seeds)}."
        )
    for case in cases:
        if case.error:
            warnings.append(f"Failed with {', '.join(case.overrides)}: {case.error}")
    return warnings


def _unset_fleet_seeds(cases: Sequence[Case]) -> list[str]:
    """The `seed` keys of the generated fleets that have none, and so are drawn from the scenario's seed."""
    keys = []
    for case in cases:
        if not case.scenario:
            continue
        for index, feeder in enumerate(case.scenario.feeders):
            fleet = feeder.devices
            if isinstance(fleet, FleetCounts) and fleet.seed is None and any(fleet.counts.values()):
                keys.append(f"feeders.{index}.devices.seed")
    return list(dict.fromkeys(keys))


def _write_csv(table: pd.DataFrame, axes: Sequence[str], path: Path) -> None:
    cells = table.astype(object)
    for key in axes:
        cells[key] = cells[key].map(_number_if_negative)
    write_atomically(path, as_csv([table.columns, *cells.astype(object).to_numpy()]))


def _number_if_negative(text: str) -> float | str:
    """As a text, a negative value of an axis would be escaped like a spreadsheet's formula."""
    return float(text) if re.fullmatch(NEGATIVE_NUMBER, text) else text


def _with_numbers(table: pd.DataFrame, axes: Sequence[str]) -> pd.DataFrame:
    """Give numeric types to the measures, and to each axis whose values are all numbers."""

    def converted(column: pd.Series) -> pd.Series:
        if column.name in TEXT_COLUMNS:
            return column
        numbers = pd.to_numeric(column, errors="coerce")
        if column.name in axes and numbers.isna().any():
            return column
        return numbers

    return table.apply(converted)
