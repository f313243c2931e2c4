"""Has a launcher start the broker, the federates and the baselines, and ends them all as soon as one fails."""

import base64
import json
import logging
import math
import pickle
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import cycle
from pathlib import Path

from flexcore.errors import TdflexError
from tdflex.federation.processes.baseline_runs import independent_baselines
from tdflex.federation.processes.launch import BROKER, LAUNCHER, Event, Job, launcher
from tdflex.federation.scenario.inputs import Inputs, fingerprints
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.wire.addresses import Address, broker_key, reserved
from tdflex.federation.wire.segments import Segment, fits_one_broker, has_external_members, split_steps
from tdflex.federation.wire.timeouts import Timeouts
from tdflex.federation.wire.topics import Topics
from tdflex.feeders.files.error_text import listed

log = logging.getLogger("tdflex")

GRACE_SECONDS = 1.5  # how long to wait for the first cause of a failure, when one of its effects is reported sooner
SLICE_SECONDS = 0.1  # silence is counted in slices, so that time for which this process was paused does not count

# The tasks whose progress is shown.
SIMULATING = "Simulating"
BASELINE_TASK = "Baseline: {}"

Progress = Callable[[str, int, int], None]  # a task, how much of it is done, and its total


@contextmanager
def supervise(
    inputs: Inputs,
    folder: RunFolder,
    first_step: int,
    progress: Progress,
    listen: Address | None,
    timeouts: Timeouts,
) -> Iterator[dict[str, Ledger | str]]:
    """Run the federation to its end, or raise the first cause of its failure. No process is left either way.

    The `with` block runs once all steps are on disk. After it, external federates are given time to finish.

    Yields
    ------
    dict of str to Ledger or str
        Each baseline's ledger, or the reason why it could not be run.
    """
    scenario = inputs.scenario
    federates = Topics(scenario).federates
    members = len(federates) + scenario.observers
    broker_file = folder.path / "broker.json"
    (folder.path / "logs").mkdir(exist_ok=True)

    def all_steps_saved() -> bool:
        return folder.finished_steps() >= scenario.time.steps

    with launcher() as starter, _reserved_segments(scenario, first_step, members, listen) as segments:
        job = Job(
            scenario=scenario,
            fingerprints=fingerprints(inputs),
            federates=[name for name in federates if name not in scenario.external],
            baselines=independent_baselines(scenario),
            folder=folder.path,
            segments=segments,
            members=members,
            key=broker_key(),
            timeouts=timeouts,
        )
        monitor = _Monitor(job, progress, on_started=partial(_invite_external_members, job, broker_file))
        try:
            threading.Thread(target=starter.listen, args=(job.log_path(LAUNCHER), monitor.put), daemon=True).start()
            starter.send(job)
            monitor.wait_for_run(all_steps_saved)
            yield monitor.baseline_outcomes
            monitor.wait_for_external_members()
        finally:
            starter.stop()
            broker_file.unlink(missing_ok=True)


@contextmanager
def _reserved_segments(
    scenario: Scenario, first_step: int, members: int, listen: Address | None
) -> Iterator[list[Segment]]:
    """The run's segments, with their brokers' ports reserved."""
    step_ranges = split_steps(scenario, first_step)
    with ExitStack() as reservations:
        addresses = [reservations.enter_context(reserved(members, listen))]
        if len(step_ranges) > 1:
            # Segments alternate between two addresses, so that no federate connects to a broker that is closing.
            addresses.append(reservations.enter_context(reserved(members)))
        yield [
            Segment(steps, address, global_time=fits_one_broker(scenario, len(steps)))
            for steps, address in zip(step_ranges, cycle(addresses))
        ]


def _invite_external_members(job: Job, broker_file: Path) -> None:
    """Write the broker's address and key where external federates and observers can find them, if there are any."""
    awaited = list(job.scenario.external)
    if job.scenario.observers:
        awaited.append(f"{job.scenario.observers} observers")
    if awaited:
        address = job.segments[0].broker
        write_atomically(broker_file, json.dumps({"broker": str(address), "key": job.key}), private=True)
        log.warning("Waiting for %s to join at %s; the key is in %s", listed(awaited), address, broker_file)


