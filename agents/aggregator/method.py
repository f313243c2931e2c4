"""`OfferMethod`: how an aggregator gets from a window to a set, and from a dispatch to set-points."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from tdflex.agents.aggregator.plan import Plan
from tdflex.agents.messages.local_offer import AnyOffer
from tdflex.agents.messages.schema import Dispatch, OfferLog, Prices
from tdflex.agents.messages.stopwatch import Stopwatch


@dataclass(frozen=True, eq=False)
class OfferRequest:
    """What is known when the offer for a window is made.

    Attributes
    ----------
    step : int
        The window's first period.
    states : (devices,) array
        Each device's state at its start, in MWh or °C.
    prices : Prices or None
        The operator's indicative prices, if the method needs them.
    past_prices : array
        The price per MWh at the feeder's bus in the committed periods before the window, the latest last.
    stopwatch : Stopwatch
        Collects the time that each task takes, for the run's summary.
    """

    step: int
    states: np.ndarray
    prices: Prices | None = None
    past_prices: np.ndarray = field(default_factory=lambda: np.zeros(0))
    stopwatch: Stopwatch = field(default_factory=Stopwatch)


class OfferMethod(Protocol):
    """One feeder's way of taking part. Its windows come in order, and each `offer` is followed by `disaggregate`.

    `VolumeMethod` and `HullMethod` are the coordinated ones. The two baselines are offer methods too.
    """

    needs_prices: bool  # whether the operator is to send indicative prices before each offer

    def offer(self, request: OfferRequest) -> tuple[AnyOffer, OfferLog]:
        """The message for the operator, and how it came about.

        It raises EmptyRegionError or SolverError if it has no offer, and the aggregator then falls back.
        """

    def disaggregate(self, dispatch: Dispatch) -> Plan:
        """The plan that delivers a dispatch in the last offer.

        If the dispatch may come from another process, it raises MessageError for one outside the offer.
        """

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that it carries from one window to the next, for a checkpoint."""

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        """Go on from a checkpoint."""
