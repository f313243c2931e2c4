"""Running one federate against a broker, or all of them in this process."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from tdflex.agents.aggregator.agent import Aggregator
from tdflex.federation.processes.recorder import Recorder
from tdflex.federation.processes.run_loop import LocalAgents, play
from tdflex.federation.scenario.feeder_inputs import read_feeder
from tdflex.federation.scenario.inputs import Inputs, feeder_keys, make_feeder, offer_rules
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.names import RECORDER, TRANSMISSION
from tdflex.federation.scenario.system_inputs import make_operator, read_system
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
    """Play one role to the end. A supervisor can resume it, and itself sees when one of its processes dies."""
    from tdflex.federation.wire.helics_wire import FederationError, HelicsWire

    topics, cast = Topics(scenario), None

    def watches(other: str) -> bool:
        """The recorder watches everyone, guests included, and everyone the recorder."""
        return (name == RECORDER) != (other == RECORDER)

    members = topics.federates, scenario.observers, None if supervised else watches
    wires = []  # a closed one is kept: pyhelics frees a collected handle again, and a later one may have its address
    for segment in segments:
        wire = HelicsWire(config or topics.config(name), segment.broker.from_here, *members, timeouts)
        wires.append(wire)
        try:
            with quiet_if(supervised):  # the supervisor has read the same files, and given their warnings
                first_step = segment.steps.start if supervised else None
                cast = cast or _cast([name], topics, scenario, inputs, folder, progress, first_step)
            wire.start()
            with threadpool_limits(1):  # the same digits on every machine's count of cores
                play(cast, MessageBus(topics, wire, scenario.time.step_minutes), scenario.time, segment.steps)
            wire.close()
        except FederationError:
            raise
        except BaseException as error:
            wire.abort(f"{name}: {error or type(error).__name__}")
            raise


def serve_all(inputs: Inputs, folder: RunFolder, first_step: int, progress: Progress) -> None:
    """The same agents and messages, without HELICS."""
    scenario, topics = inputs.scenario, Topics(inputs.scenario)
    cast = _cast(topics.federates, topics, scenario, inputs, folder, progress, first_step)
    bus = MessageBus(topics, LocalWire(), scenario.time.step_minutes)
    play(cast, bus, scenario.time, range(first_step, scenario.time.steps))


def _cast(
    names: Sequence[str],
    topics: Topics,
    scenario: Scenario,
    inputs: Inputs | None,
    folder: RunFolder | None,
    progress: Progress,
    first_step: int | None,
) -> LocalAgents:
    """Without `inputs`, a federate reads its own part of them alone. Without `first_step`, it cannot resume."""
    cast = LocalAgents()
    if RECORDER in names:
        assert folder is not None
        cast.recorder = Recorder(Journal(folder, scenario, progress))
    if TRANSMISSION in names:
        cast.operator = make_operator(scenario, inputs.system if inputs else read_system(scenario))
    for own in (own for own in topics.feeders if own.aggregator in names or own.feeder in names):
        read = inputs.feeders[own.name] if inputs else read_feeder(scenario, feeder_keys(scenario, own.name))
        if own.aggregator in names:
            cast.aggregators[own] = Aggregator(read.model, offer_rules(scenario))
        if own.feeder in names:
            cast.feeders[own] = make_feeder(scenario, read)
    if folder and first_step is not None:
        cast.checkpoints = {name: folder.checkpoints(name) for name in names}
        cast.restore(first_step)
    return cast


@contextmanager
def quiet_if(quiet: bool) -> Iterator[None]:
    log.disabled = quiet
    try:
        yield
    finally:
        log.disabled = False
