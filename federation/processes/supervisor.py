"""Has a launcher start a broker, the federates and the references, and ends them all as soon as one fails."""

import base64
import json
import logging
import os
import pickle
import queue
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import cycle

from flexcore.errors import TdflexError
from tdflex.federation.processes.baseline_runs import wanted_baselines
from tdflex.federation.processes.launch import BROKER, LAUNCHER, Event, Job, launcher
from tdflex.federation.scenario.inputs import Inputs, fingerprints
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.wire.addresses import KEY_VARIABLE, Address, reserved
from tdflex.federation.wire.segments import Segment, fits, spans
from tdflex.federation.wire.timeouts import Timeouts
from tdflex.federation.wire.topics import Topics
from tdflex.feeders.files.error_text import listed

log = logging.getLogger("tdflex")

GRACE_SECONDS = 1.5  # to hear the first cause, when another federate's echo of it arrives sooner
SLICE_SECONDS = 0.1  # silence is counted in slices, so that time for which this process was paused does not count

SIMULATING, REFERENCE = "Simulating", "Reference: {}"

Progress = Callable[[str, int, int], None]  # a task, how much of it is done, and its total
Events = queue.Queue[tuple[str, Event]]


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

    The block runs once the steps are on disk, with the references' outcomes. After it, federates that are not ours
    are given their time to finish.
    """
    scenario, card = inputs.scenario, folder.path / "broker.json"
    names = Topics(scenario).federates
    key, count = os.environ.get(KEY_VARIABLE) or secrets.token_hex(16), len(names) + scenario.observers
    (folder.path / "logs").mkdir(exist_ok=True)
    with launcher() as starter, reserved(count, listen) as address, ExitStack() as held:
        parts = spans(scenario, first_step)
        # Legs take turns at two addresses, so that nobody knocks at a broker that is closing.
        places = [address, held.enter_context(reserved(count))] if len(parts) > 1 else [address]
        job = Job(
            scenario=scenario,
            fingerprints=fingerprints(inputs),
            federates=[name for name in names if name not in scenario.external],
            references=wanted_baselines(scenario),
            folder=folder.path,
            segments=[Segment(steps, place, fits(scenario, len(steps))) for steps, place in zip(parts, cycle(places))],
            members=count,
            key=key,
            timeouts=timeouts,
        )

        def invite() -> None:
            if waiting := [*scenario.external, *[f"{scenario.observers} observers"] * bool(scenario.observers)]:
                write_atomically(card, json.dumps({"broker": str(address), "key": key}), private=True)
                log.warning("Waiting for %s to join at %s; the key is in %s", listed(waiting), address, card)

        watch = _Watch(job, progress, invite)
        try:
            threading.Thread(target=starter.listen, args=(job.log_path(LAUNCHER), watch.hear), daemon=True).start()
            starter.send(job)
            if cause := watch.until_finished(lambda: folder.finished_steps() >= scenario.time.steps):
                raise TdflexError(cause)
            yield watch.outcomes
            watch.until_guests_have_left()
        finally:
            starter.stop()
            card.unlink(missing_ok=True)


class _Watch:
    def __init__(self, job: Job, progress: Progress, started: Callable[[], None]) -> None:
        self._job, self._progress, self._started, self._events = job, progress, started, Events()
        self.hear = self._events.put
        self._broker_lives, self._lost, self._quiet_slices = False, False, 0
        self.outcomes: dict[str, Ledger | str] = {}
        self._steps = {
            SIMULATING: job.segments[0].steps.start,
            **{REFERENCE.format(name): 0 for name in job.references},
        }

    def until_finished(self, done: Callable[[], bool]) -> str | None:
        """The cause of the first failure, or None once every federate of ours and every reference has finished."""
        running, echo, deadline, told = {*self._job.federates, *self._job.references}, None, float("inf"), set()
        while running and time.monotonic() < deadline:
            name, event = self._next()
            if "lost" in event and not done():
                return self._job.timeouts.lost(event["lost"])
            if "lost" in event:
                self._give_up_on(event["lost"])
            elif "error" in event:
                if not event["echo"]:
                    return f"{name} failed: {event['error']}"
                told.add(name)
                echo, deadline = echo or event["error"], min(deadline, time.monotonic() + GRACE_SECONDS)
            elif "status" not in event:
                continue
            elif event["status"] and name not in told:
                return f"{name} {_death(event['status'])}"
            elif name == BROKER and not done():  # it exits with 0 after another's error too
                deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
            else:
                running.discard(name)
        return echo or (None if done() else "the broker stopped before the run had finished")

    def until_guests_have_left(self) -> None:
        """The run is complete by now, so whatever befalls them is only a warning."""
        scenario, since = self._job.scenario, time.monotonic()
        while self._broker_lives and not self._lost and (scenario.external or scenario.observers):
            _, event = self._next()
            if "lost" in event:
                self._give_up_on(event["lost"])
            elif event.get("guests") and time.monotonic() - since > GRACE_SECONDS:
                log.warning("The run is complete. Its broker stays until %s has left", listed(event["guests"]))
                since = float("inf")

    def _next(self) -> tuple[str, Event]:
        """An event, or an empty one after a slice of time. Those that need no decision are dealt with here."""
        try:
            name, event = self._events.get(timeout=SLICE_SECONDS)
        except queue.Empty:
            self._quiet_slices += 1
            limit = round((self._job.timeouts.silence_seconds + GRACE_SECONDS) / SLICE_SECONDS)
            if self._broker_lives and self._quiet_slices == limit:
                self._warn_of_silence(BROKER)
            return "", {}
        self._quiet_slices = 0
        if "started" in event:
            self._started()
        elif "steps" in event:
            self._advance(REFERENCE.format(name) if name in self._job.references else SIMULATING, event["steps"])
        elif "outcome" in event:
            self.outcomes[name] = pickle.loads(base64.b64decode(event["outcome"]))
            self._steps.pop(REFERENCE.format(name))
        elif "warning" in event:
            log.warning("%s", event["warning"])
        elif "silent" in event:
            self._warn_of_silence(event["silent"])
        elif "guests" in event:
            self._broker_lives = True
        elif "status" in event and name in (BROKER, LAUNCHER):
            self._broker_lives = False
        return name, event

    def _advance(self, task: str, done: int) -> None:
        """The coordinated run is shown while it lasts, and then the reference that is furthest behind."""
        total, steps = self._job.scenario.time.steps, self._steps
        steps[task] = done
        if task == SIMULATING or (steps[SIMULATING] == total and done == min(steps.values())):
            self._progress(task, done, total)

    def _give_up_on(self, name: str) -> None:
        log.warning("After the last step, %s", self._job.timeouts.lost(name))
        self._lost = True

    def _warn_of_silence(self, name: str) -> None:
        silent = self._job.timeouts.silent(name)
        log.warning("%s. The run waits for it; its process is named in %s", silent, self._job.log_path(name))


def _death(status: int) -> str:
    if status > 0:
        return f"exited with status {status}; see its log"
    hint = ", by someone or for lack of memory" if -status == getattr(signal, "SIGKILL", None) else ""
    return f"was killed (signal {-status}: {signal.strsignal(-status)}){hint}"
