"""The recorder: it checks that a step's messages fit together, and hands them to the run's journal."""

from tdflex.agents.messages.schema import OfferLog, StepReport, SystemReport, expect_shape
from tdflex.federation.store.records import FeederStep, StepRecord, WindowRecord
from tdflex.federation.store.run_folder import Journal
from tdflex.federation.wire.message_bus import MessageBus
from tdflex.federation.wire.topics import FeederTopics


class Recorder:
    """The coordinated run's `StepRecorder`."""

    # The messages of the present window:
    _system: SystemReport
    _windows: dict[FeederTopics, WindowRecord]

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._begun = False

    def save(self, bus: MessageBus, window: range, step: int) -> None:
        """Record one step of a window. With the first that this process sees come the feeders' inventories."""
        topics = bus.topics
        if not self._begun:
            self._begun = True
            self._journal.begin({own.name: bus.receive(own.inventory, step) for own in topics.feeders})
        if step == window.start:
            self._receive_window(bus, window)

        t = step - window.start
        feeders = {}
        for own in topics.feeders:
            feeders[own.name] = FeederStep.of(self._windows[own], t, self._receive_report(bus, own, step))
        record = StepRecord(
            step=step,
            time=self._journal.times[step],
            system=self._system.periods[t],
            ac=bus.receive(topics.ac_flow, step) if topics.in_ac else None,
            seconds=self._system.seconds if t == 0 else {},
            feeders=feeders,
        )
        self._journal.add(record)

    def _receive_window(self, bus: MessageBus, window: range) -> None:
        step = window.start
        self._system = bus.receive(bus.topics.system, step)
        periods = len(self._system.periods)
        if periods < len(window):
            raise bus.topics.system.fault(step, f"it has {periods} periods, not {len(window)} or more")
        self._windows = {}
        for own in bus.topics.feeders:
            offer = bus.receive(own.offer, step)
            dispatch = bus.receive(own.dispatch, step)
            with bus.naming_the_sender(own):
                expect_shape(dispatch, "p0_mw", (offer.T,))
                expect_shape(dispatch, "price_per_mwh", (offer.T,))
            log = bus.receive_if_sent(own.log, step) or OfferLog(step=step)  # an external aggregator need not send one
            self._windows[own] = WindowRecord(offer=offer, log=log, dispatch=dispatch)

    def _receive_report(self, bus: MessageBus, own: FeederTopics, step: int) -> StepReport:
        report = bus.receive(own.report, step)
        inventory = self._journal.inventories[own.name]
        with bus.naming_the_sender(own):
            for field in ("p_mw", "states"):
                expect_shape(report, field, (len(inventory.devices),))
            for field in ("v_pu", "v_low_pu", "v_high_pu"):
                if getattr(report, field) is not None:
                    expect_shape(report, field, (len(inventory.nodes),))
        return report
