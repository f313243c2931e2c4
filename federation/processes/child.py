"""The processes that a launcher starts: the broker, federates and references. Each ends when its launcher does."""

import base64
import ctypes
import logging
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NoReturn

from threadpoolctl import threadpool_limits

from tdflex.federation.processes.baseline_runs import run_baseline
from tdflex.federation.processes.federate import quiet_if, serve
from tdflex.federation.processes.launch import BROKER, Event, Job
from tdflex.federation.scenario.inputs import Inputs, read_inputs
from tdflex.federation.store.run_folder import RunFolder

PR_SET_PDEATHSIG, PR_SET_NAME = 1, 15  # of Linux's prctl
REFERENCE_NICENESS = 10

Tell = Callable[[Event], None]


def take_name(name: str) -> None:
    """What ps and top show."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_NAME, name.encode())


def die_with_parent() -> None:
    """Unlike a watching thread, this acts even while native code holds the interpreter's lock."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def failure(error: Exception) -> Event:
    text = str(error) if hasattr(error, "exit_status") else f"{type(error).__name__}: {error}"
    return {"error": text, "echo": getattr(error, "echo", False)}


def _note(text: str) -> None:
    with suppress(OSError):  # a full disk is reported where it costs results
        os.write(1, f"{text}\n".encode(errors="replace"))


class _Forward(logging.Handler):
    def __init__(self, tell: Tell) -> None:
        super().__init__()
        self._tell = tell

    def emit(self, record: logging.LogRecord) -> None:
        _note(f"{time.strftime('%H:%M:%S')} {record.getMessage()}")
        if record.levelno >= logging.WARNING:
            self._tell({"warning": record.getMessage()})


def _end_with_launcher(lifeline: Connection, last_words: Callable[[], None] = lambda: None) -> None:
    """Only the launcher holds the lifeline's other end, so it closes when that ends, however it does."""

    def watch() -> None:
        try:
            with suppress(EOFError, OSError):
                lifeline.recv_bytes()
            last_words()
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _broker(job: Job, tell: Tell, lifeline: Connection) -> None:
    from tdflex.federation.processes.broker import Broker

    broker = Broker(job, tell)
    _end_with_launcher(lifeline, broker.warn_the_rest)
    broker.serve()


def _work(name: str, job: Job, inputs: Inputs | None, tell: Tell, lifeline: Connection) -> None:
    die_with_parent()
    _end_with_launcher(lifeline)
    log = logging.getLogger("tdflex")
    log.handlers, log.propagate = [_Forward(tell)], False
    log.setLevel(logging.INFO)

    def progress(done: int) -> None:
        tell({"steps": done})

    if name in job.federates:
        serve(
            job.scenario,
            name,
            job.segments,
            job.timeouts,
            RunFolder(job.folder),
            progress,
            inputs=inputs,
            supervised=True,
        )
        return
    if sys.platform != "win32":  # the federates wait for each other, so with few cores they come first
        os.nice(REFERENCE_NICENESS)
    with quiet_if(True):
        inputs = inputs or read_inputs(job.scenario)
    with threadpool_limits(1):
        outcome = run_baseline(name, inputs, RunFolder(job.folder), progress)
    tell({"outcome": base64.b64encode(pickle.dumps(outcome)).decode()})  # over the launcher's own pipes, not HELICS


def live(
    name: str, job: Job, inputs: Inputs | None, events: Connection, lifeline: Connection, launchers_end: Connection
) -> NoReturn:
    """Be one of them, with all output in its log. A fork copies `launchers_end` of the lifeline too."""
    launchers_end.close()
    take_name(name)
    try:
        output = job.log_path(name).open("ab")
    except OSError:
        output = open(os.devnull, "ab")  # noqa: PTH123, SIM115
    for standard in (1, 2):
        os.dup2(output.fileno(), standard)
    _note(f"{time.strftime('%Y-%m-%d %H:%M:%S')} started as process {os.getpid()}")
    status = 1
    try:
        _broker(job, events.send, lifeline) if name == BROKER else _work(name, job, inputs, events.send, lifeline)
        status = 0
    except Exception as error:
        _note(traceback.format_exc())
        events.send(failure(error))
    finally:
        os._exit(status)  # HELICS's own clean-up would wait for the others
