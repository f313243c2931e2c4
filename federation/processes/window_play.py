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
from tdflex.federation.wire.post import Post
from tdflex.federation.wire.topics import FeederTopics, Phase, Turn


class Remembering(Protocol):
    def memory(self) -> dict[str, np.ndarray]: ...

    def recall(self, saved: dict[str, np.ndarray]) -> None: ...


@dataclass
class Cast:
    """The agents that this process plays, and by federate's name where each keeps its memory, if it can resume."""

    operator: Operator | None = None
    aggregators: dict[FeederTopics, Aggregator] = field(default_factory=dict)
    feeders: dict[FeederTopics, Feeder] = field(default_factory=dict)
    recorder: Recorder | None = None
    checkpoints: Mapping[str, Checkpoints] = field(default_factory=dict)

    def restore(self, step: int) -> None:
        agents: dict[str, Remembering | None] = {TRANSMISSION: self.operator}
        agents |= {own.aggregator: agent for own, agent in self.aggregators.items()}
        agents |= {own.feeder: agent for own, agent in self.feeders.items()}
        for name, agent in agents.items():
            if agent and step:
                agent.recall(self.checkpoints[name].load(step))

    def keep(self, name: str, agent: Remembering, window: range) -> None:
        """Called before an agent's last message of a window, so that a recorded window always has its checkpoints."""
        if name in self.checkpoints:
            self.checkpoints[name].save(window, agent.memory())


def play(cast: Cast, post: Post, time: Time, leg: range) -> None:
    """Every window of the steps that one federation plays."""
    for window in time.windows(leg.start):
        if window.start in leg:
            play_window(cast, post, time, window, leg)


def play_window(cast: Cast, post: Post, time: Time, window: range, leg: range) -> None:
    """`window` holds the steps that are committed. `post.at` waits until the others have had their turn."""
    topics, start, first_step = post.topics, window.start, leg.start

    # The feeders tell their states and, for a hull, the operator tells the prices that it expects.
    for own, feeder in cast.feeders.items():
        _await_recorder(post, start, first_step)
        if start == first_step:
            post.send(own.inventory, feeder.inventory(start))
        post.send(own.states, feeder.states(start))
    if cast.operator:
        _await_recorder(post, start, first_step)
        for name, outlook in (cast.operator.outlooks(start) if topics.hull else {}).items():
            post.send(topics.of(name).prices, outlook)

    # The aggregators offer.
    for own, aggregator in cast.aggregators.items():
        post.at(start, Phase.OFFER)
        with post.naming_the_sender(own):
            prices = post.receive(own.prices, start) if topics.hull else None
            offer, log = aggregator.offer(post.receive(own.states, start), len(window), prices)
        post.send(own.offer, offer)
        post.send(own.log, log)

    # The operator dispatches inside the offers.
    if cast.operator:
        post.at(start, Phase.DISPATCH)
        offers = {own.name: _usable_offer(post, own, window, time.horizon) for own in topics.feeders}
        dispatches, system = cast.operator.dispatch(start, offers, len(window))
        cast.keep(TRANSMISSION, cast.operator, window)
        for name, dispatch in dispatches.items():
            post.send(topics.of(name).dispatch, dispatch)
        post.send(topics.system, system)

    for step in window:
        if cast.feeders and step > start:
            _await_recorder(post, step, first_step)

        # In AC, the two grids first settle on the voltage at each feeder's bus.
        if topics.in_ac and (cast.operator or cast.aggregators or cast.feeders):
            for own, aggregator in cast.aggregators.items() if step == start else ():
                post.at_turn(step, 0, Turn.ERRORS)
                aggregator.accept(post.receive(own.dispatch, step))
            if cast.operator and step > start:
                _await_recorder(post, step, first_step)
            settle(cast.operator, cast.aggregators, cast.feeders, post, step)

        # The feeders draw this period's errors.
        for own, feeder in cast.feeders.items():
            post.at(step, Phase.LOAD_ERRORS)
            post.send(own.load_errors, feeder.load_errors(step))

        # The aggregators answer each error with set-points.
        for own, aggregator in cast.aggregators.items():
            post.at(step, Phase.SETPOINTS)
            with post.naming_the_sender(own):
                if step == start and not topics.in_ac:
                    aggregator.accept(post.receive(own.dispatch, step))
                setpoints = aggregator.setpoints(post.receive(own.load_errors, step))
            if step == window[-1]:
                cast.keep(own.aggregator, aggregator, window)
            post.send(own.setpoints, setpoints)

        # The feeders carry them out, and judge.
        for own, feeder in cast.feeders.items():
            post.at(step, Phase.FLOW)
            with post.naming_the_sender(own):
                report = feeder.apply(post.receive(own.setpoints, step))
            if step == window[-1]:
                cast.keep(own.feeder, feeder, window)
            post.send(own.report, report)

        # The recorder saves the step, and lets the next begin.
        if cast.recorder:
            post.at(step, Phase.SAVE)
            cast.recorder.save(post, window, step)
            if step < leg[-1]:  # after the last, nobody is left to hear it
                post.send(topics.saved, Saved(step=step))


def _await_recorder(post: Post, step: int, first_step: int) -> None:
    post.at(step, Phase.STATES)
    if step > first_step:
        post.receive(post.topics.saved, step - 1)


def _usable_offer(post: Post, own: FeederTopics, window: range, horizon: int) -> OfferMessage:
    offer = post.receive(own.offer, window.start)
    if not len(window) <= len(offer.e) <= horizon:
        raise own.offer.fault(window.start, f"e has {len(offer.e)} periods, not {len(window)} to {horizon}")
    return offer
