"""One step's rounds between the AC transmission flow and the feeders. `BoundaryIteration` has the mathematics.

The aggregators take part too: a policy responds to the source's voltage as to any other error, so each voltage that is
tried has its own set-points.
"""

from collections.abc import Mapping
from itertools import count

from tdflex.agents.messages.coupling import BusVoltages, TrialErrors, TrialSetPoints
from tdflex.agents.operator.boundary_iteration import BoundaryIteration
from tdflex.agents.operator.protocol import AcOperator
from tdflex.federation.processes.local_agents import LocalAgents
from tdflex.federation.wire.message_bus import MessageBus
from tdflex.federation.wire.topics import Turn


def iterate_boundary_voltages(agents: LocalAgents, bus: MessageBus, step: int) -> None:
    """Do these agents' part of each round, until the operator calls the last."""
    if not (agents.transmission or agents.aggregators or agents.feeders):
        return
    iteration = None
    if agents.transmission:
        operator = agents.transmission.operator
        assert isinstance(operator, AcOperator)  # `check` refuses AC coupling without a network
        iteration = BoundaryIteration(operator, step)

    v_pu: Mapping[str, float] = {}  # in the first round, each feeder tries the voltage that it expects
    for number in count():
        _send_demands(agents, bus, step, number, v_pu)
        if iteration:
            voltages = _send_voltages(iteration, bus, step, number)
        else:
            bus.at_turn(step, number, Turn.HEARD)
            voltages = bus.receive_round(bus.topics.voltages, step, number)
        if voltages.last:
            return
        v_pu = voltages.v_pu


def _send_demands(agents: LocalAgents, bus: MessageBus, step: int, number: int, v_pu: Mapping[str, float]) -> None:
    """Each feeder tells its error at this voltage, is given set-points for it, and tells what it then draws."""
    for topics, feeder in agents.feeders.items():
        bus.at_turn(step, number, Turn.ERRORS)
        zeta = feeder.trial(step, v_pu.get(topics.name)).zeta
        bus.send(topics.trial_errors, TrialErrors(step=step, round=number, zeta=zeta))
    for topics, aggregator in agents.aggregators.items():
        bus.at_turn(step, number, Turn.SETPOINTS)
        setpoints = aggregator.setpoints(bus.receive_round(topics.trial_errors, step, number))
        bus.send(topics.trial_setpoints, TrialSetPoints(round=number, **dict(setpoints)))
    for topics, feeder in agents.feeders.items():
        bus.at_turn(step, number, Turn.DEMAND)
        trial = bus.receive_round(topics.trial_setpoints, step, number)
        bus.send(topics.demand, feeder.demand(trial, number))


def _send_voltages(iteration: BoundaryIteration, bus: MessageBus, step: int, number: int) -> BusVoltages:
    """The operator solves its flow for those demands, and tells the voltages to try next."""
    bus.at_turn(step, number, Turn.VOLTAGES)
    demands = {topics.name: bus.receive_round(topics.demand, step, number) for topics in bus.topics.feeders}
    voltages = iteration.next_voltages(demands)
    bus.send(bus.topics.voltages, voltages)
    if iteration.report:
        bus.send(bus.topics.ac_flow, iteration.report)
    return voltages
