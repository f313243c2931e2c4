"""Running a sweep's cases on a Dask cluster."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from flexcore.errors import InputError, TdflexError
from tdflex.feeders.engines import network_files
from tdflex.report.page import write_report
from tdflex.results import Run
from tdflex.studies.sweeps.bundles import CaseBundle, content_of, pack, run_bundle, unpack
from tdflex.studies.sweeps.cases import Case

log = logging.getLogger("tdflex")

CONNECT_SECONDS = 10
QUEUED_CASES = 32  # beyond those that can run: enough for an adaptive cluster to grow, and few copies of the files
SCHEDULER_LOST = (
    "the Dask scheduler is gone, or cancelled the cases; those that finished are kept, so run the sweep again"
)


def run_on_cluster(cases: Sequence[Case], scheduler: Any, jobs: int | None, progress: Callable[[int], None]) -> None:
    """Run the cases on a cluster, fetch their run folders, and set the `error` of those that fail.

    Parameters
    ----------
    cases : sequence of Case
    scheduler : str, cluster or client
        The Dask cluster.
    jobs : int or None
        The most cases that are on the cluster at once. With None, that follows the cluster's size.
    progress : callable
        It is told how many cases are done.
    """
    with _client(scheduler) as client:
        queue = CaseQueue(client, cases)
        if not client.nthreads():
            log.warning("The scheduler has no workers yet; the cases wait for some")
        try:
            while queue.unfinished:
                most_submitted = jobs or sum(client.nthreads().values()) + QUEUED_CASES
                queue.submit_up_to(most_submitted)
                queue.receive_one()
                progress(len(cases) - queue.unfinished)
        except (OSError, CancelledError):
            raise TdflexError(SCHEDULER_LOST) from None
        finally:
            queue.release()


class CaseQueue:
    """The cases that are still to be submitted, and those whose results are still to come.

    Files go with each task and are not scattered, so that Dask itself can give a lost worker's case to another.
    """

    def __init__(self, client: Any, cases: Sequence[Case]) -> None:
        from distributed import as_completed

        self._client = client
        self._waiting = deque(cases)
        self._submitted: dict[Any, Case] = {}  # by their futures
        self._completed = as_completed(loop=client.loop)
        self._network_files = cache(network_files)
        self._content_of = cache(content_of)

    @property
    def unfinished(self) -> int:
        return len(self._waiting) + len(self._submitted)

    def submit_up_to(self, most_submitted: int) -> None:
        while self._waiting and len(self._submitted) < most_submitted:
            case = self._waiting.popleft()
            assert case.scenario
            try:
                bundle = pack(case.scenario, self._network_files, self._content_of)
            except InputError as error:
                case.error = str(error)
                continue
            future = self._client.submit(tdflex_case, bundle, pure=False)
            self._submitted[future] = case
            self._completed.add(future)

    def receive_one(self) -> None:
        """Wait for the next case to end, if any is submitted, and store its results."""
        from distributed import KilledWorker

        if not self._submitted:
            return
        future = next(self._completed)
        case = self._submitted.pop(future)
        try:
            case.error, results = future.result()
            _store_results(case, results)
        except KilledWorker:
            case.error = "each worker that tried it was lost; look at their logs, and their memory limit"
        except CancelledError:  # this ends the sweep, and not only the case
            raise
        except Exception as error:  # whatever went wrong on the worker
            case.error = f"{type(error).__name__}: {error}"
        future.release()

    def release(self) -> None:
        for future in self._submitted:
            future.release()


def tdflex_case(bundle: CaseBundle) -> tuple[str, bytes]:
    """The task that a worker runs, after which Dask names it.

    It works in the worker's own folder, which Dask clears even if the worker is killed.
    """
    from distributed import get_worker

    return run_bundle(bundle, get_worker().local_directory)


def _store_results(case: Case, results: bytes) -> None:
    if results and case.scenario:
        unpack(results, case.scenario, case.folder)
        with suppress(TdflexError):  # a case that failed early has nothing to report
            write_report(Run(case.folder.path))


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    """Connect for the length of a `with` block. A client that the user gave stays open."""
    try:
        from distributed import Client
    except ModuleNotFoundError:
        raise InputError("--scheduler needs Dask; run: pip install 'dask[distributed]'") from None
    if isinstance(scheduler, Client):
        yield scheduler
        return

    try:
        client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {scheduler}: {error}; write an address such as tcp://HOST:8786") from None
    except OSError:
        raise TdflexError(f"no Dask scheduler answers at {scheduler}; start it, or check the address") from None

    dask_log = logging.getLogger("distributed.client")
    level = dask_log.level
    dask_log.setLevel(logging.CRITICAL)  # it would print tracebacks for a lost scheduler, which is reported in words
    try:
        yield client
    finally:
        client.close()
        dask_log.setLevel(level)
