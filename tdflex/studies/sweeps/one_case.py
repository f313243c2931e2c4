"""One case in a process of its own, so that no failure reaches the others. Its tables equal those over HELICS."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from tdflex.federation.processes.launch import child_environment

ERROR_PREFIX = "@tdflex-error "  # starts the line of output that says why the case failed


class CaseProcess:
    """Starts a process that runs this module, and sends it the scenario as one line of its standard input.

    The process ends when that input closes, and so with the caller, however the caller ends.
    """

    def __init__(self, scenario_yaml: str, folder: Path, environment: Mapping[str, str] = {}) -> None:
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 (`wait` closes it)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(folder)],
            stdin=subprocess.PIPE,
            stdout=self._output,
            stderr=subprocess.DEVNULL,
            env={**child_environment(), **environment},
        )
        assert self._process.stdin
        with suppress(OSError):  # it has died, which `wait` reports
            self._process.stdin.write(f"{json.dumps(scenario_yaml)}\n".encode())
            self._process.stdin.flush()

    def wait(self) -> str:
        """Wait for the case to end. Returns why it failed, which is empty if it did not."""
        status = self._process.wait()
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        with self._output as output:
            output.seek(0)
            for line in output:
                if line.startswith(ERROR_PREFIX.encode()):
                    return json.loads(line[len(ERROR_PREFIX) :])
        return f"its process ended with status {status}" if status else ""

    def stop(self) -> None:
        self._process.kill()


def _end_with_caller() -> None:
    os.read(0, 1)  # this returns only when standard input closes
    os._exit(1)


def _main(folder: str) -> None:
    scenario_yaml = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_caller, daemon=True).start()

    # These take long to import, so they come after the thread that watches the caller.
    from tdflex.federation.processes.whole_run import RunOptions
    from tdflex.federation.scenario.plain_yaml import parse_yaml
    from tdflex.studies.simulation import execute, ignore_progress

    try:
        scenario = parse_yaml(scenario_yaml, "scenario").data
        execute(scenario, folder, (), RunOptions(resume=True, in_process=True), ignore_progress)
    except Exception as error:
        is_foreseen = hasattr(error, "exit_status")
        text = str(error) if is_foreseen else f"{type(error).__name__}: {error}"
        print(f"\n{ERROR_PREFIX}{json.dumps(text)}", flush=True)
        sys.exit(1)


if __name__ == "__main__":
    _main(sys.argv[1])
