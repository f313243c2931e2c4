"""Running a scenario, with its report."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from flexcore.errors import InputError, TdflexError
from tdflex.federation.processes import whole_run
from tdflex.federation.processes.launch import collecting_seldom, launcher
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import Overrides, Source
from tdflex.federation.store.first_release import as_started
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.series.profiles import BUILT_IN
from tdflex.report.page import write_report
from tdflex.results import Run
from tdflex.studies.in_memory import Copies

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
    A network may be a pandapower net, and a device table or series a pandas table; `out`/inputs keeps a copy of each.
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
    if options.resume and (out is None or options.overwrite):
        raise InputError("--resume needs --out to name the run's folder, and cannot go with --overwrite")
    home = cache(lambda: RunFolder.fresh(label(source)) if out is None else RunFolder(out))  # made only once needed
    with Copies(lambda: home().path) as copies, ExitStack() as stack:
        scenario = copies.load(source, overrides)
        if out is not None and not (options.resume and home().exists):
            home().check_free(options.overwrite)  # before the inputs are read, which takes a while
        if options.resume:
            scenario = as_started(scenario, home())
        progress("Reading the inputs", 0, 0)
        if not options.in_process:
            stack.enter_context(launcher()).send(scenario)
        with collecting_seldom():
            inputs = read_inputs(scenario)
        warn_of(inputs.notes)
        with reporting(home()):
            whole_run.run(inputs, home(), options, progress)
    return Run(home().path)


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
