"""A sweep from start to end: its cases, those still to run, and the tables and figure."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from flexcore.errors import InputError
from tdflex.federation.processes.whole_run import Progress
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.inputs import fingerprints, read_inputs
from tdflex.federation.scenario.loading import Overrides, Source, load_scenario
from tdflex.federation.scenario.names import slug
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.first_release import as_started
from tdflex.federation.store.records import as_csv
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.engines import read_network
from tdflex.feeders.files.error_text import listed
from tdflex.report.sweep_figure import draw_sweep
from tdflex.results import Run
from tdflex.studies.in_memory import Copies
from tdflex.studies.simulation import label
from tdflex.studies.sweeps import lines as text
from tdflex.studies.sweeps.axes import Vary, read_axes, seed_axis
from tdflex.studies.sweeps.cases import Case, run_here
from tdflex.studies.sweeps.cluster import run_on_cluster
from tdflex.studies.sweeps.measures import MEASURES, means, measures

log = logging.getLogger("tdflex")

PANELS = 4
NOT_COMPARED = (
    "Note: log det is not shown, as it does not compare a hull with another shape, or horizons of different lengths."
)


@dataclass(frozen=True)
class Swept:
    """`found` is for --json, `lines` for the terminal, and `remarks` are those of them that need attention."""

    table: pd.DataFrame
    found: dict[str, Any]
    lines: list[str]
    remarks: list[str]


def sweep(
    scenario: Source,
    vary: Vary,
    out: str | Path | None = None,
    *,
    overrides: Overrides = (),
    jobs: int | None = None,
    scheduler: Any = None,
) -> pd.DataFrame:
    """Run every combination of values, as `tdflex sweep` does, and return sweep.csv: a row for each case.

    `vary` is as in {"offer.shape": ["box", "hull"], "seed": range(1, 21)}, or ["seed=1..20"].
    `jobs` cases run at once. `scheduler` is a Dask scheduler's address, a cluster or a client.
    A failed case raises nothing: its `status` is `failed`, and `error` has the cause. Cases in `out` are reused.
    """
    swept = run_sweep(scenario, overrides, vary, out, jobs, scheduler, lambda *progress: None)
    for remark in swept.remarks:
        log.warning("%s", remark)
    return swept.table


def run_sweep(
    source: Source,
    overrides: Overrides,
    vary: Vary,
    out: str | Path | None,
    jobs: int | None,
    scheduler: Any,
    progress: Progress,
) -> Swept:
    folder = RunFolder(out or Path("runs") / f"sweep-{label(source)}")
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}; give 1 or more")
    with Copies(lambda: folder.path) as copies:
        source, sets, axes = copies.of(source), copies.of(overrides), read_axes(vary, copies)
        sets, cases, networks = list(sets.items() if isinstance(sets, Mapping) else sets), [], cache(read_network)
        for values in product(*axes.values()):
            chosen = dict(zip(axes, values, strict=True))
            name = slug("_".join(sorted(f"{key}={value}" for key, value in chosen.items())))
            cases.append(Case(chosen, RunFolder(folder.path / "cases" / name)))
        progress("Checking the cases", 0, 0)
        missing = [case for case in cases if _needs_running(case, source, sets, networks)]
        if all(case.error for case in cases):
            raise InputError(*dict.fromkeys(line for case in cases for line in case.error.splitlines()))
    with folder.locked():
        progress("Running", 0, len(missing))
        runner = partial(run_on_cluster, scheduler=scheduler) if scheduler and missing else run_here
        runner(missing, jobs=jobs, progress=lambda done: progress("Running", done, len(missing)))
        return _gather(cases, list(axes), folder.path, len(missing))


def _needs_running(case: Case, source: Source, sets: Sequence[Any], networks: Callable[..., Any]) -> bool:
    """A finished case is reused only if its scenario and files are still the same."""
    try:
        case.scenario = as_started(load_scenario(source, [*sets, *case.overrides]), case.folder)
        if not case.folder.complete:
            return True
        case.folder.check_same(fingerprints(read_inputs(case.scenario, networks)))
    except InputError as error:
        case.error = str(error)
    return False


def _gather(cases: Sequence[Case], axes: list[str], folder: Path, ran: int) -> Swept:
    complete = [case.scenario for case in cases if case.scenario and not case.error]
    mixed = len({each.offer.shape == "hull" for each in complete}) > 1
    rows = [_row(case, mixed) for case in cases]
    table = pd.DataFrame(rows, columns=list(next((row for row in rows if not row["error"]), rows[0])), dtype=object)
    for name in ("means.csv", "sweep.png", "sweep.pdf"):  # an earlier call's would pass for this one's
        (folder / name).unlink(missing_ok=True)
    _write(table, axes, folder / "sweep.csv")

    unlike = mixed or len({each.time.horizon for each in complete}) > 1
    known = [name for name in MEASURES if name in table and table[name].notna().any()]
    shown = [name for name in known if not (unlike and name == "log_det_mean")][:PANELS]
    lines, seed, found = text.table_lines(table, axes, shown), seed_axis(axes), dict[str, Any]()
    if seed and complete:
        keys = [key for key in axes if key != seed]
        _write(averaged := means(table, keys), keys, folder / "means.csv")
        lines = [*([*lines, ""] if len(cases) <= text.MAX_ROWS else []), *text.mean_lines(averaged, keys, shown, seed)]
        found["means"] = averaged.to_dict("records")
    if shown:
        keys = [key for key in axes if key != seed] or axes
        draw_sweep(table, means(table, keys), keys, {name: MEASURES[name] for name in shown}, folder / "sweep")

    failed = [case for case in cases if case.error]
    remarks = [*text.warnings(table), *_fleets_redrawn(cases, seed)]
    remarks += [f"Failed with {', '.join(case.overrides)}: {case.error}" for case in failed]
    lines += [*[NOT_COMPARED] * unlike, *remarks, f"Ran {ran} of {len(cases)} cases. Table and figure: {folder}"]
    found |= {"cases": rows, "ran": ran, "failed": len(failed), "folder": str(folder)}
    return Swept(_typed(table, axes), found, lines, remarks)


def _row(case: Case, mixed_shapes: bool) -> dict[str, Any]:
    found = {} if case.error else measures(Run(case.folder.path))
    if found and mixed_shapes and case.scenario and case.scenario.offer.shape == "hull":
        found["log_det_mean"] = None  # it is that of the ellipsoid inside, which would make the hull look no larger
    status = "failed" if case.error else "complete"
    return {**case.values, "status": status, **found, "folder": f"cases/{case.folder.path.name}", "error": case.error}


def _fleets_redrawn(cases: Sequence[Case], seed: str | None) -> list[str]:
    keys = dict.fromkeys(
        f"feeders.{k}.devices.seed"
        for case in cases
        for k, feeder in enumerate(case.scenario.feeders if case.scenario and seed == "seed" else ())
        if isinstance(feeder.devices, FleetCounts)
        and feeder.devices.seed is None
        and any(feeder.devices.counts.values())
    )
    return [f"Note: each seed also draws another fleet. To vary the errors alone, set {listed(keys)}."] * bool(keys)


def _write(table: pd.DataFrame, axes: Sequence[str], path: Path) -> None:
    def number_if_negative(text: str) -> Any:  # so that it is not taken for a formula
        return float(text) if re.fullmatch(r"-\d+\.?\d*([eE][-+]?\d+)?", text) else text

    cells = table.astype(object).apply(lambda column: column.map(number_if_negative) if column.name in axes else column)
    write_atomically(path, as_csv([table.columns, *cells.astype(object).to_numpy()]))


def _typed(table: pd.DataFrame, axes: Sequence[str]) -> pd.DataFrame:
    def numbers_if_all_are(column: pd.Series) -> pd.Series:
        numbers = pd.to_numeric(column, errors="coerce")
        is_text = column.name in ("status", "no_share_reason", "folder", "error") or (
            column.name in axes and numbers.isna().any()
        )
        return column if is_text else numbers

    return table.apply(numbers_if_all_are)
