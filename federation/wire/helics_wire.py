"""One federate's connection to a HELICS broker. It never waits for ever on a federate that is gone."""

import json
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import helics as h
import numpy as np

from flexcore.errors import TdflexError
from tdflex.agents.messages.schema import Message
from tdflex.federation.wire.addresses import Address
from tdflex.federation.wire.topics import PLAIN, Topic
from tdflex.feeders.files.complaints import listed

CHECK_SECONDS = 1.0
SILENCE_SECONDS = 4  # after which a broker or a watched federate counts as lost


class FederationError(TdflexError):
    """The federation ended because of something outside this federate."""

    echo = True


class HelicsWire:
    """`expected` and `observers` must join by `join_seconds`. `watched` are asked now and then if they are there.

    A federate's HELICS core answers from a thread of its own, so one that is busy computing does not count as lost.
    """

    def __init__(
        self,
        config: dict[str, Any],
        broker: Address,
        expected: Sequence[str],
        observers: int,
        watched: Sequence[str],
        join_seconds: float,
        watch_broker: bool,
    ) -> None:
        self._expected, self._watched, self._join_seconds = expected, watched, join_seconds
        self._observers, self._heard = observers, set[str]()
        self._deadline = time.monotonic() + join_seconds
        host, own_host = self._reach(broker)
        silence = SILENCE_SECONDS if watch_broker else 3600
        init = (
            f"--federates=1 --broker_address=tcp://{host} --brokerport={broker.port} "
            f"--local_interface=tcp://{own_host} --tick=1s --timeout={silence}s"
        )
        try:
            self._federate = h.helicsCreateValueFederateFromConfig(json.dumps({**config, "coreInitString": init}))
        except h.HelicsException as error:
            raise TdflexError(
                f"the broker at {broker} did not let {config['name']} join ({error}); check that HELICS_BROKER_KEY "
                "is the run's key, and that no other federate has this name"
            ) from None
        self._inputs = {
            each["key"]: h.helicsFederateGetInputByTarget(self._federate, each["key"])
            for each in config["subscriptions"]
        }
        self._publications = {
            each["key"]: h.helicsFederateGetPublication(self._federate, each["key"]) for each in config["publications"]
        }

    def _reach(self, broker: Address) -> tuple[str, str]:
        """The broker's address and ours on the way to it, by which it answers. It may be started after us."""
        while True:
            try:
                host = socket.gethostbyname(broker.host)
                with socket.create_connection((host, broker.port), timeout=2) as probe:
                    return host, probe.getsockname()[0]
            except OSError as error:
                if time.monotonic() > self._deadline or isinstance(error, socket.gaierror):
                    raise TdflexError(
                        f"no broker answers at {broker} ({error}); start it, or check the address"
                    ) from None
                time.sleep(0.2)

    def start(self) -> None:
        with _as_federation_error():
            h.helicsFederateEnterExecutingModeAsync(self._federate)
            self._wait(self._check_joined)
            h.helicsFederateEnterExecutingModeComplete(self._federate)

    def advance(self, seconds: float) -> None:
        with _as_federation_error():
            h.helicsFederateRequestTimeAsync(self._federate, seconds)
            self._wait(lambda: self._check_alive(self._watched))
            granted = h.helicsFederateRequestTimeComplete(self._federate)
        if granted != seconds:
            raise FederationError("the federation ended early: the broker is gone, or has shut it down")

    def _wait(self, check: Callable[[], None]) -> None:
        # Polling, because a blocking call would ignore Ctrl-C and could not look out for the others.
        started = checked = time.monotonic()
        while not h.helicsFederateIsAsyncOperationCompleted(self._federate):
            time.sleep(min(0.02, 2e-4 + (time.monotonic() - started) / 20))
            if time.monotonic() - checked > CHECK_SECONDS:
                check()
                checked = time.monotonic()

    def _check_joined(self) -> None:
        joined = self._ask("root", "federates", "the broker")
        if not isinstance(joined, list):
            return
        missing = [name for name in self._expected if name not in joined]
        if (absent := self._observers - len(set(joined) - set(self._expected))) > 0:
            missing.append(f"{absent} of the scenario's observers")
        if missing and time.monotonic() > self._deadline:
            raise TdflexError(f"{listed(missing)} did not join within {self._join_seconds:g} s; see --join-timeout")
        self._check_alive([name for name in self._watched if name in joined])

    def _check_alive(self, names: Sequence[str]) -> None:
        for name in names:
            # The broker answers for a federate's state, even a dead one's. Only its own core knows its version.
            if self._ask(name, "state", "the broker") not in ("disconnected", None):
                self._ask(name, "version", name)

    def _ask(self, target: str, question: str, answerer: str) -> Any:
        """HELICS's own time-out for queries does not always fire, so they are asked from a thread."""
        answers: list[Any] = []

        def ask() -> None:
            query = h.helicsCreateQuery(target, question)
            with suppress(h.HelicsException):
                answers.append(h.helicsQueryExecute(query, self._federate))
            h.helicsQueryFree(query)

        (asking := threading.Thread(target=ask, daemon=True)).start()
        for _ in range(10 * SILENCE_SECONDS):  # in slices, so that time for which we were paused does not count
            asking.join(0.1)
            if not asking.is_alive() or h.helicsFederateIsAsyncOperationCompleted(self._federate):
                return answers[0] if answers else None
        raise TdflexError(f"lost {answerer}: it has not answered for {SILENCE_SECONDS} s")

    def publish(self, topic: Topic, message: Message) -> None:
        with _as_federation_error():
            h.helicsPublicationPublishString(self._publications[topic.key], message.model_dump_json())
            for plain in PLAIN.get(topic.kind, ()):
                value, publication = plain.value(message), self._publications[f"{topic.key}/{plain.name}"]
                if plain.type == "double":  # NaN, so that no reader takes the last step's value for this one's
                    h.helicsPublicationPublishDouble(publication, np.nan if value is None else float(value))
                else:
                    h.helicsPublicationPublishVector(publication, [] if value is None else value.ravel().tolist())

    def latest(self, topic: Topic) -> str | None:
        source = self._inputs[topic.key]
        if not h.helicsInputIsUpdated(source) and topic.key not in self._heard:
            return None
        self._heard.add(topic.key)
        try:
            return h.helicsInputGetString(source)
        except UnicodeDecodeError:
            return "\ufffd"

    def abort(self, cause: str) -> None:
        """Without this, the others would finish with status 0 on frozen values."""
        with suppress(h.HelicsException):
            h.helicsCoreGlobalError(h.helicsFederateGetCore(self._federate), -29, cause.encode(errors="replace"))
            time.sleep(0.3)  # it is sent from another thread

    def close(self) -> None:
        with _as_federation_error():
            h.helicsFederateDisconnect(self._federate)
            h.helicsFederateFree(self._federate)
            h.helicsCleanupLibrary()


@contextmanager
def _as_federation_error() -> Iterator[None]:
    try:
        yield
    except h.HelicsException as error:
        raise FederationError(f"the federation failed: {error}") from None
