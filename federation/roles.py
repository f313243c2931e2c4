"""What each federate does, step by step. A role yields the step and phase that it waits for next.

The same roles run over HELICS, one to a process, and all together in one process.
"""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from agents.aggregator import Aggregator
from agents.feeder import Feeder
from agents.messages import Message, MessageError, Saved, expect_shape
from agents.transmission import Operator
from federation.checkpoints import Checkpoints
from federation.records import FeederStep, StepRecord, WindowRecord
from federation.run_folder import Journal
from federation.topics import FeederTopics, Kind, Phase, Topic, Topics

Role = Iterator[tuple[int, Phase]]


class Wire(Protocol):
    def publish(self, topic: Topic, message: Message) -> None: ...

    def latest(self, topic: Topic) -> str | None: ...


class Remembering(Protocol):
    def memory(self) -> dict[str, np.ndarray]: ...

    def recall(self, saved: dict[str, np.ndarray]) -> None: ...


@dataclass(frozen=True)
class Part:
    """What a role needs beside its agent. `windows` are the steps that each remaining window commits."""

    topics: Topics
    windows: list[range]
    wire: Wire
    checkpoints: Checkpoints | None

    def receive(self, topic: Topic[Kind], step: int) -> Kind:
        return topic.read(self.wire.latest(topic), step)

    def restore(self, agent: Remembering) -> None:
        if self.checkpoints and self.windows[0].start:
            agent.recall(self.checkpoints.load(self.windows[0].start))

    def keep(self, agent: Remembering, window: range) -> None:
        """Called before a window's last message, so that a recorded window always has its checkpoints."""
        if self.checkpoints:
            self.checkpoints.save(window, agent.memory())

    def await_recorder(self, step: int) -> None:
        if step > self.windows[0].start:
            self.receive(self.topics.saved, step - 1)


@contextmanager
def _naming_the_sender(own: FeederTopics, topics: Topics) -> Iterator[None]:
    try:
        yield
    except MessageError as error:
        candidates = [topics.system, *(topic for topic in vars(own).values() if isinstance(topic, Topic))]
        topic = next(topic for topic in candidates if isinstance(error.culprit, topic.kind))
        raise topic.fault(error.culprit.step, str(error)) from None


def feeder_role(part: Part, own: FeederTopics, agent: Feeder) -> Role:
    part.restore(agent)
    for window in part.windows:
        for step in window:
            yield step, Phase.STATES
            part.await_recorder(step)
            if step == part.windows[0].start:
                part.wire.publish(own.inventory, agent.inventory(step))
            if step == window.start:
                part.wire.publish(own.states, agent.states(step))
            yield step, Phase.LOAD_ERRORS
            part.wire.publish(own.load_errors, agent.load_errors(step))
            yield step, Phase.FLOW
            with _naming_the_sender(own, part.topics):
                report = agent.apply(part.receive(own.setpoints, step))
            if step == window[-1]:
                part.keep(agent, window)
            part.wire.publish(own.report, report)


def aggregator_role(part: Part, own: FeederTopics, agent: Aggregator) -> Role:
    part.restore(agent)
    with _naming_the_sender(own, part.topics):
        for window in part.windows:
            yield window.start, Phase.OFFER
            prices = part.receive(own.prices, window.start) if part.topics.hull else None
            offer, log = agent.offer(part.receive(own.states, window.start), len(window), prices)
            part.wire.publish(own.offer, offer)
            part.wire.publish(own.log, log)
            for step in window:
                yield step, Phase.SETPOINTS
                if step == window.start:
                    agent.accept(part.receive(own.dispatch, step))
                setpoints = agent.setpoints(part.receive(own.load_errors, step))
                if step == window[-1]:
                    part.keep(agent, window)
                part.wire.publish(own.setpoints, setpoints)


def transmission_role(part: Part, agent: Operator, horizon: int) -> Role:
    part.restore(agent)
    feeders = {own.name: own for own in part.topics.feeders}
    for window in part.windows:
        step = window.start
        yield step, Phase.STATES
        part.await_recorder(step)
        if part.topics.hull:
            for name, prices in agent.indicative_prices(step).items():
                part.wire.publish(feeders[name].prices, prices)
        yield step, Phase.DISPATCH
        offers = {name: part.receive(own.offer, step) for name, own in feeders.items()}
        for name, offer in offers.items():
            if not len(window) <= len(offer.e) <= horizon:
                raise feeders[name].offer.fault(step, f"e has {len(offer.e)} periods, not {len(window)} to {horizon}")
        dispatches, report = agent.dispatch(step, offers, len(window))
        part.keep(agent, window)
        for name, dispatch in dispatches.items():
            part.wire.publish(feeders[name].dispatch, dispatch)
        part.wire.publish(part.topics.system, report)


def recorder_role(part: Part, journal: Journal) -> Role:
    topics = part.topics
    for window in part.windows:
        for t, step in enumerate(window):
            yield step, Phase.SAVE
            if step == part.windows[0].start:
                journal.begin({own.name: part.receive(own.inventory, step) for own in topics.feeders})
            if t == 0:
                system = part.receive(topics.system, step)
                if len(system.periods) < len(window):
                    raise topics.system.fault(step, f"it has {len(system.periods)} periods, not {len(window)} or more")
                opened = {own.name: _opening(part, own, step) for own in topics.feeders}
            feeders = {}
            for own in topics.feeders:
                report, inventory = part.receive(own.report, step), journal.inventories[own.name]
                with _naming_the_sender(own, topics):
                    for field in ("p_mw", "states"):
                        expect_shape(report, field, (len(inventory.devices),))
                    for field in ("v_pu", "v_low_pu", "v_high_pu"):
                        if getattr(report, field) is not None:
                            expect_shape(report, field, (len(inventory.nodes),))
                feeders[own.name] = FeederStep.of(opened[own.name], t, report)
            seconds = {} if t else system.seconds
            journal.add(
                StepRecord(
                    step=step, time=journal.times[step], system=system.periods[t], seconds=seconds, feeders=feeders
                )
            )
            if step < part.windows[-1][-1]:  # after the last, nobody is left to hear it
                part.wire.publish(topics.saved, Saved(step=step))


def _opening(part: Part, own: FeederTopics, step: int) -> WindowRecord:
    offer, dispatch = part.receive(own.offer, step), part.receive(own.dispatch, step)
    with _naming_the_sender(own, part.topics):
        expect_shape(dispatch, "p0_mw", offer.e.shape)
        expect_shape(dispatch, "price_per_mwh", offer.e.shape)
    return WindowRecord(offer=offer, log=part.receive(own.log, step), dispatch=dispatch)


class LocalWire(dict[str, str]):
    def publish(self, topic: Topic, message: Message) -> None:
        self[topic.key] = message.model_dump_json()

    def latest(self, topic: Topic) -> str | None:
        return self.get(topic.key)


def play_together(roles: Mapping[str, Role]) -> None:
    """Advance every role in the order of time, as a broker would."""
    waiting: list[tuple[Any, str]] = sorted(((0, 0), name) for name in roles)
    while waiting:
        name = heapq.heappop(waiting)[1]
        if (moment := next(roles[name], None)) is not None:
            heapq.heappush(waiting, (moment, name))
