"""Checked messages at their moments within a step, over whichever wire carries their text."""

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
    def advance(self, seconds: float) -> None: ...

    def publish(self, topic: Topic, message: Message) -> None: ...

    def latest(self, topic: Topic) -> str | None: ...


class LocalWire(dict[str, str]):
    """Between agents in one process, whose turns already come in the order of time."""

    def advance(self, seconds: float) -> None:
        pass

    def publish(self, topic: Topic, message: Message) -> None:
        self[topic.key] = message.model_dump_json()

    def latest(self, topic: Topic) -> str | None:
        return self.get(topic.key)


class MessageBus:
    def __init__(self, topics: Topics, wire: Wire, step_minutes: int) -> None:
        self.topics, self._wire, self._step_seconds = topics, wire, 60.0 * step_minutes
        self._read: dict[str, str | None] = {}

    def at(self, step: int, phase: Phase) -> None:
        """Wait for this moment, by which all that is sent earlier has arrived."""
        self._wire.advance(self._step_seconds * step + phase)
        log.info("step %d: %s", step, phase.name.lower())

    def at_turn(self, step: int, round_number: int, turn: Turn) -> None:
        """The same, within a round of AC coupling."""
        turns = len(Turn) * round_number + turn
        self._wire.advance(self._step_seconds * step + Phase.DISPATCH + TURN_SECONDS * turns)

    def send(self, topic: Topic[Kind], message: Kind) -> None:
        self._wire.publish(topic, message)

    def receive(self, topic: Topic[Kind], step: int) -> Kind:
        return topic.read(self._wire.latest(topic), step)

    def receive_round(self, topic: Topic[InRound], step: int, round_number: int) -> InRound:
        if (message := self.receive(topic, step)).round != round_number:
            raise topic.fault(step, f"it is for round {message.round}, not {round_number}")
        return message

    def receive_if_sent(self, topic: Topic[Kind], step: int) -> Kind | None:
        before, self._read[topic.key] = self._read.get(topic.key), self._wire.latest(topic)
        return None if self._read[topic.key] == before else topic.read(self._read[topic.key], step)

    @contextmanager
    def naming_the_sender(self, own: FeederTopics) -> Iterator[None]:
        """An agent that cannot use a message does not know whose it is."""
        try:
            yield
        except MessageError as error:
            candidates = [self.topics.system, *(topic for topic in vars(own).values() if isinstance(topic, Topic))]
            topic = next(topic for topic in candidates if isinstance(error.culprit, topic.kind))
            raise topic.fault(error.culprit.step, str(error)) from None
