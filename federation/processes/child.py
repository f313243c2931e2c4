"""The processes that a launcher starts: the broker, federates and baselines. Each ends when its launcher does."""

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
from pathlib import Path
from typing import NoReturn

from threadpoolctl import threadpool_limits

from tdflex.federation.processes.baseline_runs import run_baseline
from tdflex.federation.processes.federate import quiet_if, serve
from tdflex.federation.processes.launch import BROKER, Event, Job, SendEvent
from tdflex.federation.scenario.inputs import Inputs, read_inputs
from tdflex.federation.store.run_folder import RunFolder

# Options of Linux's prctl.
PR_SET_PDEATHSIG = 1
PR_SET_NAME = 15

BASELINE_NICENESS = 10  # the federates wait for each other, so with few cores they come before the baselines
STDOUT = 1
STDERR = 2


def main(
    name: str, job: Job, inputs: Inputs | None, events: Connection, lifeline: Connection, launchers_end: Connection
) -> NoReturn:
    """Be the process with this name, with all output in its log.

    Parameters
    ----------
    name : str
        BROKER, or one of the job's federates or baselines.
    job : Job
    inputs : Inputs or None
        None if the process was spawned, and must read them itself.
    events : Connection
        Where to send events for the supervisor.
    lifeline, launchers_end : Connection
        The two ends of a pipe that closes when the launcher ends. For that, only the launcher may hold the second, so
        the copy that a fork makes is closed here.
    """
    launchers_end.close()
    set_process_name(name)
    _redirect_output(job.log_path(name))
    _write_to_log(f"{time.strftime('%Y-%m-%d %H:%M:%S')} started as process {os.getpid()}")
    status = 1
    try:
        if name == BROKER:
            _run_broker(job, events.send, lifeline)
        else:
            _run_worker(name, job, inputs, events.send, lifeline)
        status = 0
    except Exception as error:
        _write_to_log(traceback.format_exc())
        events.send(error_event(error))
    finally:
        os._exit(status)  # HELICS's own clean-up would wait for the others


def _run_broker(job: Job, send: SendEvent, lifeline: Connection) -> None:
    from tdflex.federation.processes.broker import Broker

    broker = Broker(job, send)
    _end_with_launcher(lifeline, before_exit=broker.abort)
    broker.serve()


def _run_worker(name: str, job: Job, inputs: Inputs | None, send: SendEvent, lifeline: Connection) -> None:
    """Run a federate or a baseline."""
    die_with_parent()
    _end_with_launcher(lifeline)
    log = logging.getLogger("tdflex")
    log.handlers = [_ForwardingHandler(send)]
    log.propagate = False
    log.setLevel(logging.INFO)
    folder = RunFolder(job.folder)

    def progress(done: int) -> None:
        send({"steps": done})

    if name in job.federates:
        serve(job.scenario, name, job.segments, job.timeouts, folder, progress, inputs=inputs, supervised=True)
        return

    if sys.platform != "win32":
        os.nice(BASELINE_NICENESS)
    with quiet_if(True):  # the supervisor has read the same files, and given their warnings
        inputs = inputs or read_inputs(job.scenario)
    with threadpool_limits(1):
        outcome = run_baseline(name, inputs, folder, progress)
    # A pickle is safe here: it goes over the launcher's own pipes, and not over HELICS.
    send({"outcome": base64.b64encode(pickle.dumps(outcome)).decode()})


def error_event(error: Exception) -> Event:
    """The event that reports an exception. An unexpected one is named by its type."""
    is_expected = hasattr(error, "exit_status")
    text = str(error) if is_expected else f"{type(error).__name__}: {error}"
    return {"error": text, "secondary": getattr(error, "secondary", False)}


def set_process_name(name: str) -> None:
    """Set the name that ps and top show, on Linux."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_NAME, name.encode())


def die_with_parent() -> None:
    """Have Linux kill this process when its parent ends. Unlike a thread, that acts while native code holds the GIL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def _end_with_launcher(lifeline: Connection, before_exit: Callable[[], None] = lambda: None) -> None:
    """Start a thread that ends this process when the lifeline closes, however the launcher has ended."""

    def watch() -> None:
        try:
            with suppress(EOFError, OSError):
                lifeline.recv_bytes()
            before_exit()
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _redirect_output(log_path: Path) -> None:
    """Redirect the file descriptors themselves, so that the output of native libraries is logged too."""
    try:
        output = log_path.open("ab")
    except OSError:
        output = Path(os.devnull).open("ab")  # noqa: SIM115
    with output:
        os.dup2(output.fileno(), STDOUT)
        os.dup2(output.fileno(), STDERR)


def _write_to_log(text: str) -> None:
    with suppress(OSError):  # a full disk is reported where it costs results
        os.write(STDOUT, f"{text}\n".encode(errors="replace"))


class _ForwardingHandler(logging.Handler):
    """Writes every record to this process's log, and sends warnings to the supervisor too."""

    def __init__(self, send: SendEvent) -> None:
        super().__init__()
        self._send = send

    def emit(self, record: logging.LogRecord) -> None:
        _write_to_log(f"{time.strftime('%H:%M:%S')} {record.getMessage()}")
        if record.levelno >= logging.WARNING:
            self._send({"warning": record.getMessage()})
