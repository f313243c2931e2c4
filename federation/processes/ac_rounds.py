"""One step's rounds between the AC transmission flow and the feeders, in which the aggregators take part too.

A policy answers the source's voltage as it does any other error, so each voltage that is tried has its own set-points.
"""

from collections.abc import Mapping
from itertools import count

from tdflex.agents.aggregator.agent import Aggregator
from tdflex.agents.feeder.agent import Feeder
from tdflex.agents.messages.coupling import TrialErrors, TrialSetPoints
from tdflex.agents.operator.agent import Operator
from tdflex.agents.operator.boundary_iteration import BoundaryIteration
from tdflex.federation.wire.message_bus import MessageBus
from tdflex.federation.wire.topics import FeederTopics, Turn


def settle(
    operator: Operator | None,
    aggregators: Mapping[FeederTopics, Aggregator],
    feeders: Mapping[FeederTopics, Feeder],
    bus: MessageBus,
    step: int,
) -> None:
    """Play these agents' lines until the operator calls the last round."""
    topics, settling = bus.topics, operator and BoundaryIteration(operator, step)
    v_pu: Mapping[str, float] = {}
    for number in count():
        for own, feeder in feeders.items():
            bus.at_turn(step, number, Turn.ERRORS)
            zeta = feeder.trial(step, v_pu.get(own.name)).zeta
            bus.send(own.trial_errors, TrialErrors(step=step, round=number, zeta=zeta))
        for own, aggregator in aggregators.items():
            bus.at_turn(step, number, Turn.SETPOINTS)
            setpoints = aggregator.setpoints(bus.receive_round(own.trial_errors, step, number))
            bus.send(own.trial_setpoints, TrialSetPoints(round=number, **dict(setpoints)))
        for own, feeder in feeders.items():
            bus.at_turn(step, number, Turn.DEMAND)
            bus.send(own.demand, feeder.demand(bus.receive_round(own.trial_setpoints, step, number), number))
        if settling:
            bus.at_turn(step, number, Turn.VOLTAGES)
            told = settling.answer({own.name: bus.receive_round(own.demand, step, number) for own in topics.feeders})
            bus.send(topics.voltages, told)
            if settling.report:
                bus.send(topics.ac_flow, settling.report)
        else:
            bus.at_turn(step, number, Turn.HEARD)
            told = bus.receive_round(topics.voltages, step, number)
        if told.last:
            return
        v_pu = told.v_pu
