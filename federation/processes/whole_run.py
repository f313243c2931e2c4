"""A whole run: prepare the folder, run the federation and the baselines, and write the summary."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from flexcore.errors import InputError, TdflexError
from tdflex.federation.processes.baseline_runs import PERFECT_FORESIGHT, run_baseline, run_perfect_foresight
from tdflex.federation.processes.federate import serve, serve_all
from tdflex.federation.processes.supervisor import BASELINE_TASK, SIMULATING, Progress, supervise
from tdflex.federation.scenario.inputs import Inputs, fingerprints, read_inputs
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.names import RECORDER
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.run_folder import UNFINISHED, Journal, RunFolder
from tdflex.federation.store.saving import Baselines
from tdflex.federation.wire.addresses import Address
from tdflex.federation.wire.segments import Segment
from tdflex.federation.wire.timeouts import Timeouts

log = logging.getLogger("tdflex")


@dataclass(frozen=True)
class RunOptions:
    """How to run a scenario. None of this changes the results.

    Attributes
    ----------
    resume : bool
        Continue the run that is in the folder, if there is one.
    overwrite : bool
        Replace the run that is in the folder.
    in_process : bool
        Run all the agents in this process, without HELICS.
    listen : Address, optional
        The broker's address. By default it has a free port on this machine.
    join_seconds, silence_seconds : float, optional
        As in Timeouts.
    """

    resume: bool = False
    overwrite: bool = False
    in_process: bool = False
    listen: Address | None = None
    join_seconds: float | None = None
    silence_seconds: float | None = None

    def timeouts(self, scenario: Scenario) -> Timeouts:
        return Timeouts.of(len(scenario.feeders), self.join_seconds, self.silence_seconds)


def run(inputs: Inputs, folder: RunFolder, options: RunOptions, progress: Progress) -> None:
    """Simulate a scenario and its baselines into a run folder. `progress` is called after each step."""
    started = time.perf_counter()
    scenario = inputs.scenario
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
        finished_steps = folder.finished_steps()
        first_step = _first_step(scenario, folder, finished_steps)

        with _consistent_results(folder, scenario), threadpool_limits(1):
            report_steps = _step_reporter(progress, SIMULATING, scenario)
            report_steps(finished_steps)
            baselines: Baselines = {}
            if finished_steps < scenario.time.steps:
                if options.in_process:
                    serve_all(inputs, folder, first_step, report_steps)
                else:
                    # It is left only after the summary is written, since leaving waits for external federates.
                    timeouts = options.timeouts(scenario)
                    supervisor = supervise(inputs, folder, first_step, progress, options.listen, timeouts)
                    baselines = federation.enter_context(supervisor)
            _finish(folder, scenario, inputs, baselines, started, progress)


def record(
    scenario: Scenario, folder: RunFolder, options: RunOptions, config: dict[str, Any] | None, progress: Progress
) -> None:
    """Be the recorder of a federation that someone else started, whose broker is at `options.listen`.

    `config` is the recorder's HELICS config. No network is read unless baselines are wanted, so the recorder may run
    on a machine that does not have the files.
    """
    assert options.listen
    started = time.perf_counter()
    with folder.locked():
        if folder.exists and not options.overwrite:  # whoever started this may not be able to pass it a flag
            raise InputError(
                f"{folder.path}: already holds a run; move or delete it, or add --overwrite to {RECORDER}'s command"
            )
        folder.create(scenario, fingerprints={}, overwrite=options.overwrite)
        with _consistent_results(folder, scenario), threadpool_limits(1):
            all_steps = Segment(range(scenario.time.steps), options.listen)
            report_steps = _step_reporter(progress, SIMULATING, scenario)
            serve(scenario, RECORDER, [all_steps], options.timeouts(scenario), folder, report_steps, config)
            inputs = read_inputs(scenario) if scenario.baselines else None
            _finish(folder, scenario, inputs, {}, started, progress)


def _first_step(scenario: Scenario, folder: RunFolder, finished_steps: int) -> int:
    """The step at which to go on. Checkpoints lie between windows, so an unfinished window is repeated."""
    if finished_steps == scenario.time.steps:
        return finished_steps
    first_step = finished_steps - finished_steps % scenario.time.commit
    if scenario.external and first_step > 0:
        raise InputError(f"{folder.path}: cannot resume, as external federates cannot; start again with --overwrite")
    return first_step


def _step_reporter(progress: Progress, task: str, scenario: Scenario) -> Callable[[int], None]:
    def report_steps(done: int) -> None:
        progress(task, done, scenario.time.steps)

    return report_steps


@contextmanager
def _consistent_results(folder: RunFolder, scenario: Scenario) -> Iterator[None]:
    """Bring the tables and the summary in line with the finished steps, at the start and after any failure."""
    _rewrite_results(folder, scenario, UNFINISHED)
    try:
        yield
    except BaseException as error:
        with suppress(TdflexError, OSError):
            _rewrite_results(folder, scenario, str(error) or "interrupted")
        raise


def _rewrite_results(folder: RunFolder, scenario: Scenario, error: str) -> None:
    journal = Journal(folder, scenario)
    try:
        journal.replay(tables=True)
    except TdflexError:
        # The disk is full, so the tables stay as they were. A run cannot start so, but a failure is still recorded.
        journal.replay(tables=False)
        if error == UNFINISHED:
            raise
    journal.summarise(error)


def _finish(
    folder: RunFolder,
    scenario: Scenario,
    inputs: Inputs | None,
    finished: Baselines,
    started: float,
    progress: Progress,
) -> None:
    """Run the baselines that are wanted and not `finished`, which needs `inputs`, and mark the run complete."""
    journal = Journal(folder, scenario)
    journal.replay(tables=False)
    baselines: dict[str, Ledger | str] = {}
    for name in scenario.baseline_names:
        assert inputs
        report_steps = _step_reporter(progress, BASELINE_TASK.format(name), scenario)
        if name in finished:
            baselines[name] = finished[name]
        elif name == PERFECT_FORESIGHT:
            baselines[name] = run_perfect_foresight(inputs, journal.ledger, folder, report_steps)
        else:
            baselines[name] = run_baseline(name, inputs, folder, report_steps)
    journal.summarise(
        None,
        baselines,
        notes=inputs.notes if inputs else [],
        tables=folder.table_digests(),
        wall_seconds=time.perf_counter() - started,
    )
    shutil.rmtree(folder.path / "checkpoints", ignore_errors=True)
