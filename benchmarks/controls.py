"""Feeders whose controls act: python -m benchmarks.controls [small] [large] [speed] [memory]"""

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tdflex
from benchmarks.guarantee import OPENDSS, opendss
from benchmarks.runs import TDFLEX, measure
from benchmarks.solver import Line, run_parts
from tdflex.report.verdict import faults

MASTERS = {
    "IEEE 34": "ieee34/ieee34Mod1.dss",
    "IEEE 123": "ieee123/IEEE123Master.dss",
    "IEEE 8500": "ieee8500/Master-unbal.dss",
    "EPRI J1": "epri_j1/Master_withPV.dss",
}


def _validated(name: str, samples: int) -> Iterator[Line]:
    scenario, keys = opendss(MASTERS[name], controls="active")
    found = tdflex.validate(scenario, samples, overrides=keys)
    figure = f"{faults(found) or 'none'} in {samples:,}; {found['hunting']} hunting"
    yield f"{name}: violations", figure, "none", not faults(found)
    tracking = found["tracking_error_max_mw"] / found["peak_load_mw"]
    yield f"{name}: tracking", f"{tracking:.2%}", "1%", tracking <= 0.01
    frozen = tdflex.offer(scenario, overrides=opendss(MASTERS[name])[1]).region
    sizes = np.exp([found["log_det"] / found["rank"], frozen.log_det / frozen.rank])
    yield f"{name}: size, acting and frozen", "{:.3f} and {:.3f} MW".format(*sizes), "none", True


def small() -> Iterator[Line]:
    for name in ("IEEE 34", "IEEE 123"):
        yield from _validated(name, 10_000)
    for control in ("active", "frozen"):  # within one band that the idle feeder keeps, only the dead bands differ
        limits = {"voltage_limits_pu": [0.95, 1.07], "devices.size": 3}
        scenario, keys = opendss(MASTERS["IEEE 123"], controls=control, **limits)
        region = tdflex.offer(scenario, overrides=keys).region
        yield f"IEEE 123, triple fleet, {control}: size", f"{np.exp(region.log_det / region.rank):.3f} MW", "none", True


def large() -> Iterator[Line]:
    for name in ("EPRI J1", "IEEE 8500"):
        yield from _validated(name, 2_000)


def speed() -> Iterator[Line]:
    seconds = {}
    for control in ("frozen", "active"):
        scenario, keys = opendss(MASTERS["IEEE 123"], controls=control)
        started = time.process_time()
        tdflex.validate(scenario, 2000, overrides=keys)
        seconds[control] = time.process_time() - started
    ratio = seconds["active"] / seconds["frozen"]
    yield "validate on IEEE 123, acting against frozen", f"{ratio:.1f}x ({seconds['active']:.1f} s)", "5x", ratio <= 5


def memory() -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        measure(*TDFLEX, "init", str(OPENDSS / MASTERS["EPRI J1"]), "--out", scenario := f"{folder}/j1.yaml")
        seconds, mb = measure(*TDFLEX, "run", scenario, "--out", f"{folder}/run")
        status = json.loads(Path(folder, "run", "summary.json").read_text())["status"]
    yield "EPRI J1, init and run", f"{status} in {seconds:.0f} s and {mb:.0f} MB", "4 GB", mb < 4000


if __name__ == "__main__":
    run_parts(__doc__, small, large, speed, memory)
