"""Asking who is in a federation, and whether they still answer."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import helics as h

CHECK_SECONDS = 1.0  # between two calls of the roll
SLICE_SECONDS = 0.1  # silence is counted in slices, so that time for which the asker was paused does not count
TIMED_OUT = 504  # the code with which HELICS itself gives up on a query


class SilenceError(Exception):
    """Names who has not answered."""


class Heartbeat:
    """`execute` puts a HELICS query. `needless` is asked in each slice, and says when the answer no longer matters.

    A federate's HELICS core answers from a thread of its own, so one that is busy computing is not silent.
    """

    def __init__(self, execute: Callable[[Any], Any], silence_seconds: float, needless: Callable[[], bool]) -> None:
        self._execute, self._silence_seconds, self._needless = execute, silence_seconds, needless
        self._open: dict[tuple[str, str], tuple[threading.Thread, list[Any]]] = {}

    def joined(self) -> list[str] | None:
        """All who have joined, also those who have left since."""
        names = self._ask("root", "federates", "the broker")
        return names if isinstance(names, list) else None

    def present(self, name: str) -> bool:
        """False for one that has left in good order. One that is silent raises."""
        if self._has_left(name):
            return False
        try:
            # The broker answers for a federate's state, even a dead one's. Only its own core knows its version.
            self._ask(name, "version", name)
        except SilenceError:
            if self._has_left(name):  # between the two questions
                return False
            raise
        return True

    def rounds(self) -> int:
        """How many a broker that coordinates time has counted, or 0 if it does not say."""
        answer = self._ask("root", "global_time_debugging", "the broker")
        return answer.get("time", {}).get("sequenceCounter", 0) if isinstance(answer, dict) else 0

    def _has_left(self, name: str) -> bool:
        return self._ask(name, "state", "the broker") in ("disconnected", None)

    def _ask(self, target: str, question: str, answerer: str) -> Any:
        """HELICS's own time-out for queries does not always fire, so they are asked from a thread."""
        key = target, question
        for _ in range(max(round(self._silence_seconds / SLICE_SECONDS), 1)):
            asking, answers = self._open.get(key) or self._put(target, question)
            asking.join(SLICE_SECONDS)
            if not asking.is_alive():
                del self._open[key]
                answer = answers[0] if answers else None
                if not (isinstance(answer, dict) and answer.get("error", {}).get("code") == TIMED_OUT):
                    return answer
            if self._needless():
                return None
        raise SilenceError(answerer)

    def _put(self, target: str, question: str) -> tuple[threading.Thread, list[Any]]:
        answers: list[Any] = []

        def ask() -> None:
            query = h.helicsCreateQuery(target, question)  # pyhelics frees it when it is collected
            with suppress(h.HelicsException):
                answers.append(self._execute(query))

        (asking := threading.Thread(target=ask, daemon=True)).start()
        self._open[target, question] = asking, answers
        return asking, answers
