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
from tdflex.federation.wire.addresses import FEDERATE_PORT_OFFSET, Address
from tdflex.federation.wire.heartbeat import HEARTBEAT_SECONDS, Heartbeat, SilenceError
from tdflex.federation.wire.timeouts import Timeouts
from tdflex.federation.wire.topics import PLAIN, Topic
from tdflex.feeders.files.error_text import listed

NEVER_SECONDS = 7 * 86_400  # HELICS has no way to ask for no timeout
ROUNDING_SECONDS = 1e-4  # HELICS counts nanoseconds, so a fraction of a second comes back a little changed
OPTIONAL_KEY_SUFFIX = "/log"  # of the one message that need not be published
ABORT_CODE = -29  # of the global error with which tdflex ends a federation
ABORT_DELIVERY_SECONDS = 0.3  # HELICS sends an error from another thread, which needs time to do so

CONNECT_TIMEOUT_SECONDS = 2
CONNECT_RETRY_SECONDS = 0.2
# Polling sleeps for a share of the time waited so far, so short waits end promptly and long ones cost little.
MIN_POLL_SECONDS = 2e-4
MAX_POLL_SECONDS = 0.02
POLL_SHARE = 0.05


class FederationError(TdflexError):
    """The federation ended because of something outside this federate."""

    secondary = True  # the supervisor waits a little for the first cause, and reports that instead


