"""HELICS queries that ask who is in a federation, and whether they still answer."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import helics as h

HEARTBEAT_SECONDS = 1.0  # between two checks of the federation
SLICE_SECONDS = 0.1  # silence is counted in slices, so that time for which this process was paused does not count
HELICS_TIMEOUT_CODE = 504  # the error with which HELICS itself gives up on a query


class SilenceError(Exception):
    """A federate or the broker has left a query unanswered for too long."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name


class Heartbeat:
    """Queries about a federation's members. Each raises SilenceError if no answer comes in time.

    A federate's HELICS core answers from a thread of its own, so one that is busy computing is not silent.

    Parameters
    ----------
    execute : callable
        It runs a HELICS query, through a federate or a broker, and returns the answer.
    silence_seconds : float
        How long to wait for an answer.
    cancelled : callable
        It is called in each slice of the wait. If it returns True, the answer no longer matters and counts as None.
    """

    def __init__(self, execute: Callable[[Any], Any], silence_seconds: float, cancelled: Callable[[], bool]) -> None:
        self._execute = execute
        self._silence_seconds = silence_seconds
        self._cancelled = cancelled
        self._pending: dict[tuple[str, str], _QueryThread] = {}  # by target and question, so that none is asked twice

    def joined(self) -> list[str] | None:
        """All who have joined, including those who have left since. None if the broker does not say."""
        names = self._ask("root", "federates", answered_by="the broker")
        return names if isinstance(names, list) else None

    def is_present(self, name: str) -> bool:
        """True for a federate that answers, and False for one that has left in good order."""
        if self._has_left(name):
            return False
        try:
            # The broker answers for a federate's state, even a dead one's. Only its own core knows its version.
            self._ask(name, "version", answered_by=name)
        except SilenceError:
            if self._has_left(name):  # between the two queries
                return False
            raise
        return True

    def broker_rounds(self) -> int:
        """How many rounds a broker that coordinates time has counted, or 0 if it does not say."""
        answer = self._ask("root", "global_time_debugging", answered_by="the broker")
        if not isinstance(answer, dict):
            return 0
        return answer.get("time", {}).get("sequenceCounter", 0)

    def _has_left(self, name: str) -> bool:
        return self._ask(name, "state", answered_by="the broker") in ("disconnected", None)

    def _ask(self, target: str, question: str, answered_by: str) -> Any:
        key = (target, question)
        slices = max(round(self._silence_seconds / SLICE_SECONDS), 1)
        for _ in range(slices):
            if key not in self._pending:
                self._pending[key] = _QueryThread(self._execute, target, question)
                self._pending[key].start()
            query = self._pending[key]
            query.join(SLICE_SECONDS)
            if not query.is_alive():
                del self._pending[key]
                if not query.timed_out:
                    return query.answer
            if self._cancelled():
                return None
        raise SilenceError(answered_by)


class _QueryThread(threading.Thread):
    """One query. It has a thread of its own, because HELICS's timeout for queries does not always fire."""

    def __init__(self, execute: Callable[[Any], Any], target: str, question: str) -> None:
        super().__init__(daemon=True)
        self._execute = execute
        self._query_target = target
        self._question = question
        self.answer: Any = None

    def run(self) -> None:
        query = h.helicsCreateQuery(self._query_target, self._question)  # pyhelics frees it when it is collected
        with suppress(h.HelicsException):
            self.answer = self._execute(query)

    @property
    def timed_out(self) -> bool:
        return isinstance(self.answer, dict) and self.answer.get("error", {}).get("code") == HELICS_TIMEOUT_CODE
