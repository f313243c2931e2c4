"""Running a scenario, with its report."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from flexcore.errors import InputError, TdflexError
from tdflex.federation.processes import whole_run
from tdflex.federation.processes.launch import launcher
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import Overrides, Source, load_scenario
from tdflex.federation.store.first_release import as_started
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.series.profiles import BUILT_IN
from tdflex.report.page import write_report
from tdflex.results import Run

log = logging.getLogger("tdflex")


def run(
    scenario: Source,
    out: str | Path | None = None,
    *,
    overrides: Overrides = (),
    resume: bool = False,
    overwrite: bool = False,
) -> Run:
    """Run a scenario file, a bundled scenario or a mapping of scenario keys, over HELICS.

    `overrides` are as in {"uncertainty.delta": 0.2}. `out` defaults to a new folder under runs/.
    `resume` continues the run in `out` from its finished steps, and `overwrite` replaces it.
    It may be called from a notebook, a thread, or a script with no `__main__` guard.
    """
    return execute(scenario, out, overrides, whole_run.RunOptions(resume, overwrite), lambda *progress: None)


def execute(
    source: Source,
    out: str | Path | None,
    overrides: Overrides,
    options: whole_run.RunOptions,
    progress: whole_run.Progress,
) -> Run:
    scenario = load_scenario(source, overrides)
    if options.resume and (out is None or options.overwrite):
        raise InputError("--resume needs --out to name the run's folder, and cannot go with --overwrite")
    if out is not None and not (options.resume and RunFolder(out).exists):
        RunFolder(out).check_free(options.overwrite)  # before the inputs are read, which takes a while
    if out is not None and options.resume:
        scenario = as_started(scenario, RunFolder(out))
    progress("Reading the inputs", 0, 0)
    with nullcontext() if options.in_process else launcher() as starter:
        if starter:
            starter.send(scenario)
        inputs = read_inputs(scenario)
        warn_of(inputs.notes)
        folder = RunFolder.fresh(label(source)) if out is None else RunFolder(out)
        with reporting(folder):
            whole_run.run(inputs, folder, options, progress)
    return Run(folder.path)


@contextmanager
def reporting(folder: RunFolder) -> Iterator[None]:
    """Write the report afterwards, also for the steps that a failed run did finish."""
    try:
        yield
    except InputError:
        raise
    except TdflexError as error:
        with suppress(TdflexError):
            write_report(Run(folder.path))
        if done := folder.finished_steps():
            advice = " Unless the scenario has to change, continue with --resume --out there." * folder.resumable
            error.add_note(f"The finished steps ({done}) are in {folder.path}.{advice}")
        raise
    except BaseException:
        if folder.complete:  # interrupted while the broker stayed for its guests
            write_report(Run(folder.path))
        raise
    write_report(Run(folder.path))


def warn_of(notes: list[str]) -> None:
    for note in notes:
        if not note.endswith(BUILT_IN):
            log.warning("%s", note)


def label(source: Source) -> str:
    return "run" if isinstance(source, Mapping) else Path(source).stem
