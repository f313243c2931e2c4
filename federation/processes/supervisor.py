"""Has a launcher start a broker and a process for each federate, and ends them all as soon as one fails."""

import json
import logging
import os
import queue
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterable

from flexcore.errors import TdflexError
from tdflex.federation.processes.launch import BROKER, LAUNCHER, Event, Job, launcher
from tdflex.federation.scenario.inputs import Inputs, fingerprints
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.store.whole_writes import write_whole
from tdflex.federation.wire.addresses import KEY_VARIABLE, LOOPBACK, Address, broker_arguments, reserved
from tdflex.federation.wire.topics import Topics
from tdflex.feeders.files.complaints import listed

log = logging.getLogger("tdflex")

GRACE_SECONDS = 1.5  # to hear the first cause, when another federate's echo of it arrives sooner

Events = queue.Queue[tuple[str, Event]]


def supervise(
    inputs: Inputs,
    folder: RunFolder,
    first_step: int,
    progress: Callable[[int], None],
    listen: Address | None,
    join_seconds: float,
) -> None:
    """Run the federation to its end, or raise the first cause of its failure. No process is left either way."""
    scenario, events, card = inputs.scenario, Events(), folder.path / "broker.json"
    names = Topics(scenario).federates
    key, count = os.environ.get(KEY_VARIABLE) or secrets.token_hex(16), len(names) + scenario.observers
    (folder.path / "logs").mkdir(exist_ok=True)
    with launcher() as starter, reserved(count, listen) as address:
        job = Job(
            scenario=scenario,
            fingerprints=fingerprints(inputs),
            federates=[name for name in names if name not in scenario.external],
            folder=folder.path,
            broker=Address(LOOPBACK, address.port) if address.host == "0.0.0.0" else address,
            broker_arguments=broker_arguments(address, count),
            key=key,
            first_step=first_step,
            join_seconds=join_seconds,
        )

        def invite() -> None:
            if waiting := [*scenario.external, *[f"{scenario.observers} observers"] * bool(scenario.observers)]:
                write_whole(card, json.dumps({"broker": str(address), "key": key}), private=True)
                log.warning("Waiting for %s to join at %s; the key is in %s", listed(waiting), address, card)

        try:
            threading.Thread(target=starter.listen, args=(job.log_path(LAUNCHER), events.put), daemon=True).start()
            starter.send(job)
            cause = _watch(
                job.federates, events, invite, progress, lambda: folder.finished_steps() >= scenario.time.steps
            )
        finally:
            starter.stop()
            card.unlink(missing_ok=True)
    if cause:
        raise TdflexError(cause)


def _watch(
    federates: Iterable[str],
    events: Events,
    started: Callable[[], None],
    progress: Callable[[int], None],
    done: Callable[[], bool],
) -> str | None:
    """The cause of the first failure, or None once every federate has finished."""
    running, echo, deadline, told = set(federates), None, float("inf"), set()
    while running and time.monotonic() < deadline:
        try:
            name, event = events.get(timeout=0.1)
        except queue.Empty:
            continue
        if "started" in event:
            started()
        elif "steps" in event:
            progress(event["steps"])
        elif "warning" in event:
            log.warning("%s", event["warning"])
        elif "error" in event:
            if not event["echo"]:
                return f"{name} failed: {event['error']}"
            told.add(name)
            echo, deadline = echo or event["error"], min(deadline, time.monotonic() + GRACE_SECONDS)
        elif event["status"] and name not in told:
            return f"{name} {_death(event['status'])}"
        elif name == BROKER and not done():  # it exits with 0 after another's error too
            deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
        else:
            running.discard(name)
    return echo or (None if done() else "the broker stopped before the run had finished")


def _death(status: int) -> str:
    if status > 0:
        return f"exited with status {status}; see its log"
    hint = ", by someone or for lack of memory" if -status == getattr(signal, "SIGKILL", None) else ""
    return f"was killed (signal {-status}: {signal.strsignal(-status)}){hint}"
