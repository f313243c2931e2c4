"""The recorder: checks that a step's messages fit together, and hands them to the run's journal."""

from tdflex.agents.messages.schema import OfferLog, StepReport, expect_shape
from tdflex.federation.store.records import FeederStep, StepRecord, WindowRecord
from tdflex.federation.store.run_folder import Journal
from tdflex.federation.wire.message_bus import MessageBus
from tdflex.federation.wire.topics import FeederTopics


class Recorder:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._begun = journal, False

    def save(self, bus: MessageBus, window: range, step: int) -> None:
        """Record one step of a window. With the first that this process sees come the feeders' inventories."""
        topics, journal, t = bus.topics, self._journal, step - window.start
        if not self._begun:
            self._begun = True
            journal.begin({own.name: bus.receive(own.inventory, step) for own in topics.feeders})
        if t == 0:
            self._system = bus.receive(topics.system, step)
            if (count := len(self._system.periods)) < len(window):
                raise topics.system.fault(step, f"it has {count} periods, not {len(window)} or more")
            self._windows = {own: _opening(bus, own, step) for own in topics.feeders}
        feeders = {
            own.name: FeederStep.of(self._windows[own], t, self._report(bus, own, step)) for own in topics.feeders
        }
        system, seconds = self._system.periods[t], {} if t else self._system.seconds
        ac = bus.receive(topics.ac_flow, step) if topics.in_ac else None
        journal.add(
            StepRecord(step=step, time=journal.times[step], system=system, ac=ac, seconds=seconds, feeders=feeders)
        )

    def _report(self, bus: MessageBus, own: FeederTopics, step: int) -> StepReport:
        report, inventory = bus.receive(own.report, step), self._journal.inventories[own.name]
        with bus.naming_the_sender(own):
            for field in ("p_mw", "states"):
                expect_shape(report, field, (len(inventory.devices),))
            for field in ("v_pu", "v_low_pu", "v_high_pu"):
                if getattr(report, field) is not None:
                    expect_shape(report, field, (len(inventory.nodes),))
        return report


def _opening(bus: MessageBus, own: FeederTopics, step: int) -> WindowRecord:
    offer, dispatch = bus.receive(own.offer, step), bus.receive(own.dispatch, step)
    with bus.naming_the_sender(own):
        expect_shape(dispatch, "p0_mw", offer.e.shape)
        expect_shape(dispatch, "price_per_mwh", offer.e.shape)
    log = bus.receive_if_sent(own.log, step) or OfferLog(step=step)
    return WindowRecord(offer=offer, log=log, dispatch=dispatch)
