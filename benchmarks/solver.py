"""The splitting solver's accuracy, speed and memory, as ratios from one run.

python -m benchmarks.solver [accuracy] [baseline] [horizon] [fleet] [quarter-hours]

Times are CPU seconds on one thread, for solving and certifying. Memory is the peak resident size of a fresh process
that builds and solves one problem.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.agreement import SHARED, expected_values, outside_verdict
from benchmarks.synthetic import radial_problem
from flexcore.matfiles import read_problem
from flexcore.offers.offer import Offer
from flexcore.problems.problem import Problem
from flexcore.solvers.solve import Solver

Line = tuple[str, str, str, bool]  # measure, figure, target, met
SYNTHETIC = {"66 devices": (24, 1), "660 devices": (24, 10), "96 periods": (96, 1)}  # periods in a day, fleet multiple


@dataclass(frozen=True)
class Cost:
    seconds: float
    iterations: int
    peak_mb: float
    added_mb: float  # above the interpreter and its imports

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.iterations} iterations, {self.peak_mb:.0f} MB"


def _problem(name: str) -> Problem:
    if name not in SYNTHETIC:
        return read_problem(SHARED / "problems" / f"{name}.mat")
    T, multiple = SYNTHETIC[name]
    counts = 33 * multiple, 28 * multiple, 5 * multiple
    return radial_problem(np.random.default_rng(0), T, counts, first_hour=0, buses=120, step_hours=24 / T)


def _timed(solver: Solver, problem: Problem) -> tuple[float, Offer]:
    problem = replace(problem)  # without what an earlier solve has cached
    started = time.process_time()
    offer = solver.solve(problem)
    return time.process_time() - started, offer


def _peak_mb() -> float:
    if (status := Path("/proc/self/status")).exists():  # on Linux, getrusage would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def _measure(name: str) -> Cost:
    idle_mb = _peak_mb()
    with threadpool_limits(1):
        seconds, offer = _timed(Solver(), problem := _problem(name))
        peak_mb = _peak_mb()
        again = [_timed(Solver(), problem)[0] for _ in range(2 if seconds < 15 else 0)]
    if offer.solver != "splitting":
        raise RuntimeError(f"{name} fell back on {offer.solver}")
    return Cost(float(np.median([seconds, *again])), offer.iterations, peak_mb, peak_mb - idle_mb)


@cache
def cost(name: str) -> Cost:
    """The median of three cold solves, unless they are long."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, name).result()


def accuracy() -> Iterator[Line]:
    for name, values in expected_values().items():
        if (best := values.get("causal", values.get("causal_at_least"))) is not None:
            offer = Solver().solve(problem := _problem(name))
            verdict = outside_verdict(SHARED / "problems" / f"{name}.mat", offer)
            short, accepted = (best - offer.region.log_det) / problem.T, verdict["feasible"] and verdict["causal"]
            proven = np.nan if offer.gap is None else offer.gap / problem.T
            figure = f"{short:.4f} short (proven {proven:.4f}), {'accepted' if accepted else 'REFUSED'}"
            yield f"{name}: log det a period", figure, "0.005", short <= 0.005 and accepted


def baseline() -> Iterator[Line]:
    with patch.object(sys, "path", [str(SHARED / "tools"), *sys.path]):
        import baseline as reference
    problem, started = reference.read_problem(SHARED / "problems" / "ieee123_t8.mat"), time.process_time()
    reference.solve(problem, "SCS")
    theirs, ours = time.process_time() - started, cost("ieee123_t8").seconds
    figure = f"{theirs / ours:.0f}x faster ({ours:.3f} s against {theirs:.1f} s)"
    yield "ieee123_t8 against baseline.py with SCS", figure, "50x", theirs >= 50 * ours


def horizon() -> Iterator[Line]:
    long, short = cost("ieee123_t24"), cost("ieee123_t8")
    ratio = long.seconds / short.seconds
    yield "ieee123_t24 against t8: time", f"{ratio:.1f}x ({long} against {short})", "15x", ratio <= 15
    yield "ieee123_t24: memory", f"{long.peak_mb:.0f} MB", "1 GB", long.peak_mb < 1000


def fleet() -> Iterator[Line]:
    large, small = cost("660 devices"), cost("66 devices")
    ratio = large.seconds / small.seconds
    yield "660 devices against 66: time", f"{ratio:.1f}x ({large} against {small})", "15x", ratio <= 15
    ratio = large.peak_mb / small.peak_mb
    figure = f"{ratio:.1f}x ({large.added_mb / small.added_mb:.1f}x without the interpreter and imports)"
    yield "660 devices against 66: memory", figure, "10x", ratio <= 10


def quarter_hours() -> Iterator[Line]:
    day = cost("96 periods")
    yield "96 quarter-hours, 66 devices", f"certified; {day}", "4 GB", day.peak_mb < 4000


def run_parts(description: str | None, *measures: Callable[[], Iterator[Line]]) -> None:
    """Print the parts that the command line names, and exit with 1 if a target is missed."""
    parts = {part.__name__.replace("_", "-"): part for part in measures}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them by default")
    if not set(names := parser.parse_args().parts or parts) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    passed = True
    with threadpool_limits(1):
        for name in names:
            for measure, figure, target, met in parts[name]():
                print(f"{'met' if met else 'MISSED':6} {measure}: {figure}; target {target}", flush=True)
                passed &= met
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    run_parts(__doc__, accuracy, baseline, horizon, fleet, quarter_hours)
