"""Many runs of one scenario, in parallel, gathered in one table."""

import json
import math
import os
import re
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from flexcore.errors import InputError
from tdflex.federation.processes.whole_run import Progress
from tdflex.federation.scenario.inputs import fingerprints, read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.scenario.names import slug
from tdflex.federation.store.first_release import as_started
from tdflex.federation.store.records import as_csv
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.store.whole_writes import write_whole
from tdflex.feeders.engines import read_network
from tdflex.report.paper_figures import draw_sweep
from tdflex.report.verdict import FAULTS, captured_share, central_fallbacks
from tdflex.results import Run
from tdflex.studies.simulation import label

MAX_CASES = 10_000
MEASURES = {
    "share_percent": "Share of central saving (%)",
    "saving": "Saving over no coordination",
    "cost_coordinated": "Cost",
    "log_det_mean": "Mean log det of the offers",
    "voltage_violations": "Samples outside voltage limits",
    "tracking_error_max_mw": "Largest tracking error (MW)",
}


@dataclass
class _Case:
    values: dict[str, str]
    overrides: list[str]
    folder: RunFolder
    error: str = ""
    process: subprocess.Popen | None = None

    def run(self, source: str) -> None:
        """In a process of its own, so that no failure reaches the others. The tables equal those over HELICS."""
        command = [sys.executable, "-P", "-m", "tdflex", "run", source, "--out", str(self.folder.path), "--json"]
        command += ["--resume", "--in-process", *(f"--set={each}" for each in self.overrides)]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        output = self.process.communicate()[0]
        if self.process.returncode:
            try:
                self.error = json.loads(output)["error"]
            except ValueError:
                self.error = f"its process ended with status {self.process.returncode}"

    def row(self) -> dict[str, Any]:
        row = {**self.values, "status": "failed" if self.error else "complete"}
        return (
            row
            | ({} if self.error else _measures(Run(self.folder.path)))
            | {"folder": f"cases/{self.folder.path.name}", "error": self.error}
        )


def run_sweep(
    source: str, sets: Sequence[str], vary: Sequence[str], out: Path | None, jobs: int | None, progress: Progress
) -> tuple[dict[str, Any], list[str]]:
    axes, folder = _axes(vary), RunFolder(out or Path("runs") / f"sweep-{label(source)}")
    cases, networks = [], cache(read_network)
    for values in product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        overrides = [f"{key}={value}" for key, value in chosen.items()]
        name = slug("_".join(sorted(overrides)))
        cases.append(_Case(chosen, [*sets, *overrides], RunFolder(folder.path / "cases" / name)))
    progress("Checking the cases", 0, 0)
    missing = [case for case in cases if _needs_running(case, source, networks)]
    if all(case.error for case in cases):
        raise InputError(*dict.fromkeys(line for case in cases for line in case.error.splitlines()))
    with folder.locked():
        _run_all(missing, source, jobs, lambda done: progress("Running", done, len(missing)))
        rows = [case.row() for case in cases]
        table = pd.DataFrame(rows, columns=list(next((row for row in rows if not row["error"]), rows[0])), dtype=object)
        cells = table.apply(lambda column: column.map(_number_if_one) if column.name in axes else column)
        write_whole(folder.path / "sweep.csv", as_csv([table.columns, *cells.to_numpy()]))
        measures = [column for column in MEASURES if column in table and table[column].notna().any()][:4]
        if measures:
            draw_sweep(table, list(axes), {column: MEASURES[column] for column in measures}, folder.path / "sweep")
    failed = [case for case in cases if case.error]
    shown = table[[*axes, "status", *measures]].infer_objects()
    lines = shown.to_string(index=False, na_rep="-", float_format="{:.6g}".format).splitlines()
    lines += [f"Failed with {', '.join(case.overrides[len(sets) :])}: {case.error}" for case in failed]
    lines.append(f"Ran {len(missing)} of {len(cases)} cases. Table and figure: {folder.path}")
    return {"cases": rows, "ran": len(missing), "failed": len(failed), "folder": str(folder.path)}, lines


def _axes(vary: Sequence[str]) -> dict[str, list[str]]:
    axes: dict[str, list[str]] = {}
    for each in vary:
        key, equals, text = (part.strip() for part in each.partition("="))
        values, depth = [""], 0
        for character in text:  # a comma inside brackets belongs to its value
            depth += (character in "[{") - (character in "]}")
            values += [""] if character == "," and not depth else []
            values[-1] += "" if character == "," and not depth else character
        values = [value.strip() for value in values]
        if not (key and equals and all(values)) or key in axes:
            raise InputError(f"--vary {each}: write each key once, with its values, as in uncertainty.delta=0,0.1")
        axes[key] = list(dict.fromkeys(values))
    if (count := math.prod(map(len, axes.values()))) > MAX_CASES:
        raise InputError(f"--vary: that makes {count:,} cases, and the limit is {MAX_CASES:,}; vary less")
    return axes


def _needs_running(case: _Case, source: str, networks: Callable[..., Any]) -> bool:
    """A finished case is reused only if its scenario and files are still the same."""
    try:
        scenario = load_scenario(source, case.overrides)
        if not case.folder.complete:
            return True
        case.folder.check_same(fingerprints(read_inputs(as_started(scenario, case.folder), networks)))
    except InputError as error:
        case.error = str(error)
    return False


def _run_all(cases: Sequence[_Case], source: str, jobs: int | None, progress: Callable[[int], None]) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(jobs or cores) as pool:
        try:
            progress(0)
            for done, future in enumerate(as_completed([pool.submit(case.run, source) for case in cases]), 1):
                future.result()
                progress(done)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            for case in cases:
                if case.process:
                    case.process.terminate()


def _measures(run: Run) -> dict[str, Any]:
    summary, offers = run.summary, run.offers
    cost, share = summary["cost"], captured_share(summary)
    made = offers[offers["fallback"].isna()] if len(offers) else offers
    return {
        "steps": summary["steps"],
        "fallback_steps": summary["fallback_steps"],
        **{f"cost_{name}": cost.get(name) for name in ("coordinated", "uncoordinated", "centralized")},
        "saving": None if cost.get("uncoordinated") is None else cost["uncoordinated"] - cost["coordinated"],
        "share_percent": None if share is None else 100 * share,
        "centralized_fallback_steps": central_fallbacks(summary),
        "log_det_mean": float(made["log_det"].mean()) if len(made) else None,
        **{
            key: summary["validation"][key]
            for key in ("samples", *FAULTS, "v_min_pu", "v_max_pu", "tracking_error_max_mw")
        },
    }


def _number_if_one(text: str) -> Any:
    """So that a negative value is not taken for a formula."""
    return float(text) if re.fullmatch(r"-\d+\.?\d*([eE][-+]?\d+)?", text) else text
