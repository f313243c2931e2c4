"""A sweep's cases, and running them on this machine."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass

from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.loading import dump_scenario
from tdflex.federation.store.run_folder import RunFolder
from tdflex.studies.sweeps.one_case import CaseProcess


@dataclass
class Case:
    """One run of a sweep, with a value for each key that is varied.

    It has a `scenario` unless that could not be loaded, and an `error` once it has failed.
    """

    values: dict[str, str]
    folder: RunFolder
    scenario: Scenario | None = None
    error: str = ""

    @property
    def overrides(self) -> list[str]:
        return [f"{key}={value}" for key, value in self.values.items()]


def run_here(cases: Sequence[Case], jobs: int | None, progress: Callable[[int], None]) -> None:
    """Run each case in a process of its own, `jobs` at a time, and set the `error` of those that fail.

    `progress` is told how many are done. If this is interrupted, it ends the processes that it has started.
    """
    running: set[CaseProcess] = set()
    stopped = threading.Event()

    def run(case: Case) -> None:
        assert case.scenario
        process = CaseProcess(dump_scenario(case.scenario), case.folder.path)
        running.add(process)
        if stopped.is_set():  # it started while the others were being stopped
            process.stop()
        case.error = process.wait()
        running.discard(process)

    with ThreadPoolExecutor(jobs or _usable_cores()) as pool:
        try:
            futures = [pool.submit(run, case) for case in cases]
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                progress(done)
        finally:
            stopped.set()
            pool.shutdown(wait=False, cancel_futures=True)
            for process in list(running):
                process.stop()


def _usable_cores() -> int | None:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count()
