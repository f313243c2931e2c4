"""Whole commands, as ratios from one run: python -m benchmarks.runs [start] [feeders] [steps] [ckt5]

Times are wall seconds. Memory is the peak, over time, of the resident sizes of all the command's processes.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

import tdflex
from benchmarks.guarantee import OPENDSS
from benchmarks.solver import Line, run_parts
from tdflex.federation.processes.whole_run import RunOptions
from tdflex.studies.simulation import execute

TDFLEX = [sys.executable, "-m", "tdflex"]
DOWNLOADS = OPENDSS.parent / "downloads"
_SCRATCH = tempfile.TemporaryDirectory()


def run_here(scenario: Any, overrides: Any = ()) -> tdflex.Run:
    """In this process, which gives the same tables as HELICS. Its folder lasts as long as the benchmark."""
    folder = Path(tempfile.mkdtemp(dir=_SCRATCH.name))
    return execute(scenario, folder, overrides, RunOptions(in_process=True), lambda *_: None)


def measure(*command: str) -> tuple[float, float]:
    """Seconds and MB."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as errors:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=errors)
        while True:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            with suppress(psutil.TimeoutExpired):
                if process.wait(0.2):
                    errors.seek(0)
                    raise RuntimeError(f"failed: {' '.join(command)}\n{errors.read()[-2000:]}")
                return time.perf_counter() - started, peak / 1e6


def start() -> Iterator[Line]:
    commands = [*TDFLEX, "--help"], [sys.executable, "-c", "import pandapower"]
    ours, theirs = (min(measure(*command)[0] for _ in range(3)) for command in commands)
    yield (
        "--help against importing pandapower",
        f"{ours / theirs:.2f} ({ours:.2f} s, {theirs:.2f} s)",
        "0.25",
        4 * ours <= theirs,
    )


def feeders() -> Iterator[Line]:
    def seconds(count: int) -> float:
        common = {"network": "pandapower:mv_oberrhein", "devices": {"pv": 33, "storage": 28, "hvac": 5}}
        listed = json.dumps([{"name": f"f{k}", "bus": 5 * k, **common} for k in range(count)])
        return measure(
            *TDFLEX, "run", "quickstart", "--set=transmission.network=pandapower:case118", f"--set=feeders={listed}"
        )[0]

    few, many = seconds(2), seconds(20)
    yield "20 feeders against 2: time", f"{many / few:.1f}x ({many:.0f} s, {few:.0f} s)", "12x", many <= 12 * few


def steps() -> Iterator[Line]:
    short, long = (measure(*TDFLEX, "run", "quickstart", f"--set=time.steps={count}")[1] for count in (24, 240))
    yield (
        "240 steps against 24: memory",
        f"{long / short:.2f}x ({long:.0f} MB, {short:.0f} MB)",
        "1.2x",
        long <= 1.2 * short,
    )


def ckt5() -> Iterator[Line]:
    network, devices = OPENDSS / "epri_ckt5" / "Master_ckt5.dss", "{pv: 330, storage: 280, hvac: 50}"
    keys = (
        f"feeders.0.network={network}",
        f"feeders.0.devices={devices}",
        "time.horizon=24",
        "time.start=2026-07-15 00:00",
    )
    seconds, mb = measure(*TDFLEX, "offer", "ieee123", *(f"--set={key}" for key in keys))
    yield "EPRI ckt5, 660 devices, T = 24", f"certified in {seconds:.0f} s and {mb:.0f} MB", "4 GB", mb < 4000


if __name__ == "__main__":
    run_parts(__doc__, start, feeders, steps, ckt5)
