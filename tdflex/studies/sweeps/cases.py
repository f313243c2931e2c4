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
    """It has a `scenario` unless that could not be loaded, and an `error` once it has failed."""

    values: dict[str, str]
    folder: RunFolder
    scenario: Scenario | None = None
    error: str = ""

    @property
    def overrides(self) -> list[str]:
        return [f"{key}={value}" for key, value in self.values.items()]


def run_here(cases: Sequence[Case], jobs: int | None, progress: Callable[[int], None]) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    running, stopped = set[CaseProcess](), threading.Event()

    def run(case: Case) -> None:
        assert case.scenario
        running.add(process := CaseProcess(dump_scenario(case.scenario), case.folder.path))
        if stopped.is_set():
            process.stop()
        case.error = process.wait()
        running.discard(process)

    with ThreadPoolExecutor(jobs or cores) as pool:
        try:
            for done, future in enumerate(as_completed([pool.submit(run, case) for case in cases]), 1):
                future.result()
                progress(done)
        finally:
            stopped.set()
            pool.shutdown(wait=False, cancel_futures=True)
            for process in list(running):
                process.stop()
