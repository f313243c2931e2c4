"""The run loop, which serves the coordinated scheme and the baselines alike. Start reading at `RunLoop.run_window`.

Every process goes through the same stages, and in each does the part of its own agents, if any. `bus.at` waits for a
phase of the step, by which all that the other processes send in earlier phases has arrived.

    phase         who           sends                     when
    STATES        feeder        the devices' states       in a window's first step
                  operator      indicative prices         likewise, if the offer method needs them
    OFFER         aggregator    the offer                 likewise
    DISPATCH      operator      the dispatch              likewise
    (AC rounds)   all three     trial values              in every step, with `power_flow: ac`
    LOAD_ERRORS   feeder        the forecast errors       in every step
    SETPOINTS     aggregator    set-points for each       likewise
    FLOW          feeder        its report                likewise
    SAVE          recorder      that the step is saved    likewise

The AC rounds try out the realized error and its set-points at one voltage after another. Nothing is carried out until
FLOW, which uses the last of these voltages.
"""

from dataclasses import dataclass

from tdflex.agents.messages.local_offer import AnyOffer
from tdflex.agents.messages.schema import Saved
from tdflex.federation.processes.ac_coupling import iterate_boundary_voltages
from tdflex.federation.processes.local_agents import LocalAgents
from tdflex.federation.scenario.keys import Time
from tdflex.federation.scenario.names import TRANSMISSION
from tdflex.federation.wire.message_bus import MessageBus
from tdflex.federation.wire.topics import FeederTopics, Phase, Turn


