"""Who the federates are, what each tells whom, and when within a step."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Generic, TypeVar, cast

from pydantic import ValidationError

from flexcore.errors import TdflexError
from tdflex.agents.aggregator.agent import OFFER_METHODS
from tdflex.agents.messages import coupling
from tdflex.agents.messages import schema as messages
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.names import RECORDER, TRANSMISSION, federates, slug
from tdflex.feeders.files.error_text import listed

Kind = TypeVar("Kind", bound=messages.Message)


class Phase(IntEnum):
    """Seconds after a step's start. Offsets, unlike iterations, order a chain of federates with no stale read."""

    STATES = 1
    OFFER = 2
    DISPATCH = 3
    LOAD_ERRORS = 4
    SETPOINTS = 5
    FLOW = 6
    SAVE = 7


class Turn(IntEnum):
    """The order within a round of AC coupling. All rounds lie in the second after the dispatch."""

    ERRORS = 1
    SETPOINTS = 2
    DEMAND = 3
    VOLTAGES = 4
    HEARD = 5


TURN_SECONDS = 0.005  # which leaves room for 39 rounds


@dataclass(frozen=True)
class Plain:
    """Part of a message, published again as a double or a vector for those who do not read JSON."""

    name: str
    type: str
    unit: str
    value: Callable[[Any], Any]


PLAIN: dict[type, tuple[Plain, ...]] = {
    messages.OfferMessage: (
        Plain("E", "vector", "MW", lambda offer: offer.E),
        Plain("e", "vector", "MW", lambda offer: offer.e),
        Plain("anchors", "vector", "MW", lambda offer: offer.anchors),
    ),
    messages.Dispatch: (
        Plain("p0_mw", "vector", "MW", lambda dispatch: dispatch.p0_mw),
        Plain("price_per_mwh", "vector", "", lambda dispatch: dispatch.price_per_mwh),
    ),
    messages.SetPoints: (Plain("dispatch_mw", "double", "MW", lambda setpoints: setpoints.dispatch_mw),),
    messages.StepReport: (
        Plain("realized_mw", "double", "MW", lambda report: report.realized_mw),
        Plain("v_pu", "vector", "", lambda report: report.v_pu),
        Plain("v_min_pu", "double", "", lambda report: None if report.v_pu is None else report.v_pu.min()),
        Plain("v_max_pu", "double", "", lambda report: None if report.v_pu is None else report.v_pu.max()),
    ),
}


@dataclass(frozen=True)
class Topic(Generic[Kind]):
    sender: str
    name: str
    kind: type[Kind]
    receivers: tuple[str, ...]

    @property
    def key(self) -> str:
        return f"{self.sender}/{self.name}"

    def fault(self, step: int, text: str) -> TdflexError:
        return TdflexError(f"bad message from {self.sender} ({self.key}) in step {step}: {text}")

    def read(self, sent: str | bytes | messages.Message | None, step: int) -> Kind:
        """The message for `step`, from its JSON or as it is.

        HELICS passes an old value as fresh, so each message says which step it is for.
        """
        if sent is None:
            raise self.fault(step, "nothing was sent in time; if its sender has a period, that must divide the offsets")
        message = cast(Kind, sent) if isinstance(sent, messages.Message) else self._parse(sent, step)
        if message.step != step:
            timing = "stale" if message.step < step else "early"
            raise self.fault(step, f"it is {timing}, for step {message.step}")
        return message

    def _parse(self, text: str | bytes, step: int) -> Kind:
        try:
            return self.kind.model_validate_json(text)
        except ValidationError as error:
            faults = []
            for found in error.errors(include_url=False, include_input=False):
                field = ".".join(map(str, found["loc"]))
                cause = found["msg"].replace("Value error, ", "")
                faults.append(f"{field}: {cause}" if field else cause)
            raise self.fault(step, listed(faults)) from None


