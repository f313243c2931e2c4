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

ERROR = "@tdflex-error "  # starts the line of output that says why the case failed


class CaseProcess:
    """It ends when its standard input closes, and so with this process, however that ends."""

    def __init__(self, scenario_yaml: str, folder: Path, environment: Mapping[str, str] = {}) -> None:
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(folder)],
            stdin=subprocess.PIPE,
            stdout=self._output,
            stderr=subprocess.DEVNULL,
            env={**child_environment(), **environment},
        )
        assert process.stdin
        with suppress(OSError):  # it has died, which `wait` reports
            process.stdin.write(f"{json.dumps(scenario_yaml)}\n".encode())
            process.stdin.flush()

    def wait(self) -> str:
        """Why it failed, or nothing."""
        status = self._process.wait()
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        with self._output as output:
            output.seek(0)
            told = [json.loads(line[len(ERROR) :]) for line in output if line.startswith(ERROR.encode())]
        return told[0] if told else f"its process ended with status {status}" if status else ""

    def stop(self) -> None:
        self._process.kill()


def _end_with_caller() -> None:
    os.read(0, 1)
    os._exit(1)


def _main(folder: str) -> None:
    scenario_yaml = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_caller, daemon=True).start()
    from tdflex.federation.processes.whole_run import RunOptions
    from tdflex.federation.scenario.plain_yaml import parse_yaml
    from tdflex.studies.simulation import execute

    try:
        scenario = parse_yaml(scenario_yaml, "scenario").data
        execute(scenario, folder, (), RunOptions(resume=True, in_process=True), lambda *progress: None)
    except Exception as error:
        text = str(error) if hasattr(error, "exit_status") else f"{type(error).__name__}: {error}"
        print(f"\n{ERROR}{json.dumps(text)}", flush=True)
        sys.exit(1)


if __name__ == "__main__":
    _main(sys.argv[1])
