"""Runs one baseline through the run loop, and writes its tables."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from flexcore.errors import TdflexError
from tdflex.agents.aggregator.agent import Aggregator
from tdflex.agents.baselines.base import BaselineMethod
from tdflex.agents.baselines.centralized import CentralAgent, Centralized
from tdflex.agents.baselines.perfect_foresight import Blocks, PerfectForesight, PerfectForesightAgent, foreseen_feeder
from tdflex.agents.baselines.uncoordinated import Uncoordinated
from tdflex.agents.operator.agent import TransmissionAgent
from tdflex.federation.processes.local_agents import LocalAgents
from tdflex.federation.processes.run_loop import RunLoop
from tdflex.federation.scenario.inputs import Inputs, make_feeder, make_transmission_agent, offer_rules
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.system_inputs import Market
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.records import FeederStep, StepRecord, append_tables, start_tables
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.wire.message_bus import LocalWire, MessageBus
from tdflex.federation.wire.topics import FeederTopics, Topics

log = logging.getLogger("tdflex")


@dataclass(frozen=True)
class Baseline:
    """In what a baseline differs from the coordinated scheme.

    Attributes
    ----------
    method : type
        Each aggregator's offer method.
    transmission : type
        The agent around the scenario's operator.
    pv_uncontrolled : bool
        Whether PV gives all that is available, inside the uncertainty set or not.
    """

    method: type[BaselineMethod]
    transmission: type[TransmissionAgent] = TransmissionAgent
    pv_uncontrolled: bool = False


PERFECT_FORESIGHT = "perfect_foresight"
BASELINES = {
    "uncoordinated": Baseline(Uncoordinated, pv_uncontrolled=True),
    "centralized": Baseline(Centralized, CentralAgent),
    PERFECT_FORESIGHT: Baseline(PerfectForesight, PerfectForesightAgent),
}


def independent_baselines(scenario: Scenario) -> list[str]:
    """The wanted baselines that need nothing of the coordinated run, and so can run beside it."""
    return [name for name in scenario.baseline_names if name != PERFECT_FORESIGHT]


def run_baseline(name: str, inputs: Inputs, run: RunFolder, progress: Callable[[int], None]) -> Ledger | str:
    """A rolling baseline's ledger, or why it cannot be run: without coordination there may be no feasible dispatch."""
    return _run(name, inputs, _transmission_agent(name, inputs), run, progress)


def run_perfect_foresight(
    inputs: Inputs, coordinated: Ledger, run: RunFolder, progress: Callable[[int], None]
) -> Ledger | str:
    """As `run_baseline`. It follows the `coordinated` run, at whose mean prices all schemes value stored energy."""
    foreseen = _foreseen_inputs(inputs)
    transmission = _transmission_agent(PERFECT_FORESIGHT, foreseen)
    assert isinstance(transmission, PerfectForesightAgent)
    transmission.stored_value_per_mwh = coordinated.mean_price_per_mwh
    return _run(PERFECT_FORESIGHT, foreseen, transmission, run, progress)


def _foreseen_inputs(inputs: Inputs) -> Inputs:
    """The study with windows as long as the run, and with every forecast replaced by what really happens."""
    scenario = inputs.scenario
    time = scenario.time
    devices = sum(len(model.devices) for model in inputs.models.values())
    blocks = Blocks.of(time.steps, devices, time.horizon)
    feeders = {}
    for name, read in inputs.feeders.items():
        model = foreseen_feeder(read.model, read.measured, scenario.seed, time.windows(), blocks, scenario.in_ac)
        feeders[name] = replace(read, model=model, measured={})
    system = inputs.system
    if isinstance(system, Market):
        system = replace(system, prices=replace(system.prices, forecast=None))
    changed = {
        "time": time.model_copy(update={"horizon": blocks.horizon, "commit": blocks.commit}),
        "uncertainty": scenario.uncertainty.model_copy(update={"samples": 1}),
    }
    return Inputs(scenario.model_copy(update=changed), system, feeders)


def _run(
    name: str, inputs: Inputs, transmission: TransmissionAgent, run: RunFolder, progress: Callable[[int], None]
) -> Ledger | str:
    scenario = inputs.scenario
    time = scenario.time
    baseline = BASELINES[name]
    topics = Topics(scenario, baseline.method.needs_prices)
    agents = _agents(baseline, inputs, topics, transmission)
    agents.recorder = recorder = _BaselineRecorder(scenario, agents.aggregators)
    loop = RunLoop(agents, MessageBus(topics, LocalWire(), time.step_minutes), time, range(time.steps))

    folder = run.path / "references" / name
    inventories = {own.name: feeder.inventory(0) for own, feeder in agents.feeders.items()}
    ledger = Ledger(scenario, inventories)
    start_tables(scenario, folder)
    for window in time.windows():
        try:
            loop.run_window(window)
        except TdflexError as error:
            log.warning("The %s baseline has no cost: %s", name, error)
            return str(error)
        for record in recorder.take():  # outside the `try`: a full disk ends the whole run
            ledger.add(record)
            append_tables(record, inventories, folder)
            progress(record.step + 1)
    return ledger


def _transmission_agent(name: str, inputs: Inputs) -> TransmissionAgent:
    return make_transmission_agent(inputs.scenario, inputs.system, BASELINES[name].transmission)


def _agents(baseline: Baseline, inputs: Inputs, topics: Topics, transmission: TransmissionAgent) -> LocalAgents:
    scenario = inputs.scenario
    rules = offer_rules(scenario)
    agents = LocalAgents(transmission)
    for own in topics.feeders:
        read = inputs.feeders[own.name]
        agents.aggregators[own] = Aggregator(read.model, rules, baseline.method(read.model, rules))
        agents.feeders[own] = make_feeder(scenario, read, baseline.pv_uncontrolled)
    return agents


class _BaselineRecorder:
    """A `StepRecorder` that holds the records until they are taken. They have no offers.

    Central control may fall back after its offer is logged, so the fallback is read from each aggregator's plan.
    """

    def __init__(self, scenario: Scenario, aggregators: Mapping[FeederTopics, Aggregator]) -> None:
        self._times = scenario.time.stamps(scenario.time.steps)
        self._aggregators = aggregators
        self._records: list[StepRecord] = []

    def save(self, bus: MessageBus, window: range, step: int) -> None:
        t = step - window.start
        feeders = {}
        for topics, aggregator in self._aggregators.items():
            dispatch = bus.receive(topics.dispatch, window.start)
            fell_back = aggregator.plan is not None and aggregator.plan.least_harm
            feeders[topics.name] = FeederStep(
                dispatch_mw=float(dispatch.p0_mw[t]),
                price_per_mwh=float(dispatch.price_per_mwh[t]),
                report=bus.receive(topics.report, step),
                fallback="least_harm" if fell_back else None,
            )
        system = bus.receive(bus.topics.system, window.start).periods[t]
        ac = bus.receive(bus.topics.ac_flow, step) if bus.topics.in_ac else None
        time = self._times[step].isoformat(" ")
        self._records.append(StepRecord(step=step, time=time, system=system, ac=ac, feeders=feeders))

    def take(self) -> list[StepRecord]:
        records = self._records
        self._records = []
        return records