class FeederTopics:
    """The federates and topics of one feeder."""

    def __init__(self, name: str) -> None:
        tag = slug(name)
        self.name = name
        self.aggregator = aggregator = f"aggregator-{tag}"
        self.feeder = feeder = f"feeder-{tag}"
        self.inventory = Topic(feeder, "inventory", messages.Inventory, (RECORDER,))
        self.states = Topic(feeder, "states", messages.States, (aggregator,))
        self.prices = Topic(TRANSMISSION, f"prices-{tag}", messages.Prices, (aggregator,))
        # Within one process, this topic may also carry a LocalOffer.
        self.offer: Topic[Any] = Topic(aggregator, "offer", messages.OfferMessage, (TRANSMISSION, RECORDER))
        self.log = Topic(aggregator, "log", messages.OfferLog, (RECORDER,))
        self.dispatch = Topic(TRANSMISSION, f"dispatch-{tag}", messages.Dispatch, (aggregator, RECORDER))
        self.load_errors = Topic(feeder, "load_errors", messages.LoadErrors, (aggregator,))
        self.setpoints = Topic(aggregator, "setpoints", messages.SetPoints, (feeder,))
        self.report = Topic(feeder, "report", messages.StepReport, (RECORDER,))
        self.trial_errors = Topic(feeder, "trial_errors", coupling.TrialErrors, (aggregator,))
        self.trial_setpoints = Topic(aggregator, "trial_setpoints", coupling.TrialSetPoints, (feeder,))
        self.demand = Topic(feeder, "demand", coupling.Demand, (TRANSMISSION,))

    @property
    def all(self) -> list[Topic]:
        return [topic for topic in vars(self).values() if isinstance(topic, Topic)]


class Topics:
    """All topics of a scenario. By default, indicative prices are sent if its offer method needs them."""

    def __init__(self, scenario: Scenario, with_prices: bool | None = None) -> None:
        if with_prices is None:
            with_prices = OFFER_METHODS[scenario.offer.shape].needs_prices
        self.with_prices = with_prices
        self.in_ac = scenario.in_ac
        self.feeders = [FeederTopics(keys.name) for keys in scenario.feeders]
        self.federates = federates(scenario)
        self.system = Topic(TRANSMISSION, "system", messages.SystemReport, (RECORDER,))
        self.saved = Topic(RECORDER, "saved", messages.Saved, (TRANSMISSION, *(each.feeder for each in self.feeders)))
        listeners = tuple(name for each in self.feeders for name in (each.aggregator, each.feeder))
        self.voltages = Topic(TRANSMISSION, "voltages", coupling.BusVoltages, listeners)
        self.ac_flow = Topic(TRANSMISSION, "ac_flow", coupling.AcReport, (RECORDER,))

    def of(self, feeder: str) -> FeederTopics:
        return next(own for own in self.feeders if own.name == feeder)

    @property
    def all(self) -> list[Topic]:
        """Those that the scenario uses."""
        topics: list[Topic] = [self.system, self.saved, self.voltages, self.ac_flow]
        for feeder in self.feeders:
            topics += feeder.all
        unused: list[type] = []
        if not self.with_prices:
            unused.append(messages.Prices)
        if not self.in_ac:
            unused += [coupling.RoundMessage, coupling.AcReport]
        return [topic for topic in topics if not issubclass(topic.kind, tuple(unused))]

    def config(self, name: str) -> dict[str, Any]:
        """A federate's HELICS configuration."""
        publications = []
        for topic in self.all:
            if topic.sender == name:
                publications.append({"key": topic.key, "type": "string", "global": True})
                publications += [
                    {"key": f"{topic.key}/{plain.name}", "type": plain.type, "unit": plain.unit, "global": True}
                    for plain in PLAIN.get(topic.kind, ())
                ]
        subscriptions = [
            {"key": topic.key, "type": "string", "connection_required": True}
            for topic in self.all
            if name in topic.receivers
        ]
        settings = {"name": name, "coreType": "zmq", "uninterruptible": True, "log_level": "warning"}
        return {**settings, "publications": publications, "subscriptions": subscriptions}