@dataclass(frozen=True)
class RunLoop:
    """Runs `steps`, which are whole windows: a whole run, or one segment of it."""

    agents: LocalAgents
    bus: MessageBus
    time: Time
    steps: range

    def run(self) -> None:
        for committed in self.time.windows(self.steps.start):
            if committed.start in self.steps:
                self.run_window(committed)

    def run_window(self, committed: range) -> None:
        """From the feeders' states to the recorded steps. `committed` are the window's steps that are carried out."""
        self._send_states(committed)
        self._send_indicative_prices(committed)
        self._make_offers(committed)
        self._dispatch(committed)
        for step in committed:
            self._begin_step(committed, step)
            self._couple_in_ac(committed, step)
            self._draw_forecast_errors(step)
            self._disaggregate(committed, step)
            self._simulate_feeders(committed, step)
            self._record(committed, step)

    # Once for each window.

    def _send_states(self, committed: range) -> None:
        """The feeders tell their aggregators the devices' states. At first, they also describe themselves."""
        for topics, feeder in self.agents.feeders.items():
            self._await_recorder(committed.start)
            if committed.start == self.steps.start:
                self.bus.send(topics.inventory, feeder.inventory(committed.start))
            self.bus.send(topics.states, feeder.states(committed.start))

    def _send_indicative_prices(self, committed: range) -> None:
        """The operator tells the prices that it expects, if the offer method needs them."""
        transmission = self.agents.transmission
        if transmission is None:
            return
        self._await_recorder(committed.start)
        if self.bus.topics.with_prices:
            for name, prices in transmission.price_forecasts(committed.start).items():
                self.bus.send(self.bus.topics.of(name).prices, prices)

    def _make_offers(self, committed: range) -> None:
        bus = self.bus
        for topics, aggregator in self.agents.aggregators.items():
            bus.at(committed.start, Phase.OFFER)
            with bus.naming_the_sender(topics):
                prices = bus.receive(topics.prices, committed.start) if bus.topics.with_prices else None
                states = bus.receive(topics.states, committed.start)
                offer, log = aggregator.offer(states, len(committed), prices)
            bus.send(topics.offer, offer)
            bus.send(topics.log, log)

    def _dispatch(self, committed: range) -> None:
        """The operator dispatches inside the offers."""
        bus = self.bus
        transmission = self.agents.transmission
        if transmission is None:
            return
        bus.at(committed.start, Phase.DISPATCH)
        offers = {topics.name: self._receive_offer(topics, committed) for topics in bus.topics.feeders}
        dispatches, system = transmission.dispatch(committed.start, offers, len(committed))
        self.agents.save_checkpoint(TRANSMISSION, transmission, committed)
        for name, dispatch in dispatches.items():
            bus.send(bus.topics.of(name).dispatch, dispatch)
        bus.send(bus.topics.system, system)

    # Once for each step.

    def _begin_step(self, committed: range, step: int) -> None:
        """Whoever acts first in a window's later step waits until the one before is saved."""
        operator_acts = self.agents.transmission is not None and self.bus.topics.in_ac
        if step > committed.start and (self.agents.feeders or operator_acts):
            self._await_recorder(step)

    def _couple_in_ac(self, committed: range, step: int) -> None:
        """With `power_flow: ac`, the two grids iterate on the voltage at each feeder's bus."""
        if not self.bus.topics.in_ac:
            return
        if step == committed.start:  # the aggregators need their dispatch for the first round
            for topics, aggregator in self.agents.aggregators.items():
                self.bus.at_turn(step, 0, Turn.ERRORS)
                aggregator.accept(self.bus.receive(topics.dispatch, step))
        iterate_boundary_voltages(self.agents, self.bus, step)

    def _draw_forecast_errors(self, step: int) -> None:
        """The feeders tell this period's realized error, and the samples that validate the set-points."""
        for topics, feeder in self.agents.feeders.items():
            self.bus.at(step, Phase.LOAD_ERRORS)
            self.bus.send(topics.load_errors, feeder.load_errors(step))

    def _disaggregate(self, committed: range, step: int) -> None:
        """The aggregators take their dispatch, unless they have it already, and give set-points for each error."""
        bus = self.bus
        for topics, aggregator in self.agents.aggregators.items():
            bus.at(step, Phase.SETPOINTS)
            with bus.naming_the_sender(topics):
                if step == committed.start and not bus.topics.in_ac:
                    aggregator.accept(bus.receive(topics.dispatch, step))
                setpoints = aggregator.setpoints(bus.receive(topics.load_errors, step))
            if step == committed[-1]:
                self.agents.save_checkpoint(topics.aggregator, aggregator, committed)
            bus.send(topics.setpoints, setpoints)

    def _simulate_feeders(self, committed: range, step: int) -> None:
        """The feeders carry the set-points out, solve their AC power flows, and report."""
        bus = self.bus
        for topics, feeder in self.agents.feeders.items():
            bus.at(step, Phase.FLOW)
            with bus.naming_the_sender(topics):
                report = feeder.apply(bus.receive(topics.setpoints, step))
            if step == committed[-1]:
                self.agents.save_checkpoint(topics.feeder, feeder, committed)
            bus.send(topics.report, report)

    def _record(self, committed: range, step: int) -> None:
        """The recorder saves the step, and lets the next begin."""
        recorder = self.agents.recorder
        if recorder is None:
            return
        self.bus.at(step, Phase.SAVE)
        recorder.save(self.bus, committed, step)
        if step < self.steps[-1]:  # after the last, nobody is left to hear it
            self.bus.send(self.bus.topics.saved, Saved(step=step))

    def _await_recorder(self, step: int) -> None:
        """Wait for the start of `step`, and make sure that the one before it is saved."""
        self.bus.at(step, Phase.STATES)
        if step > self.steps.start:
            self.bus.receive(self.bus.topics.saved, step - 1)

    def _receive_offer(self, topics: FeederTopics, committed: range) -> AnyOffer:
        offer: AnyOffer = self.bus.receive(topics.offer, committed.start)
        if not len(committed) <= offer.T <= self.time.horizon:
            raise topics.offer.fault(
                committed.start, f"e has {offer.T} periods, not {len(committed)} to {self.time.horizon}"
            )
        return offer
