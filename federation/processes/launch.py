"""Starting a child process: by forking where that is safe, since importing and reading again takes seconds."""

import gc
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Protocol

from tdflex.federation.processes import child
from tdflex.federation.scenario.inputs import Inputs

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Process(Protocol):
    """Its standard output and error both go to `stdout`. It is in a session of its own, so Ctrl-C passes it by."""

    pid: int
    stdin: IO[bytes] | None
    stdout: IO[bytes] | None

    def wait(self) -> int: ...

    def kill(self) -> None: ...


def launch(name: str, settings: dict[str, Any], environment: dict[str, str], inputs: Inputs) -> Process:
    # A fork copies locks but not the threads that hold them: a notebook's, a solver's or those of HELICS.
    if len(list(Path("/proc/self/task").glob("*"))) == 1 and "helics" not in sys.modules:  # on Linux only
        return _Fork(name, settings, environment, inputs)
    return subprocess.Popen(
        # -P keeps a user's own `agents` or `feeders` in the working directory from being imported.
        [sys.executable, "-P", "-u", "-m", child.__name__, name, json.dumps(settings)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={**os.environ, **ONE_THREAD, **environment, "PYTHONIOENCODING": "utf-8"},
        start_new_session=True,
    )


def _let_go_of_files() -> None:
    """Their numbers stay taken: an inherited object that closes or writes to one must not reach a socket of HELICS."""
    nothing = os.open(os.devnull, os.O_RDWR)
    for number in [int(path.name) for path in Path("/proc/self/fd").iterdir()]:
        if number > 2 and number != nothing:
            os.dup2(nothing, number, inheritable=False)


class _Fork:
    def __init__(self, name: str, settings: dict[str, Any], environment: dict[str, str], inputs: Inputs) -> None:
        (its_input, to_it), (from_it, its_output) = os.pipe(), os.pipe()
        collecting = gc.isenabled()
        gc.disable()
        try:
            self.pid, self._ended = os.fork(), False
            if not self.pid:
                gc.freeze()  # the caller's garbage is not the child's to finalise
        finally:
            if collecting:
                gc.enable()
        if not self.pid:
            try:
                os.setsid()
                for number in (signal.SIGINT, signal.SIGTERM):
                    signal.signal(number, signal.SIG_DFL)
                for standard, pipe in enumerate((its_input, its_output, its_output)):
                    os.dup2(pipe, standard)
                _let_go_of_files()  # or its siblings' pipes would never close
                sys.stdout = sys.stderr = os.fdopen(1, "w", buffering=1, encoding="utf-8", errors="replace")
                os.environ.update(environment)
                child.live(name, settings, inputs)
            finally:
                os._exit(1)
        os.close(its_input)
        os.close(its_output)
        self.stdin: IO[bytes] | None = os.fdopen(to_it, "wb")
        self.stdout: IO[bytes] | None = os.fdopen(from_it, "rb")

    def wait(self) -> int:
        status = os.waitpid(self.pid, 0)[1]
        self._ended = True
        return os.waitstatus_to_exitcode(status)

    def kill(self) -> None:
        if not self._ended:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
