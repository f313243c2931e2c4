"""The agents that one process runs: a single one over HELICS, or all of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from tdflex.agents.aggregator.agent import Aggregator
from tdflex.agents.feeder.agent import Feeder
from tdflex.agents.operator.agent import TransmissionAgent
from tdflex.federation.scenario.names import TRANSMISSION
from tdflex.federation.store.checkpoints import Checkpoints
from tdflex.federation.wire.message_bus import MessageBus
from tdflex.federation.wire.topics import FeederTopics


class Checkpointable(Protocol):
    def state_dict(self) -> dict[str, np.ndarray]: ...

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None: ...


class StepRecorder(Protocol):
    def save(self, bus: MessageBus, window: range, step: int) -> None:
        """Keep the messages of one step of a window."""


@dataclass
class LocalAgents:
    """Aggregators and feeders are keyed by their feeder's topics.

    `checkpoints` says, by federate's name, where each agent's state is kept. It is empty if the run cannot resume.
    """

    transmission: TransmissionAgent | None = None
    aggregators: dict[FeederTopics, Aggregator] = field(default_factory=dict)
    feeders: dict[FeederTopics, Feeder] = field(default_factory=dict)
    recorder: StepRecorder | None = None
    checkpoints: Mapping[str, Checkpoints] = field(default_factory=dict)

    def load_checkpoints(self, step: int) -> None:
        """Put every agent in the state that it had at the start of `step`."""
        if step == 0:
            return
        agents: dict[str, Checkpointable] = {}
        if self.transmission:
            agents[TRANSMISSION] = self.transmission
        agents |= {topics.aggregator: agent for topics, agent in self.aggregators.items()}
        agents |= {topics.feeder: agent for topics, agent in self.feeders.items()}
        for name, agent in agents.items():
            agent.load_state_dict(self.checkpoints[name].load(step))

    def save_checkpoint(self, name: str, agent: Checkpointable, window: range) -> None:
        """Called before an agent's last message of a window, so that a recorded window always has its checkpoints."""
        if name in self.checkpoints:
            self.checkpoints[name].save(window, agent.state_dict())
