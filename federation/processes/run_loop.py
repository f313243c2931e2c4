"""One window of a run, from the feeders' states to the saved steps.

Every process follows the same script, and does the lines of the agents in its cast: one over HELICS, or all of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from tdflex.agents.aggregator.agent import Aggregator
from tdflex.agents.feeder.agent import Feeder
from tdflex.agents.messages.schema import OfferMessage, Saved
from tdflex.agents.operator.agent import Operator
from tdflex.federation.processes.ac_rounds import settle
from tdflex.federation.processes.recorder import Recorder
from tdflex.federation.scenario.keys import Time
from tdflex.federation.scenario.names import TRANSMISSION
from tdflex.federation.store.checkpoints import Checkpoints
from tdflex.federation.wire.message_bus import MessageBus
from tdflex.federation.wire.topics import FeederTopics, Phase, Turn


class Checkpointable(Protocol):
    def state_dict(self) -> dict[str, np.ndarray]: ...

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None: ...


@dataclass
class LocalAgents:
    """The agents that this process plays, and by federate's name where each keeps its memory, if it can resume."""

    operator: Operator | None = None
    aggregators: dict[FeederTopics, Aggregator] = field(default_factory=dict)
    feeders: dict[FeederTopics, Feeder] = field(default_factory=dict)
    recorder: Recorder | None = None
    checkpoints: Mapping[str, Checkpoints] = field(default_factory=dict)

    def restore(self, step: int) -> None:
        agents: dict[str, Checkpointable | None] = {TRANSMISSION: self.operator}
        agents |= {own.aggregator: agent for own, agent in self.aggregators.items()}
        agents |= {own.feeder: agent for own, agent in self.feeders.items()}
        for name, agent in agents.items():
            if agent and step:
                agent.load_state_dict(self.checkpoints[name].load(step))

    def keep(self, name: str, agent: Checkpointable, window: range) -> None:
        """Called before an agent's last message of a window, so that a recorded window always has its checkpoints."""
        if name in self.checkpoints:
            self.checkpoints[name].save(window, agent.state_dict())


def play(cast: LocalAgents, bus: MessageBus, time: Time, segment: range) -> None:
    """Every window of the steps that one federation plays."""
    for window in time.windows(segment.start):
        if window.start in segment:
            play_window(cast, bus, time, window, segment)


def play_window(cast: LocalAgents, bus: MessageBus, time: Time, window: range, segment: range) -> None:
    """`window` holds the steps that are committed. `post.at` waits until the others have had their turn."""
    topics, start, first_step = bus.topics, window.start, segment.start

    # The feeders tell their states and, for a hull, the operator tells the prices that it expects.
    for own, feeder in cast.feeders.items():
        _await_recorder(bus, start, first_step)
        if start == first_step:
            bus.send(own.inventory, feeder.inventory(start))
        bus.send(own.states, feeder.states(start))
    if cast.operator:
        _await_recorder(bus, start, first_step)
        for name, outlook in (cast.operator.price_forecasts(start) if topics.with_prices else {}).items():
            bus.send(topics.of(name).prices, outlook)

    # The aggregators offer.
    for own, aggregator in cast.aggregators.items():
        bus.at(start, Phase.OFFER)
        with bus.naming_the_sender(own):
            prices = bus.receive(own.prices, start) if topics.with_prices else None
            offer, log = aggregator.offer(bus.receive(own.states, start), len(window), prices)
        bus.send(own.offer, offer)
        bus.send(own.log, log)

    # The operator dispatches inside the offers.
    if cast.operator:
        bus.at(start, Phase.DISPATCH)
        offers = {own.name: _usable_offer(bus, own, window, time.horizon) for own in topics.feeders}
        dispatches, system = cast.operator.dispatch(start, offers, len(window))
        cast.keep(TRANSMISSION, cast.operator, window)
        for name, dispatch in dispatches.items():
            bus.send(topics.of(name).dispatch, dispatch)
        bus.send(topics.system, system)

    for step in window:
        if cast.feeders and step > start:
            _await_recorder(bus, step, first_step)

        # In AC, the two grids first settle on the voltage at each feeder's bus.
        if topics.in_ac and (cast.operator or cast.aggregators or cast.feeders):
            for own, aggregator in cast.aggregators.items() if step == start else ():
                bus.at_turn(step, 0, Turn.ERRORS)
                aggregator.accept(bus.receive(own.dispatch, step))
            if cast.operator and step > start:
                _await_recorder(bus, step, first_step)
            settle(cast.operator, cast.aggregators, cast.feeders, bus, step)

        # The feeders draw this period's errors.
        for own, feeder in cast.feeders.items():
            bus.at(step, Phase.LOAD_ERRORS)
            bus.send(own.load_errors, feeder.load_errors(step))

        # The aggregators answer each error with set-points.
        for own, aggregator in cast.aggregators.items():
            bus.at(step, Phase.SETPOINTS)
            with bus.naming_the_sender(own):
                if step == start and not topics.in_ac:
                    aggregator.accept(bus.receive(own.dispatch, step))
                setpoints = aggregator.setpoints(bus.receive(own.load_errors, step))
            if step == window[-1]:
                cast.keep(own.aggregator, aggregator, window)
            bus.send(own.setpoints, setpoints)

        # The feeders carry them out, and judge.
        for own, feeder in cast.feeders.items():
            bus.at(step, Phase.FLOW)
            with bus.naming_the_sender(own):
                report = feeder.apply(bus.receive(own.setpoints, step))
            if step == window[-1]:
                cast.keep(own.feeder, feeder, window)
            bus.send(own.report, report)

        # The recorder saves the step, and lets the next begin.
        if cast.recorder:
            bus.at(step, Phase.SAVE)
            cast.recorder.save(bus, window, step)
            if step < segment[-1]:  # after the last, nobody is left to hear it
                bus.send(topics.saved, Saved(step=step))


def _await_recorder(bus: MessageBus, step: int, first_step: int) -> None:
    bus.at(step, Phase.STATES)
    if step > first_step:
        bus.receive(bus.topics.saved, step - 1)


def _usable_offer(bus: MessageBus, own: FeederTopics, window: range, horizon: int) -> OfferMessage:
    offer = bus.receive(own.offer, window.start)
    if not len(window) <= len(offer.e) <= horizon:
        raise own.offer.fault(window.start, f"e has {len(offer.e)} periods, not {len(window)} to {horizon}")
    return offer
