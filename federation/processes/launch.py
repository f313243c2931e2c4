"""Starts and stops the launcher: a fresh process that starts the broker, the federates and the baselines.

The user's process cannot safely fork, since a fork copies its locks and garbage but not its threads. The launcher can,
so the federates share one import and one reading of the inputs. This module imports nothing heavy, so that the
launcher can start early.

Each process reports to the supervisor in events, which the launcher relays. An event is a dict with one of these keys:

    started   True, from the launcher, once it has started all the others
    status    the process has ended, with this exit status
    error     it failed with this message; `secondary` says whether the cause lay in another process
    warning   a message for the user
    steps     how many steps the run, or this baseline, has finished
    outcome   a baseline's result, pickled and in base64
    external  the broker's heartbeat, with the names of the external federates and observers that are present
    silent    from the broker: this federate of tdflex's does not answer
    lost      from the broker: this external federate or observer does not answer
"""

import gc
import json
import os
import pickle
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tdflex.federation.scenario.keys import Scenario
    from tdflex.federation.wire.segments import Segment
    from tdflex.federation.wire.timeouts import Timeouts

LAUNCHER = "tdflex-launcher"
BROKER = "broker"
EVENT_PREFIX = "@tdflex "  # starts the lines of the launcher's output that are for the supervisor, not the log
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
START_METHOD = "fork" if sys.platform == "linux" else "spawn"  # the system libraries of macOS do not survive a fork
BROKER_SHUTDOWN_SECONDS = 1.0  # for it to tell external federates that the run has stopped
LAUNCHER_SHUTDOWN_SECONDS = 4.0  # for it to end its children, the broker included, on a busy machine
START_UP_GC_THRESHOLD = 50_000  # Python's own 700 makes importing a third slower

Event = dict[str, Any]
SendEvent = Callable[[Event], None]


@dataclass(frozen=True)
class Job:
    """What the supervisor asks the launcher to start.

    Attributes
    ----------
    fingerprints : dict of str to str
        Those of the inputs as the supervisor read them. The launcher's own reading must agree.
    federates, baselines : list of str
        The names of the processes to start, besides the broker.
    folder : Path
        The run folder.
    members : int
        How many federates the broker waits for, external ones and observers included.
    key : str
        The broker's key.
    """

    scenario: "Scenario"
    fingerprints: dict[str, str]
    federates: list[str]
    baselines: list[str]
    folder: Path
    segments: list["Segment"]
    members: int
    key: str
    timeouts: "Timeouts"

    def log_path(self, name: str) -> Path:
        return self.folder / "logs" / f"{name}.log"


@contextmanager
def less_garbage_collection() -> Iterator[None]:
    """Collect garbage less often. Reading the inputs imports large libraries, and nearly all that it makes is kept."""
    usual = gc.get_threshold()
    gc.set_threshold(START_UP_GC_THRESHOLD)
    try:
        yield
    finally:
        if usual[0] != START_UP_GC_THRESHOLD:  # otherwise another thread was here first, and restores it
            gc.set_threshold(*usual)


def child_environment() -> dict[str, str]:
    """The environment in which `python -P` imports what this process would, but nothing from the working directory."""
    path = os.pathsep.join(str(entry) for entry in sys.path if Path(entry).is_absolute())
    return {**os.environ, **ONE_THREAD, "PYTHONPATH": path, "PYTHONIOENCODING": "utf-8"}


class Launcher:
    """The launcher's process, for one job. It and its children have their own session, so Ctrl-C misses them."""

    def __init__(self) -> None:
        self._has_children = False
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "tdflex.federation.processes.launcher_main", START_METHOD],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=child_environment(),
            start_new_session=True,
        )

    def send(self, order: "Scenario | Job") -> None:
        """Send the job, or first its scenario, so that the launcher reads the inputs while the caller does."""
        assert self._process.stdin
        with suppress(OSError):  # it has died, which `listen` reports
            self._process.stdin.write(pickle.dumps(order))
            self._process.stdin.flush()

    def listen(self, log_path: Path, on_event: Callable[[str, Event], None]) -> None:
        """Pass on each event with the name of its process, and log all other output.

        The last event is the launcher's own exit status.
        """
        assert self._process.stdout
        prefix = EVENT_PREFIX.encode()
        with suppress(ValueError):  # closed by `stop`, or a line cut short by the launcher's death
            for line in self._process.stdout:
                if line.startswith(prefix):
                    name, event = json.loads(line.removeprefix(prefix))
                    if "started" in event:
                        self._has_children = True
                    on_event(name, event)
                elif line.strip():
                    with suppress(OSError), log_path.open("ab") as file:
                        file.write(line)
        on_event(LAUNCHER, {"status": self._process.wait()})

    def stop(self) -> None:
        """End the launcher and all that it started: in good order if it can do that in time, and otherwise by force."""
        process = self._process
        assert process.stdin and process.stdout
        if process.stdout.closed:
            return
        try:
            if self._has_children:
                process.stdin.close()  # the launcher's signal to end its children
                with suppress(subprocess.TimeoutExpired):
                    status = process.wait(LAUNCHER_SHUTDOWN_SECONDS)
                    if status != 0:  # it died, so nobody has waited for the broker
                        time.sleep(BROKER_SHUTDOWN_SECONDS)
        finally:
            if process.returncode != 0 and sys.platform != "win32":
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()
            with suppress(OSError):
                process.stdin.close()
            process.stdout.close()


_current: ContextVar[Launcher | None] = ContextVar("launcher", default=None)


@contextmanager
def launcher() -> Iterator[Launcher]:
    """A launcher for one run: that of an enclosing block, which started it early to save time, or else a new one."""
    enclosing = _current.get()
    if enclosing is not None:
        yield enclosing
        return
    started = Launcher()
    token = _current.set(started)
    try:
        yield started
    finally:
        _current.reset(token)
        started.stop()
