"""The transmission operator: sees offers and nothing else of a feeder, and dispatches inside them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from flexcore.offers.cones import ConicSet
from tdflex.agents.messages.schema import Dispatch, OfferMessage, Prices, SystemPeriod, SystemReport
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.operator.opf import Clearing


class Operator(ABC):
    """`position` gives each feeder's column in a clearing's prices. `reserve_price` is for each MW and hour."""

    def __init__(self, position: Mapping[str, int], horizon: int, hours: float, reserve_price: float | None) -> None:
        self.position, self._horizon, self.hours, self.reserve_price = position, horizon, hours, reserve_price
        self._expected_mw = np.zeros((len(position), horizon))  # what is left of the last dispatch

    @abstractmethod
    def indicative_prices(self, step: int) -> dict[str, Prices]:
        """What each aggregator may build its anchors on."""

    @abstractmethod
    def clear(self, step: int, sets: Mapping[str, ConicSet]) -> Clearing:
        """The cheapest point of each feeder's set for a window, with nothing committed yet."""

    @abstractmethod
    def commit(self, step: int, clearing: Clearing, periods: int) -> list[SystemPeriod]:
        """Carry out the first periods."""

    def dispatch(
        self, step: int, offers: Mapping[str, OfferMessage], commit: int
    ) -> tuple[dict[str, Dispatch], SystemReport]:
        """Dispatch a window, of which `commit` periods will be carried out."""
        regions, watch = {name: offers[name].region for name in self.position}, Stopwatch()
        with watch.on("dispatching"):
            clearing = self.clear(step, {name: self.priced(offers[name]) for name in self.position})
        dispatches = {}
        for k, (name, region) in enumerate(regions.items()):
            p0_mw = region.trajectory(clearing.z[k])
            prices = clearing.price_per_mwh[: len(p0_mw), self.position[name]]
            dispatches[name] = Dispatch(step=step, p0_mw=p0_mw, price_per_mwh=prices)
            self._expected_mw[k] = held(p0_mw, commit, self._horizon)
        return dispatches, SystemReport(step=step, periods=self.commit(step, clearing, commit), seconds=watch.seconds)

    def priced(self, offer: OfferMessage) -> ConicSet:
        """An offer's set, with what its points cost beside their energy."""
        return offer.region.conic()

    def memory(self) -> dict[str, np.ndarray]:
        return {"expected_mw": self._expected_mw}

    def recall(self, saved: dict[str, np.ndarray]) -> None:
        self._expected_mw = saved["expected_mw"]


def fixed(p0_mw: np.ndarray) -> ConicSet:
    """The set of one trajectory."""
    return ConicSet(np.zeros((len(p0_mw), 0)), p0_mw, np.zeros((0, 0)), np.zeros(0), 0)


def held(values: np.ndarray, first: int, count: int) -> np.ndarray:
    """`count` values from `first` on; past the end, the last one holds."""
    return values.take(first + np.arange(count), mode="clip")