class _Monitor:
    """Follows the events of a job's processes, which the module `launch` lists."""

    def __init__(self, job: Job, progress: Progress, on_started: Callable[[], None]) -> None:
        self.baseline_outcomes: dict[str, Ledger | str] = {}
        self._job = job
        self._progress = progress
        self._on_started = on_started
        self._events: queue.Queue[tuple[str, Event]] = queue.Queue()
        self._broker_is_running = False
        self._lost_external_member = False
        self._silent_slices = 0
        self._steps_done = {SIMULATING: job.segments[0].steps.start}  # by task
        for name in job.baselines:
            self._steps_done[BASELINE_TASK.format(name)] = 0

    def put(self, name: str, event: Event) -> None:
        """Queue an event of the process with this name. Any thread may call this."""
        self._events.put((name, event))

    def wait_for_run(self, all_steps_saved: Callable[[], bool]) -> None:
        """Return once the job's federates and baselines have finished, or raise the first cause of a failure.

        When one federate fails, the others fail too, and their secondary errors may arrive first. One of those is
        raised only if no cause follows within GRACE_SECONDS.
        """
        running = {*self._job.federates, *self._job.baselines}
        secondary_errors: dict[str, str] = {}  # by process, in the order of their arrival
        deadline = math.inf
        while running and time.monotonic() < deadline:
            name, event = self._next_event()
            if "lost" in event:
                if not all_steps_saved():
                    raise TdflexError(self._job.timeouts.lost_message(event["lost"]))
                self._give_up_on(event["lost"])
            elif "error" in event:
                if not event["secondary"]:
                    raise TdflexError(f"{name} failed: {event['error']}")
                secondary_errors[name] = event["error"]
                deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
            elif "status" in event:
                if event["status"] and name not in secondary_errors:
                    raise TdflexError(f"{name} {_describe_exit(event['status'])}")
                if name == BROKER and not all_steps_saved():  # it exits with 0 after a federate's error too
                    deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
                running.discard(name)

        if secondary_errors:
            raise TdflexError(next(iter(secondary_errors.values())))
        if not all_steps_saved():
            raise TdflexError("the broker stopped before the run had finished")

    def wait_for_external_members(self) -> None:
        """Wait until they have left. The run is complete already, so losing one is only a warning."""
        if not has_external_members(self._job.scenario):
            return
        started = time.monotonic()
        has_warned = False
        while self._broker_is_running and not self._lost_external_member:
            _, event = self._next_event()
            if "lost" in event:
                self._give_up_on(event["lost"])
            elif event.get("external") and not has_warned and time.monotonic() - started > GRACE_SECONDS:
                log.warning("The run is complete. Its broker stays until %s has left", listed(event["external"]))
                has_warned = True

    def _next_event(self) -> tuple[str, Event]:
        """The next event with its process's name, or an empty one after a slice of silence."""
        try:
            name, event = self._events.get(timeout=SLICE_SECONDS)
        except queue.Empty:
            self._silent_slices += 1
            limit = round((self._job.timeouts.silence_seconds + GRACE_SECONDS) / SLICE_SECONDS)
            if self._broker_is_running and self._silent_slices == limit:
                self._warn_of_silence(BROKER)
            return "", {}
        self._silent_slices = 0
        self._handle_routine_event(name, event)
        return name, event

    def _handle_routine_event(self, name: str, event: Event) -> None:
        """Do what an event needs whether or not the run is complete."""
        if "started" in event:
            self._on_started()
        elif "steps" in event:
            task = BASELINE_TASK.format(name) if name in self._job.baselines else SIMULATING
            self._show_progress(task, event["steps"])
        elif "outcome" in event:
            self.baseline_outcomes[name] = pickle.loads(base64.b64decode(event["outcome"]))
            del self._steps_done[BASELINE_TASK.format(name)]
        elif "warning" in event:
            log.warning("%s", event["warning"])
        elif "silent" in event:
            self._warn_of_silence(event["silent"])
        elif "external" in event:
            self._broker_is_running = True
        elif "status" in event and name in (BROKER, LAUNCHER):
            self._broker_is_running = False

    def _show_progress(self, task: str, done: int) -> None:
        """The coordinated run is shown while it lasts, and then the baseline that is furthest behind."""
        total = self._job.scenario.time.steps
        self._steps_done[task] = done
        run_is_finished = self._steps_done[SIMULATING] == total
        is_furthest_behind = done == min(self._steps_done.values())
        if task == SIMULATING or (run_is_finished and is_furthest_behind):
            self._progress(task, done, total)

    def _give_up_on(self, name: str) -> None:
        log.warning("After the last step, %s", self._job.timeouts.lost_message(name))
        self._lost_external_member = True

    def _warn_of_silence(self, name: str) -> None:
        silent = self._job.timeouts.silent_message(name)
        log.warning("%s. The run waits for it; its process is named in %s", silent, self._job.log_path(name))


def _describe_exit(status: int) -> str:
    """A non-zero exit status in words. A negative one is the signal that ended the process."""
    if status > 0:
        return f"exited with status {status}; see its log"
    number = -status
    hint = ", by someone or for lack of memory" if number == getattr(signal, "SIGKILL", None) else ""
    return f"was killed (signal {number}: {signal.strsignal(number)}){hint}"
