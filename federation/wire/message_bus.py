"""The message bus: checked messages, each at its time within a step, over HELICS or within one process."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol, TypeVar

from tdflex.agents.messages.coupling import RoundMessage
from tdflex.agents.messages.schema import Message, MessageError
from tdflex.federation.wire.topics import TURN_SECONDS, FeederTopics, Kind, Phase, Topic, Topics, Turn

log = logging.getLogger("tdflex")

InRound = TypeVar("InRound", bound=RoundMessage)


class Wire(Protocol):
    """What carries the messages."""

    def advance(self, seconds: float) -> None:
        """Wait until this simulated time."""

    def publish(self, topic: Topic, message: Message) -> None: ...

    def latest(self, topic: Topic) -> str | Message | None:
        """What was published last, as JSON or as it is; None if nothing has been."""


class LocalWire:
    """Between agents in one process, which already act in the order of time. Messages are handed over as they are."""

    def __init__(self) -> None:
        self._latest: dict[str, Message] = {}

    def advance(self, seconds: float) -> None:
        pass

    def publish(self, topic: Topic, message: Message) -> None:
        self._latest[topic.key] = message

    def latest(self, topic: Topic) -> Message | None:
        return self._latest.get(topic.key)


class MessageBus:
    def __init__(self, topics: Topics, wire: Wire, step_minutes: int) -> None:
        self.topics = topics
        self._wire = wire
        self._step_seconds = 60.0 * step_minutes
        self._last_optional: dict[str, str | Message | None] = {}  # what `receive_if_sent` saw last, by topic

    def at(self, step: int, phase: Phase) -> None:
        """Wait for this phase of a step, by which all that is sent earlier has arrived."""
        self._wire.advance(self._step_seconds * step + phase)
        log.info("step %d: %s", step, phase.name.lower())

    def at_turn(self, step: int, round_number: int, turn: Turn) -> None:
        """Wait for this turn in a round of AC coupling."""
        turns = len(Turn) * round_number + turn
        self._wire.advance(self._step_seconds * step + Phase.DISPATCH + TURN_SECONDS * turns)

    def send(self, topic: Topic[Kind], message: Kind) -> None:
        self._wire.publish(topic, message)

    def receive(self, topic: Topic[Kind], step: int) -> Kind:
        """The latest message, which must be for `step`."""
        return topic.read(self._wire.latest(topic), step)

    def receive_round(self, topic: Topic[InRound], step: int, round_number: int) -> InRound:
        message = self.receive(topic, step)
        if message.round != round_number:
            raise topic.fault(step, f"it is for round {message.round}, not {round_number}")
        return message

    def receive_if_sent(self, topic: Topic[Kind], step: int) -> Kind | None:
        """An optional message; None if nothing new has come since the last call."""
        latest = self._wire.latest(topic)
        if latest == self._last_optional.get(topic.key):
            return None
        self._last_optional[topic.key] = latest
        return topic.read(latest, step)

    @contextmanager
    def naming_the_sender(self, feeder: FeederTopics) -> Iterator[None]:
        """Add the sender and the topic to a MessageError. An agent that cannot use a message does not know them."""
        try:
            yield
        except MessageError as error:
            candidates = [self.topics.system, *feeder.all]
            topic = next(topic for topic in candidates if isinstance(error.culprit, topic.kind))
            raise topic.fault(error.culprit.step, str(error)) from None
