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
from tdflex.studies.sweeps.bundles import CaseBundle, content_of, pack, run_parcel, unpack
from tdflex.studies.sweeps.cases import Case

log = logging.getLogger("tdflex")

CONNECT_SECONDS = 10
QUEUED_CASES = 32  # beyond those that can run: enough for an adaptive cluster to grow, and few copies of the files


def run_on_cluster(cases: Sequence[Case], scheduler: Any, jobs: int | None, progress: Callable[[int], None]) -> None:
    """Files go with each task and are not scattered, so that Dask itself can give a lost worker's case to another."""
    with _client(scheduler) as client:
        from distributed import KilledWorker, as_completed

        waiting, sent, arrivals = deque(cases), dict[Any, Case](), as_completed(loop=client.loop)
        readers = cache(network_files), cache(content_of)
        if not client.nthreads():
            log.warning("The scheduler has no workers yet; the cases wait for some")
        try:
            while waiting or sent:
                room = jobs or sum(client.nthreads().values()) + QUEUED_CASES
                while waiting and len(sent) < room:
                    case = waiting.popleft()
                    assert case.scenario
                    try:
                        future = client.submit(tdflex_case, pack(case.scenario, *readers), pure=False)
                    except InputError as error:
                        case.error = str(error)
                        continue
                    sent[future] = case
                    arrivals.add(future)
                if sent:
                    case = sent.pop(future := next(arrivals))
                    try:
                        _bring_home(case, *future.result())
                    except KilledWorker:
                        case.error = "each worker that tried it was lost; look at their logs, and their memory limit"
                    except CancelledError:
                        raise _lost() from None
                    except Exception as error:  # whatever went wrong on the worker
                        case.error = f"{type(error).__name__}: {error}"
                    future.release()
                progress(len(cases) - len(waiting) - len(sent))
        except OSError:
            raise _lost() from None
        finally:
            for future in sent:
                future.release()


def _lost() -> TdflexError:
    return TdflexError(
        "the Dask scheduler is gone, or cancelled the cases; those that finished are kept, so run the sweep again"
    )


def tdflex_case(bundle: CaseBundle) -> tuple[str, bytes]:
    """Dask names the tasks after this, and clears a worker's own folder even if the worker is killed."""
    from distributed import get_worker

    return run_parcel(bundle, get_worker().local_directory)


def _bring_home(case: Case, error: str, results: bytes) -> None:
    case.error = error
    if results and case.scenario:
        unpack(results, case.scenario, case.folder)
        with suppress(TdflexError):  # a case that failed early has nothing to report
            write_report(Run(case.folder.path))


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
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
    own_log = logging.getLogger("distributed.client")
    level = own_log.level
    own_log.setLevel(logging.CRITICAL)  # it would print tracebacks for a lost scheduler, which is reported in words
    try:
        yield client
    finally:
        client.close()
        own_log.setLevel(level)
