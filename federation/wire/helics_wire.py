"""One federate's connection to a HELICS broker. It never waits for ever on a federate that is gone."""

import json
import math
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import helics as h
import numpy as np

from flexcore.errors import TdflexError
from tdflex.agents.messages.schema import Message
from tdflex.federation.wire.addresses import FIRST_FEDERATE_PORT, Address
from tdflex.federation.wire.heartbeat import CHECK_SECONDS, Heartbeat, SilenceError
from tdflex.federation.wire.timeouts import Timeouts
from tdflex.federation.wire.topics import PLAIN, Topic
from tdflex.feeders.files.error_text import listed

NEVER_SECONDS = 7 * 86_400  # as a time-out of HELICS, which has no way to say none
ROUNDING_SECONDS = 1e-4  # HELICS counts nanoseconds, so a fraction of a second comes back a little changed
OPTIONAL = "/log"  # ends the key of the one message that need not be published


class FederationError(TdflexError):
    """The federation ended because of something outside this federate."""

    echo = True


class HelicsWire:
    """`expected` and `observers` must join in time. Those whom `watched` picks are asked if they are still there.

    It is None under a supervisor, whose broker does the asking. Otherwise the broker is watched too.
    """

    def __init__(
        self,
        config: dict[str, Any],
        broker: Address,
        expected: Sequence[str],
        observers: int,
        watched: Callable[[str], bool] | None,
        timeouts: Timeouts,
    ) -> None:
        self._name, self._expected, self._watched, self._patience = config["name"], expected, watched, timeouts
        self._observers, self._heard = observers, set[str]()
        self._deadline = time.monotonic() + timeouts.join_seconds
        host, own_host = self._reach(broker)
        silence = math.ceil(timeouts.silence_seconds) if watched else NEVER_SECONDS
        # HELICS would refuse a missing publication without naming it, so `start` checks them instead.
        config = config | {"subscriptions": [each | {"connection_required": False} for each in config["subscriptions"]]}
        init = (
            f"--federates=1 --broker_address=tcp://{host} --brokerport={broker.port} "
            f"--local_interface=tcp://{own_host} --tick=1s --timeout={silence}s"
        )
        try:
            self._federate = h.helicsCreateValueFederateFromConfig(json.dumps({**config, "coreInitString": init}))
        except h.HelicsException as error:
            raise TdflexError(
                f"the broker at {broker} did not let {config['name']} join ({error}); check that HELICS_BROKER_KEY "
                f"is the run's key, that no other federate has this name, and that the ports from "
                f"{broker.port + FIRST_FEDERATE_PORT} up are free"
            ) from None
        self._roll = Heartbeat(
            lambda query: h.helicsQueryExecute(query, self._federate),
            timeouts.silence_seconds if watched else NEVER_SECONDS,
            lambda: h.helicsFederateIsAsyncOperationCompleted(self._federate),
        )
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
        for key, source in self._inputs.items():
            if not (key.endswith(OPTIONAL) or h.helicsInputGetOption(source, h.HELICS_HANDLE_OPTION_CONNECTIONS)):
                raise TdflexError(
                    f"{key.partition('/')[0]} does not publish {key}, which {self._name} needs; "
                    "register it as a global string publication"
                )

    def advance(self, seconds: float) -> None:
        with _as_federation_error():
            if self._watched:
                h.helicsFederateRequestTimeAsync(self._federate, seconds)
                self._wait(self._check_alive)
                granted = h.helicsFederateRequestTimeComplete(self._federate)
            else:  # the supervisor ends this process if need be, so it may block, and wake without delay
                granted = h.helicsFederateRequestTime(self._federate, seconds)
        if abs(granted - seconds) > ROUNDING_SECONDS:
            raise FederationError("the federation ended early: the broker is gone, or has shut it down")

    def _wait(self, check: Callable[[], None]) -> None:
        # Polling, because a blocking call would ignore Ctrl-C and could not look out for the others.
        started = checked = time.monotonic()
        while not h.helicsFederateIsAsyncOperationCompleted(self._federate):
            time.sleep(min(0.02, 2e-4 + (time.monotonic() - started) / 20))
            if time.monotonic() - checked > CHECK_SECONDS:
                try:
                    check()
                except SilenceError as error:
                    raise TdflexError(self._patience.lost(str(error))) from None
                checked = time.monotonic()

    def _check_joined(self) -> None:
        if (joined := self._roll.joined()) is None:
            return
        missing = [name for name in self._expected if name not in joined]
        if (absent := self._observers - len(set(joined) - set(self._expected))) > 0:
            missing.append(f"{absent} of the scenario's observers")
        if missing and time.monotonic() > self._deadline:
            waited = self._patience.join_seconds
            raise TdflexError(f"{listed(missing)} did not join within {waited:g} s; see --join-timeout")
        self._check_alive()

    def _check_alive(self) -> None:
        for name in filter(self._watched, self._roll.joined() or ()) if self._watched else ():
            self._roll.present(name)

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