class HelicsWire:
    """A `Wire` over HELICS. Creating it joins the federation, and `start` waits for the other members.

    Parameters
    ----------
    config : dict
        The federate's HELICS configuration.
    broker : Address
    expected : sequence of str
        The federates that must join in time.
    observers : int
        How many more must join, under any names.
    watched : callable or None
        Given a federate's name, it says whether to check that federate's heartbeat. The broker's is then checked too.
        It is None under a supervisor, whose broker does the checking.
    timeouts : Timeouts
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
        self._name = config["name"]
        self._expected = expected
        self._observers = observers
        self._watched = watched
        self._timeouts = timeouts
        self._join_deadline = time.monotonic() + timeouts.join_seconds
        self._received_keys: set[str] = set()

        silence_seconds = timeouts.silence_seconds if watched else NEVER_SECONDS
        self._federate = self._join(config, broker, silence_seconds)
        self._heartbeat = Heartbeat(self._execute_query, silence_seconds, cancelled=self._request_is_complete)
        self._inputs = {}
        for subscription in config["subscriptions"]:
            key = subscription["key"]
            self._inputs[key] = h.helicsFederateGetInputByTarget(self._federate, key)
        self._publications = {}
        for publication in config["publications"]:
            key = publication["key"]
            self._publications[key] = h.helicsFederateGetPublication(self._federate, key)

    def _join(self, config: dict[str, Any], broker: Address, silence_seconds: float) -> Any:
        """Create the HELICS federate."""
        broker_ip, own_ip = self._wait_for_broker(broker)
        core_arguments = (
            f"--federates=1 --broker_address=tcp://{broker_ip} --brokerport={broker.port} "
            f"--local_interface=tcp://{own_ip} --tick=1s --timeout={math.ceil(silence_seconds)}s"
        )
        # HELICS would refuse a missing publication without naming it, so `start` checks them instead.
        subscriptions = [subscription | {"connection_required": False} for subscription in config["subscriptions"]]
        config = config | {"subscriptions": subscriptions, "coreInitString": core_arguments}
        try:
            return h.helicsCreateValueFederateFromConfig(json.dumps(config))
        except h.HelicsException as error:
            raise TdflexError(
                f"the broker at {broker} did not let {self._name} join ({error}); check that HELICS_BROKER_KEY "
                f"is the run's key, that no other federate has this name, and that the ports from "
                f"{broker.port + FEDERATE_PORT_OFFSET} up are free"
            ) from None

    def _wait_for_broker(self, broker: Address) -> tuple[str, str]:
        """The broker's IP address, and the one at which it can reach this host. It may be started after us."""
        while True:
            try:
                host = socket.gethostbyname(broker.host)
                with socket.create_connection((host, broker.port), timeout=CONNECT_TIMEOUT_SECONDS) as probe:
                    return host, probe.getsockname()[0]
            except OSError as error:
                if time.monotonic() > self._join_deadline or isinstance(error, socket.gaierror):
                    raise TdflexError(
                        f"no broker answers at {broker} ({error}); start it, or check the address"
                    ) from None
                time.sleep(CONNECT_RETRY_SECONDS)

    def start(self) -> None:
        """Wait until all have joined, and check that each message that this federate needs has a publisher."""
        with _as_federation_error():
            h.helicsFederateEnterExecutingModeAsync(self._federate)
            self._wait(self._check_joined)
            h.helicsFederateEnterExecutingModeComplete(self._federate)
        for key, source in self._inputs.items():
            if key.endswith(OPTIONAL_KEY_SUFFIX):
                continue
            if not h.helicsInputGetOption(source, h.HELICS_HANDLE_OPTION_CONNECTIONS):
                sender, _, _ = key.partition("/")
                raise TdflexError(
                    f"{sender} does not publish {key}, which {self._name} needs; "
                    "register it as a global string publication"
                )

    def advance(self, seconds: float) -> None:
        """Wait until the federation grants this simulated time."""
        with _as_federation_error():
            if self._watched:
                h.helicsFederateRequestTimeAsync(self._federate, seconds)
                self._wait(self._check_alive)
                granted = h.helicsFederateRequestTimeComplete(self._federate)
            else:  # the supervisor ends this process if need be, so it may block, and wake without delay
                granted = h.helicsFederateRequestTime(self._federate, seconds)
        if abs(granted - seconds) > ROUNDING_SECONDS:
            raise FederationError("the federation ended early: the broker is gone, or has shut it down")

    def _execute_query(self, query: Any) -> Any:
        return h.helicsQueryExecute(query, self._federate)

    def _request_is_complete(self) -> bool:
        return h.helicsFederateIsAsyncOperationCompleted(self._federate)

    def _wait(self, check: Callable[[], None]) -> None:
        """Wait for an asynchronous request, and call `check` at each heartbeat.

        It polls, because a blocking call would ignore Ctrl-C and could not notice that another federate is gone.
        """
        started = time.monotonic()
        last_check = started
        while not self._request_is_complete():
            waited_seconds = time.monotonic() - started
            time.sleep(min(MAX_POLL_SECONDS, MIN_POLL_SECONDS + POLL_SHARE * waited_seconds))
            if time.monotonic() - last_check > HEARTBEAT_SECONDS:
                try:
                    check()
                except SilenceError as error:
                    raise TdflexError(self._timeouts.lost_message(error.name)) from None
                last_check = time.monotonic()

    def _check_joined(self) -> None:
        joined = self._heartbeat.joined()
        if joined is None:
            return
        missing = [name for name in self._expected if name not in joined]
        joined_observers = len(set(joined) - set(self._expected))
        if joined_observers < self._observers:
            missing.append(f"{self._observers - joined_observers} of the scenario's observers")
        if missing and time.monotonic() > self._join_deadline:
            waited = self._timeouts.join_seconds
            raise TdflexError(f"{listed(missing)} did not join within {waited:g} s; see --join-timeout")
        self._check_alive()

    def _check_alive(self) -> None:
        """Raise SilenceError if the broker or a watched federate does not answer."""
        if self._watched is None:
            return
        for name in self._heartbeat.joined() or ():
            if self._watched(name):
                self._heartbeat.is_present(name)

    def publish(self, topic: Topic, message: Message) -> None:
        """Publish a message as JSON, and its PLAIN parts again as doubles and vectors."""
        with _as_federation_error():
            h.helicsPublicationPublishString(self._publications[topic.key], message.model_dump_json())
            for plain in PLAIN.get(topic.kind, ()):
                publication = self._publications[f"{topic.key}/{plain.name}"]
                value = plain.value(message)
                # A missing value is published too, so that no reader takes the last step's for this one's.
                if plain.type == "double":
                    h.helicsPublicationPublishDouble(publication, np.nan if value is None else float(value))
                else:
                    h.helicsPublicationPublishVector(publication, [] if value is None else value.ravel().tolist())

    def latest(self, topic: Topic) -> str | None:
        """The text that was last published on a topic, or None if there has been none."""
        source = self._inputs[topic.key]
        if h.helicsInputIsUpdated(source):
            self._received_keys.add(topic.key)
        if topic.key not in self._received_keys:
            return None
        try:
            return h.helicsInputGetString(source)
        except UnicodeDecodeError:
            return "\ufffd"  # not JSON, so it is reported as a bad message from its sender

    def abort(self, cause: str) -> None:
        """End the whole federation with an error. Otherwise the others would finish with status 0 on stale values."""
        with suppress(h.HelicsException):
            message = cause.encode(errors="replace")
            h.helicsCoreGlobalError(h.helicsFederateGetCore(self._federate), ABORT_CODE, message)
            time.sleep(ABORT_DELIVERY_SECONDS)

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
