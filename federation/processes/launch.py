"""The supervisor's hold on the launcher: a fresh process that starts the broker, federates and references.

A caller cannot safely fork, since a fork copies its locks and garbage but not its threads. The launcher can, so the
federates share one import and one reading of the inputs. This module imports nothing heavy, so that it can start first.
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

LAUNCHER, BROKER = "tdflex-launcher", "broker"
EVENT = "@tdflex "  # starts the lines of the launcher's output that are for the supervisor, not the log
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
START_METHOD = "fork" if sys.platform == "linux" else "spawn"  # the system libraries of macOS do not survive a fork
BROKER_PATIENCE_SECONDS = 1.0  # for it to tell external federates that the run has stopped
LAUNCHER_PATIENCE_SECONDS = 4.0  # for it to end its children, the broker included, on a busy machine
START_UP_GARBAGE = 50_000  # objects between two collections, where Python's own 700 make importing a third slower

Event = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """A federation to start. `fingerprints` are of the inputs as the supervisor read them."""

    scenario: "Scenario"
    fingerprints: dict[str, str]
    federates: list[str]
    references: list[str]
    folder: Path
    segments: list["Segment"]
    members: int  # of each federation, guests included
    key: str
    timeouts: "Timeouts"

    def log_path(self, name: str) -> Path:
        return self.folder / "logs" / f"{name}.log"


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """For reading the inputs, which imports large libraries: nearly all that it makes is kept."""
    usual = gc.get_threshold()
    gc.set_threshold(START_UP_GARBAGE)
    try:
        yield
    finally:
        if usual[0] != START_UP_GARBAGE:  # or another thread was here first, and restores it
            gc.set_threshold(*usual)


def child_environment() -> dict[str, str]:
    """Under `python -P`, a child then imports what this process would, but nothing from the working directory."""
    path = os.pathsep.join(str(entry) for entry in sys.path if Path(entry).is_absolute())
    return {**os.environ, **ONE_THREAD, "PYTHONPATH": path, "PYTHONIOENCODING": "utf-8"}


class Launcher:
    """It serves one job. It is in a session of its own with its children, so Ctrl-C passes them by."""

    def __init__(self) -> None:
        self._working = False
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-u", "-m", "tdflex.federation.processes.launcher_main", START_METHOD],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=child_environment(),
            start_new_session=True,
        )

    def send(self, order: "Scenario | Job") -> None:
        """A scenario has it read the inputs ahead of the job, while the caller reads its own."""
        assert self._process.stdin
        with suppress(OSError):  # it has died, which `listen` reports
            self._process.stdin.write(pickle.dumps(order))
            self._process.stdin.flush()

    def listen(self, log_path: Path, hear: Callable[[tuple[str, Event]], None]) -> None:
        """Pass on each event with the name of its process, until the last: the launcher's own exit status."""
        assert self._process.stdout
        with suppress(ValueError):  # closed by `stop`, or a line cut short by the launcher's death
            for line in self._process.stdout:
                if line.startswith(EVENT.encode()):
                    name, event = json.loads(line[len(EVENT) :])
                    self._working |= "started" in event
                    hear((name, event))
                elif line.strip():
                    with suppress(OSError), log_path.open("ab") as file:
                        file.write(line)
        hear((LAUNCHER, {"status": self._process.wait()}))

    def stop(self) -> None:
        """End it and all that it started."""
        process = self._process
        assert process.stdin and process.stdout
        if process.stdout.closed:
            return
        try:
            if self._working:
                process.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    if process.wait(LAUNCHER_PATIENCE_SECONDS):  # it died, so nobody has waited for the broker
                        time.sleep(BROKER_PATIENCE_SECONDS)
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
    if (started := _current.get()) is not None:
        yield started
        return
    token = _current.set(started := Launcher())
    try:
        yield started
    finally:
        _current.reset(token)
        started.stop()
