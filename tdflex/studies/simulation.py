"""Running a scenario, with its report."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from flexcore.errors import InputError, TdflexError
from tdflex.federation.processes import whole_run
from tdflex.federation.processes.launch import launcher, less_garbage_collection
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import Overrides, Source
from tdflex.federation.store.first_release import as_started
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.series.profiles import BUILT_IN
from tdflex.report.page import write_report
from tdflex.results import Run
from tdflex.studies.in_memory import InputCopies

log = logging.getLogger("tdflex")


def run(
    scenario: Source,
    out: str | Path | None = None,
    *,
    overrides: Overrides = (),
    resume: bool = False,
    overwrite: bool = False,
) -> Run:
    """Run a scenario's co-simulation over HELICS, and write its tables and its report.

    It may be called from a notebook, a thread, or a script with no `__main__` guard.

    Parameters
    ----------
    scenario : str, Path or mapping
        A scenario file, the name of a bundled scenario, or a mapping of scenario keys. In a mapping and in
        `overrides`, a network may be a pandapower net, and a device table or a series may be a pandas table. The run's
        folder keeps a copy of each in `inputs/`.
    out : str or Path, optional
        The run's folder. The default is a new one under `runs/`.
    overrides : mapping or sequence of str, optional
        Keys to change, as in `{"uncertainty.delta": 0.2}` or `["uncertainty.delta=0.2"]`.
    resume : bool
        Whether to continue the run in `out` from its finished steps.
    overwrite : bool
        Whether to replace a run that is already in `out`.

    Returns
    -------
    Run
        The finished run.

    Raises
    ------
    flexcore.InputError
        If the input is bad, or `out` holds a run and neither `resume` nor `overwrite` is set.
    flexcore.TdflexError
        If the run fails. Its folder keeps the steps that were finished.
    """
    options = whole_run.RunOptions(resume=resume, overwrite=overwrite)
    return execute(scenario, out, overrides, options, ignore_progress)


def execute(
    source: Source,
    out: str | Path | None,
    overrides: Overrides,
    options: whole_run.RunOptions,
    progress: whole_run.Progress,
) -> Run:
    """Do what `run` does, with all the `options` of the command line, and tell `progress` how far it is."""
    if options.resume and (out is None or options.overwrite):
        raise InputError("--resume needs --out to name the run's folder, and cannot go with --overwrite")

    @cache
    def folder() -> RunFolder:
        """A new folder is made only once it is needed, so that bad input leaves none behind."""
        return RunFolder.fresh(label(source)) if out is None else RunFolder(out)

    with InputCopies(lambda: folder().path) as copies, ExitStack() as stack:
        scenario = copies.load(source, overrides)
        continues_a_run = options.resume and folder().exists
        if out is not None and not continues_a_run:
            folder().check_free(options.overwrite)  # before the inputs are read, which takes a while
        if options.resume:
            scenario = as_started(scenario, folder())

        progress("Reading the inputs", 0, 0)
        if not options.in_process:
            federate_launcher = stack.enter_context(launcher())
            federate_launcher.send(scenario)
        with less_garbage_collection():
            inputs = read_inputs(scenario)
        warn_of(inputs.notes)

        with reporting(folder()):
            whole_run.run(inputs, folder(), options, progress)
    return Run(folder().path)


@contextmanager
def reporting(folder: RunFolder) -> Iterator[None]:
    """Write the report after a `with` block, also for the steps that a failed run did finish."""
    try:
        yield
    except InputError:
        raise
    except TdflexError as error:
        with suppress(TdflexError):
            write_report(Run(folder.path))
        _note_finished_steps(error, folder)
        raise
    except BaseException:
        if folder.complete:  # it was interrupted while the broker waited for external federates to finish
            write_report(Run(folder.path))
        raise
    write_report(Run(folder.path))


def _note_finished_steps(error: TdflexError, folder: RunFolder) -> None:
    finished_steps = folder.finished_steps()
    if not finished_steps:
        return
    note = f"The finished steps ({finished_steps}) are in {folder.path}."
    if folder.resumable:
        note += " Unless the scenario has to change, continue with --resume --out there."
    error.add_note(note)


def warn_of(notes: list[str]) -> None:
    """Log what was assumed about the inputs, except that a series is the built-in day's."""
    for note in notes:
        if not note.endswith(BUILT_IN):
            log.warning("%s", note)


def ignore_progress(task: str, done: int, total: int) -> None:
    """The `progress` of a study that shows none."""


def label(source: Source) -> str:
    """The name of a scenario in the name of a new folder."""
    return "run" if isinstance(source, Mapping) else Path(source).stem
