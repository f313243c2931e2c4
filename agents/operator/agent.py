"""The transmission operator: sees offers and nothing else of a feeder, and dispatches inside them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from flexcore.offers.cones import ConicSet
from flexcore.offers.hull import Hull
from tdflex.agents.messages.schema import Dispatch, OfferMessage, Prices, SystemPeriod, SystemReport
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.operator.opf import OpfSolution


class Operator(ABC):
    """`position` gives each feeder's column in a clearing's prices. `reserve_price` is for each MW and hour."""

    def __init__(self, position: Mapping[str, int], horizon: int, hours: float, reserve_price: float | None) -> None:
        self.position, self._horizon, self.hours, self.reserve_price = position, horizon, hours, reserve_price
        self._expected_mw = np.zeros((len(position), horizon))  # what is left of the last dispatch
        self._recent = np.zeros((0, len(position)))  # each feeder's prices in the last day's committed periods

    @abstractmethod
    def indicative_prices(self, step: int) -> dict[str, Prices]:
        """What each aggregator may build its anchors on."""

    @abstractmethod
    def clear(self, step: int, sets: Mapping[str, ConicSet]) -> OpfSolution:
        """The cheapest point of each feeder's set for a window, with nothing committed yet."""

    @abstractmethod
    def commit(self, step: int, clearing: OpfSolution, periods: int) -> list[SystemPeriod]:
        """Carry out the first periods."""

    def known_prices(self, step: int) -> dict[str, Prices]:
        """The same, by all that the operator itself knows."""
        return self.indicative_prices(step)

    def price_forecasts(self, step: int, knowing: bool = False) -> dict[str, Prices]:
        """The indicative prices, with what stored energy is worth: their mean together with the last day's."""
        told = self.known_prices(step) if knowing else self.indicative_prices(step)
        return {
            name: each.model_copy(update={"stored_value": float(np.append(recent, each.price_per_mwh).mean())})
            for (name, each), recent in zip(told.items(), self._recent.T, strict=True)
        }

    def dispatch(
        self, step: int, offers: Mapping[str, OfferMessage], commit: int
    ) -> tuple[dict[str, Dispatch], SystemReport]:
        """Dispatch a window, of which `commit` periods will be carried out."""
        regions, watch = {name: offers[name].region for name in self.position}, Stopwatch()
        with watch.on("dispatching"):
            clearing = self.clear(step, {name: self.priced(offers[name]) for name in self.position})
        dispatches = {}
        for (name, region), z in zip(regions.items(), clearing.z, strict=True):
            z = region._moved_inside(z) if isinstance(region, Hull) else z
            p0_mw, mix = region.trajectory(z), z if isinstance(region, Hull) else None
            prices = clearing.price_per_mwh[: len(p0_mw), self.position[name]]
            dispatches[name] = Dispatch(step=step, p0_mw=p0_mw, price_per_mwh=prices, coordinates=mix)
        periods = self.carry_out(step, clearing, [each.p0_mw for each in dispatches.values()], commit)
        return dispatches, SystemReport(step=step, periods=periods, seconds=watch.seconds)

    def priced(self, offer: OfferMessage) -> ConicSet:
        """An offer's set, with what its points cost beside their energy."""
        return replace(offer.region.conic(), cost=offer.terms(self.hours, self.reserve_price).cost_per_coordinate())

    def carry_out(
        self, step: int, clearing: OpfSolution, p0_mw: Sequence[np.ndarray], periods: int
    ) -> list[SystemPeriod]:
        """Commit the first periods, and remember what the feeders are to draw after them."""
        for k, each in enumerate(p0_mw):
            self._expected_mw[k] = held(each, periods, self._horizon)
        prices = clearing.price_per_mwh[:periods, list(self.position.values())]
        self._recent = np.vstack([self._recent, prices])[-max(round(24 / self.hours), 1) :]
        return self.commit(step, clearing, periods)

    def state_dict(self) -> dict[str, np.ndarray]:
        return {"expected_mw": self._expected_mw, "recent": self._recent}

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        self._expected_mw, self._recent = saved["expected_mw"], saved.get("recent", self._recent)


def fixed(p0_mw: np.ndarray) -> ConicSet:
    """The set of one trajectory."""
    return ConicSet(np.zeros((len(p0_mw), 0)), p0_mw, np.zeros((0, 0)), np.zeros(0), 0)


def held(values: np.ndarray, first: int, count: int) -> np.ndarray:
    """`count` values from `first` on; past the end, the last one holds."""
    return values.take(first + np.arange(count), mode="clip")
