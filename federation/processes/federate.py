"""Running one federate against a broker, or all of them in this process."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from tdflex.agents.aggregator.agent import Aggregator
from tdflex.federation.processes.local_agents import LocalAgents
from tdflex.federation.processes.recorder import Recorder
from tdflex.federation.processes.run_loop import RunLoop
from tdflex.federation.scenario.feeder_inputs import read_feeder
from tdflex.federation.scenario.inputs import Inputs, feeder_keys, make_feeder, make_transmission_agent, offer_rules
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.names import RECORDER, TRANSMISSION
from tdflex.federation.scenario.system_inputs import read_system
from tdflex.federation.store.run_folder import Journal, RunFolder
from tdflex.federation.wire.message_bus import LocalWire, MessageBus
from tdflex.federation.wire.segments import Segment
from tdflex.federation.wire.timeouts import Timeouts
from tdflex.federation.wire.topics import Topics

log = logging.getLogger("tdflex")

Progress = Callable[[int], None]


def serve(
    scenario: Scenario,
    name: str,
    segments: Sequence[Segment],
    timeouts: Timeouts,
    folder: RunFolder | None = None,
    progress: Progress = lambda done: None,
    config: dict[str, Any] | None = None,
    inputs: Inputs | None = None,
    supervised: bool = False,
) -> None:
    """Run one federate to the end of the run.

    Parameters
    ----------
    segments : sequence of Segment
        The steps to run, each with its broker.
    folder : RunFolder, optional
        The recorder needs it, and so does a federate that keeps checkpoints.
    config : dict, optional
        A HELICS configuration to use in place of the one that its topics give.
    inputs : Inputs, optional
        Without them, it reads its own part of the scenario's files.
    supervised : bool
        Whether a supervisor started it. That can resume it, and sees for itself when a process dies.
    """
    from tdflex.federation.wire.helics_wire import FederationError, HelicsWire

    def watches(other: str) -> bool:
        """The recorder watches every heartbeat, external federates' included, and everyone watches the recorder's."""
        return (name == RECORDER) != (other == RECORDER)

    topics = Topics(scenario)
    config = config or topics.config(name)
    watched = None if supervised else watches
    agents = None
    wires = []  # a closed one is kept: pyhelics frees a collected handle again, and a later one may have its address
    for segment in segments:
        wire = HelicsWire(config, segment.broker.from_here, topics.federates, scenario.observers, watched, timeouts)
        wires.append(wire)
        try:
            if agents is None:
                with quiet_if(supervised):  # the supervisor has read the same files, and given their warnings
                    agents = _make_agents([name], topics, scenario, inputs, folder, progress)
                    if supervised and folder:
                        _resume(agents, [name], folder, segment.steps.start)
            wire.start()
            bus = MessageBus(topics, wire, scenario.time.step_minutes)
            with threadpool_limits(1):  # the same digits on every machine's count of cores
                RunLoop(agents, bus, scenario.time, segment.steps).run()
            wire.close()
        except FederationError:
            raise
        except BaseException as error:
            wire.abort(f"{name}: {error or type(error).__name__}")
            raise


def serve_all(inputs: Inputs, folder: RunFolder, first_step: int, progress: Progress) -> None:
    """Run every agent in this process from `first_step` on, with the same messages and no HELICS."""
    scenario = inputs.scenario
    topics = Topics(scenario)
    agents = _make_agents(topics.federates, topics, scenario, inputs, folder, progress)
    _resume(agents, topics.federates, folder, first_step)
    bus = MessageBus(topics, LocalWire(), scenario.time.step_minutes)
    RunLoop(agents, bus, scenario.time, range(first_step, scenario.time.steps)).run()


def _make_agents(
    names: Sequence[str],
    topics: Topics,
    scenario: Scenario,
    inputs: Inputs | None,
    folder: RunFolder | None,
    progress: Progress,
) -> LocalAgents:
    """The agents of the federates with these names. Without `inputs`, only their own files are read."""
    agents = LocalAgents()
    if RECORDER in names:
        assert folder is not None
        agents.recorder = Recorder(Journal(folder, scenario, progress))
    if TRANSMISSION in names:
        system = inputs.system if inputs else read_system(scenario)
        agents.transmission = make_transmission_agent(scenario, system)
    for own in topics.feeders:
        if own.aggregator not in names and own.feeder not in names:
            continue
        read = inputs.feeders[own.name] if inputs else read_feeder(scenario, feeder_keys(scenario, own.name))
        if own.aggregator in names:
            agents.aggregators[own] = Aggregator(read.model, offer_rules(scenario))
        if own.feeder in names:
            agents.feeders[own] = make_feeder(scenario, read)
    return agents


def _resume(agents: LocalAgents, names: Sequence[str], folder: RunFolder, first_step: int) -> None:
    """Have the agents keep checkpoints in the run's folder, and start them from those of `first_step`."""
    agents.checkpoints = {name: folder.checkpoints(name) for name in names}
    agents.load_checkpoints(first_step)


@contextmanager
def quiet_if(quiet: bool) -> Iterator[None]:
    log.disabled = quiet
    try:
        yield
    finally:
        log.disabled = False
