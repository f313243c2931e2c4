"""Running one federate against a broker, or all of them in this process."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from agents.aggregator import Aggregator
from federation import roles
from federation.addresses import Address
from federation.inputs import Inputs, feeder_keys, make_feeder, make_operator, offer_rules, read_model, read_system
from federation.run_folder import Journal, RunFolder
from federation.scenario import Scenario
from federation.topics import RECORDER, TRANSMISSION, Topics

log = logging.getLogger("tdflex")

Progress = Callable[[int], None]


def serve(
    scenario: Scenario,
    name: str,
    broker: Address,
    join_seconds: float,
    folder: RunFolder | None = None,
    first_step: int | None = None,
    progress: Progress = lambda done: None,
    config: dict[str, Any] | None = None,
    inputs: Inputs | None = None,
) -> None:
    """Play one role to the end. A supervisor gives `first_step`, and itself sees when one of its processes dies."""
    from federation.helics_wire import FederationError, HelicsWire

    topics, supervised = Topics(scenario), first_step is not None
    others = list(scenario.external) if supervised else topics.federates[:-1]
    watched = others if name == RECORDER else [] if supervised else [RECORDER]
    wire = HelicsWire(
        config or topics.config(name),
        broker,
        topics.federates,
        scenario.observers,
        watched,
        join_seconds,
        not supervised,
    )
    try:
        checkpoints = folder.checkpoints(name) if folder and supervised else None
        part = roles.Part(topics, scenario.time.windows(first_step or 0), wire, checkpoints)
        with _quiet_if(supervised):  # the supervisor has read the same files, and given their warnings
            role = _role(name, part, scenario, inputs, Journal(folder, scenario, progress) if folder else None)
        wire.start()
        with threadpool_limits(1):  # the same digits on every machine's count of cores
            for step, phase in role:
                wire.advance(60.0 * scenario.time.step_minutes * step + phase)
                log.info("step %d: %s", step, phase.name.lower())
        wire.close()
    except FederationError:
        raise
    except BaseException as error:
        wire.abort(f"{name}: {error or type(error).__name__}")
        raise


def serve_all(inputs: Inputs, folder: RunFolder, first_step: int, progress: Progress) -> None:
    """The same roles and messages, without HELICS."""
    scenario, wire = inputs.scenario, roles.LocalWire()
    topics, windows, journal = Topics(scenario), scenario.time.windows(first_step), Journal(folder, scenario, progress)
    parts = {name: roles.Part(topics, windows, wire, folder.checkpoints(name)) for name in topics.federates}
    roles.play_together({name: _role(name, part, scenario, inputs, journal) for name, part in parts.items()})


def _role(
    name: str, part: roles.Part, scenario: Scenario, inputs: Inputs | None, journal: Journal | None
) -> roles.Role:
    """Without `inputs`, a federate reads its own part of them and no other's."""
    if name == RECORDER:
        assert journal is not None
        return roles.recorder_role(part, journal)
    if name == TRANSMISSION:
        operator = make_operator(scenario, inputs.system if inputs else read_system(scenario))
        return roles.transmission_role(part, operator, scenario.time.horizon)
    own = next(own for own in part.topics.feeders if name in (own.aggregator, own.feeder))
    model = inputs.models[own.name] if inputs else read_model(scenario, feeder_keys(scenario, own.name))
    if name == own.aggregator:
        return roles.aggregator_role(part, own, Aggregator(model, offer_rules(scenario)))
    return roles.feeder_role(part, own, make_feeder(scenario, model))


@contextmanager
def _quiet_if(quiet: bool) -> Iterator[None]:
    log.disabled = quiet
    try:
        yield
    finally:
        log.disabled = False
