"""Starts a broker and a process for each federate, and ends them all as soon as one fails."""

import json
import logging
import os
import queue
import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from flexcore.errors import TdflexError
from tdflex.federation.processes.child import EVENT
from tdflex.federation.processes.launch import Process, launch
from tdflex.federation.scenario.inputs import Inputs
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.store.whole_writes import write_whole
from tdflex.federation.wire.addresses import KEY_VARIABLE, Address, broker_arguments, reserved
from tdflex.federation.wire.topics import Topics
from tdflex.feeders.files.complaints import listed

log = logging.getLogger("tdflex")

BROKER = "broker"
GRACE_SECONDS = 1.5  # to hear the first cause, when another federate's echo of it arrives sooner

Events = queue.Queue[tuple[str, dict[str, Any]]]


class _Child:
    """A process whose output goes to its log, but for the events that it tells."""

    def __init__(self, name: str, process: Process, logs: Path, events: Events) -> None:
        self.name, self.process, self._events, self._path = name, process, events, logs / f"{name}.log"
        self._reader = threading.Thread(target=self._read, daemon=True)

    def listen(self) -> None:
        if self._reader.ident is None:
            self._reader.start()

    def _read(self) -> None:
        assert self.process.stdout
        self._log(f"{time.strftime('%Y-%m-%d %H:%M:%S')} started as process {self.process.pid}\n".encode())
        with self.process.stdout as lines:
            for line in lines:
                if line.startswith(EVENT.encode()):
                    with suppress(ValueError):  # cut short by the process's death, which is reported next
                        self._events.put((self.name, json.loads(line[len(EVENT) :])))
                elif line.strip():
                    self._log(line)
        self._events.put((self.name, {"status": self.process.wait()}))

    def _log(self, line: bytes) -> None:
        with suppress(OSError), self._path.open("ab") as file:  # a full disk is reported where it costs results
            file.write(line)

    def release(self) -> None:
        assert self.process.stdin
        self.process.stdin.close()

    def end(self, patience: float) -> None:
        self.listen()
        self._reader.join(patience)
        self.process.kill()
        self._reader.join()


def supervise(
    inputs: Inputs,
    folder: RunFolder,
    first_step: int,
    progress: Callable[[int], None],
    listen: Address | None,
    join_seconds: float,
) -> None:
    """Run the federation to its end, or raise the first cause of its failure. No process is left either way."""
    scenario = inputs.scenario
    names, events, children = Topics(scenario).federates, Events(), dict[str, _Child]()
    key, count = os.environ.get(KEY_VARIABLE) or secrets.token_hex(16), len(names) + scenario.observers
    logs = folder.path / "logs"
    logs.mkdir(exist_ok=True)
    with reserved(count, listen) as address:
        reachable = Address("127.0.0.1", address.port) if address.host == "0.0.0.0" else address
        settings = {
            "folder": str(folder.path),
            "broker": str(reachable),
            "first_step": first_step,
            "join_seconds": join_seconds,
        }
        try:
            if scenario.external or scenario.observers:
                write_whole(folder.path / "broker.json", json.dumps({"broker": str(address), "key": key}), private=True)
                waiting = listed([*scenario.external, *[f"{scenario.observers} observers"] * bool(scenario.observers)])
                log.warning(
                    "Waiting for %s to join at %s; the key is in %s", waiting, address, folder.path / "broker.json"
                )
            jobs: dict[str, dict[str, Any]] = {BROKER: {"arguments": broker_arguments(address, count)}}
            for name, job in (jobs | {name: settings for name in names if name not in scenario.external}).items():
                children[name] = _Child(name, launch(name, job, {KEY_VARIABLE: key}, inputs), logs, events)
            for child in children.values():  # only now, as forking needs there to be no other thread
                child.listen()
            cause = _watch(children.keys(), events, progress, lambda: folder.finished_steps() >= scenario.time.steps)
        finally:
            for child in children.values():
                child.release()
            for child in reversed(children.values()):
                child.end(1.0 if child.name == BROKER else 0.0)
            (folder.path / "broker.json").unlink(missing_ok=True)
    if cause:
        raise TdflexError(cause)


def _watch(
    names: Iterable[str], events: Events, progress: Callable[[int], None], done: Callable[[], bool]
) -> str | None:
    """The cause of the first failure, or None once every federate has finished."""
    running, echo, deadline, told = set(names) - {BROKER}, None, float("inf"), set()
    while running and time.monotonic() < deadline:
        try:
            name, event = events.get(timeout=0.1)
        except queue.Empty:
            continue
        if "steps" in event:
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
