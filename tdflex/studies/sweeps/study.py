"""A sweep from start to end: making its cases, finding those that are still to run, and running them."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from flexcore.errors import InputError
from tdflex.federation.processes.whole_run import Progress
from tdflex.federation.scenario.inputs import fingerprints, read_inputs
from tdflex.federation.scenario.loading import Overrides, Source, load_scenario
from tdflex.federation.scenario.names import slug
from tdflex.federation.store.first_release import as_started
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.engines import read_network
from tdflex.studies.in_memory import InputCopies
from tdflex.studies.simulation import ignore_progress, label
from tdflex.studies.sweeps.axes import Vary, read_axes
from tdflex.studies.sweeps.cases import Case, run_here
from tdflex.studies.sweeps.cluster import run_on_cluster
from tdflex.studies.sweeps.outputs import SweepResult, write_outputs

log = logging.getLogger("tdflex")


def sweep(
    scenario: Source,
    vary: Vary,
    out: str | Path | None = None,
    *,
    overrides: Overrides = (),
    jobs: int | None = None,
    scheduler: Any = None,
) -> pd.DataFrame:
    """Run a scenario for every combination of some keys' values, as `tdflex sweep` does.

    Parameters
    ----------
    scenario : str, Path or mapping
        A scenario file, the name of a bundled scenario, or a mapping of scenario keys.
    vary : mapping or sequence of str
        The keys and their values, as in `{"offer.shape": ["box", "hull"], "seed": range(1, 21)}` or `["seed=1..20"]`.
    out : str or Path, optional
        The folder for the tables, the figure and each case's run. Cases that are complete there are reused. The
        default is `runs/sweep-NAME`, with the scenario's name.
    overrides : mapping or sequence of str, optional
        Keys to change in every case, as in `{"uncertainty.delta": 0.2}`.
    jobs : int, optional
        How many cases run at once. The default is one for each core, or as many as the Dask cluster can take.
    scheduler : str, cluster or client, optional
        A Dask cluster to run the cases on, or its scheduler's address. By default they run on this machine.

    Returns
    -------
    pandas.DataFrame
        The content of sweep.csv, with a row for each case. A case that fails raises nothing: its `status` is
        `failed`, and its `error` has the cause.

    Raises
    ------
    flexcore.InputError
        If `vary` or `jobs` is bad, or if every case is refused before it runs.
    """
    result = run_sweep(scenario, overrides, vary, out, jobs, scheduler, ignore_progress)
    for warning in result.warnings:
        log.warning("%s", warning)
    return result.table


def run_sweep(
    source: Source,
    overrides: Overrides,
    vary: Vary,
    out: str | Path | None,
    jobs: int | None,
    scheduler: Any,
    progress: Progress,
) -> SweepResult:
    """Do what `sweep` does, tell `progress` how far it is, and return what the command prints as well."""
    folder = RunFolder(out or Path("runs") / f"sweep-{label(source)}")
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}; give 1 or more")

    with InputCopies(lambda: folder.path) as copies:
        source = copies.with_paths(source)
        overrides = copies.with_paths(overrides)
        axes = read_axes(vary, copies)
        cases = _make_cases(axes, folder.path)
        progress("Checking the cases", 0, 0)
        to_run = _load_cases(cases, source, overrides)

    def show_done(done: int) -> None:
        progress("Running", done, len(to_run))

    with folder.locked():
        show_done(0)
        if scheduler and to_run:
            run_on_cluster(to_run, scheduler, jobs, show_done)
        else:
            run_here(to_run, jobs, show_done)
        return write_outputs(cases, list(axes), folder.path, ran=len(to_run))


def _make_cases(axes: Mapping[str, list[str]], folder: Path) -> list[Case]:
    cases = []
    for combination in product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        # Sorted, so that a case finds its folder again whatever the order of the axes.
        settings = sorted(f"{key}={value}" for key, value in values.items())
        cases.append(Case(values, RunFolder(folder / "cases" / slug("_".join(settings)))))
    return cases


def _load_cases(cases: Sequence[Case], source: Source, overrides: Overrides) -> list[Case]:
    """Give each case its `scenario` or its `error`, and return those that are still to run."""
    common: list[Any] = list(overrides.items() if isinstance(overrides, Mapping) else overrides)
    read = cache(read_network)
    to_run = []
    for case in cases:
        try:
            scenario = load_scenario(source, [*common, *case.overrides])
            case.scenario = as_started(scenario, case.folder)
            if case.folder.complete:
                _check_reusable(case, read)
            else:
                to_run.append(case)
        except InputError as error:
            case.error = str(error)

    if all(case.error for case in cases):
        problems = [line for case in cases for line in case.error.splitlines()]
        raise InputError(*dict.fromkeys(problems))
    return to_run


def _check_reusable(case: Case, read: Callable[..., Any]) -> None:
    """Raise an InputError unless a complete case's scenario and files are still those that it ran with."""
    assert case.scenario
    inputs = read_inputs(case.scenario, read)
    case.folder.check_same(fingerprints(inputs))
