"""A whole run: check the inputs, prepare the folder, run the federation and the references, and close the books."""

import logging
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from flexcore.errors import InputError, TdflexError
from tdflex.federation.processes.baseline_runs import run_baseline, wanted_baselines
from tdflex.federation.processes.federate import serve, serve_all
from tdflex.federation.processes.supervisor import REFERENCE, SIMULATING, Progress, supervise
from tdflex.federation.scenario.inputs import Inputs, fingerprints, read_inputs
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.names import RECORDER
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.run_folder import UNFINISHED, Journal, RunFolder
from tdflex.federation.wire.addresses import Address
from tdflex.federation.wire.segments import Segment
from tdflex.federation.wire.timeouts import Timeouts

log = logging.getLogger("tdflex")


@dataclass(frozen=True)
class RunOptions:
    resume: bool = False
    overwrite: bool = False
    in_process: bool = False
    listen: Address | None = None
    join_seconds: float | None = None
    silence_seconds: float | None = None

    def timeouts(self, scenario: Scenario) -> Timeouts:
        return Timeouts.of(len(scenario.feeders), self.join_seconds, self.silence_seconds)


def run(inputs: Inputs, folder: RunFolder, options: RunOptions, progress: Progress) -> None:
    scenario, started = inputs.scenario, time.perf_counter()
    if scenario.external and options.in_process:
        raise InputError("external: these federates need HELICS; remove the key, or use tdflex run")
    with folder.locked(), ExitStack() as federation:
        if options.resume and folder.exists:
            folder.check_same(fingerprints(inputs))
            folder.relocate(scenario)
            if folder.complete:
                return
        else:
            folder.create(scenario, fingerprints(inputs), options.overwrite)
        done = folder.finished_steps()
        first_step = done if done == scenario.time.steps else done - done % scenario.time.commit
        if scenario.external and 0 < first_step < scenario.time.steps:
            raise InputError(
                f"{folder.path}: cannot resume, as external federates cannot; start again with --overwrite"
            )
        with keeping_books(folder, scenario), threadpool_limits(1):
            (report := partial(_report, progress, SIMULATING, scenario))(done)
            references: Mapping[str, Ledger | str] = {}
            if done < scenario.time.steps and options.in_process:
                serve_all(inputs, folder, first_step, report)
            elif done < scenario.time.steps:
                place = options.listen, options.timeouts(scenario)
                references = federation.enter_context(supervise(inputs, folder, first_step, progress, *place))
            close(folder, scenario, inputs, references, started, progress)


def record(
    scenario: Scenario, folder: RunFolder, options: RunOptions, config: dict[str, Any] | None, progress: Progress
) -> None:
    """Be the recorder of a federation that someone else started, at `options.listen`.

    It reads no network unless references are wanted, so it may run where the files are not.
    """
    assert options.listen
    started, report = time.perf_counter(), partial(_report, progress, SIMULATING, scenario)
    with folder.locked():
        if folder.exists and not options.overwrite:  # whoever started this may not be able to pass it a flag
            raise InputError(
                f"{folder.path}: already holds a run; move or delete it, or add --overwrite to {RECORDER}'s command"
            )
        folder.create(scenario, {}, options.overwrite)
        with keeping_books(folder, scenario), threadpool_limits(1):
            whole = Segment(range(scenario.time.steps), options.listen)
            serve(scenario, RECORDER, [whole], options.timeouts(scenario), folder, report, config)
            close(folder, scenario, read_inputs(scenario) if scenario.baselines else None, {}, started, progress)


def _report(progress: Progress, task: str, scenario: Scenario, done: int) -> None:
    progress(task, done, scenario.time.steps)


@contextmanager
def keeping_books(folder: RunFolder, scenario: Scenario) -> Iterator[None]:
    """Bring the tables and the summary in line with the finished steps, at the start and after any failure."""

    def settle(error: str) -> None:
        journal = Journal(folder, scenario)
        try:
            journal.replay(tables=True)
        except TdflexError:  # the disk is full; the tables stand as they were
            journal.replay(tables=False)
            if error == UNFINISHED:
                raise
        journal.summarise(error)

    settle(UNFINISHED)
    try:
        yield
    except BaseException as error:
        with suppress(TdflexError, OSError):
            settle(str(error) or "interrupted")
        raise


def close(
    folder: RunFolder,
    scenario: Scenario,
    inputs: Inputs | None,
    finished: Mapping[str, Ledger | str],
    started: float,
    progress: Progress,
) -> None:
    """Run the references that are wanted and not `finished`, for which `inputs` are needed. Mark the run complete."""
    journal = Journal(folder, scenario)
    journal.replay(tables=False)
    references: dict[str, Ledger | str] = {}
    for name in wanted_baselines(scenario):
        assert inputs
        report = partial(_report, progress, REFERENCE.format(name), scenario)
        references[name] = finished[name] if name in finished else run_baseline(name, inputs, folder, report)
    tables = folder.table_digests()
    notes = inputs.notes if inputs else []
    journal.summarise(None, references, notes=notes, tables=tables, wall_seconds=time.perf_counter() - started)
    shutil.rmtree(folder.path / "checkpoints", ignore_errors=True)
