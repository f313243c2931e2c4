"""The transmission agent: it takes the feeders' offers, has its operator clear them, and sends the dispatches."""

from collections.abc import Mapping, Sequence

import numpy as np

from flexcore.offers.sets import FlexibilitySet
from tdflex.agents.messages.local_offer import AnyOffer
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.messages.schema import Dispatch, Prices, SystemReport
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.operator.protocol import Clearing, Operator, hold_last


class TransmissionAgent:
    """The messages around any `Operator`, for the feeders of these names and periods of `hours`.

    Of the `rules`, it uses the horizon and the reserve price.
    """

    def __init__(self, operator: Operator, feeders: Sequence[str], rules: OfferRules, hours: float = 1.0) -> None:
        self.operator = operator
        self.rules = rules
        self._feeders = list(feeders)
        self._hours = hours
        self._expected_mw = np.zeros((len(feeders), rules.horizon))  # what is left of the last dispatch
        self._recent_prices = np.zeros((0, len(feeders)))  # in the last day's committed periods

    def price_forecasts(self, step: int) -> dict[str, Prices]:
        """Each feeder's indicative prices, with what stored energy is worth: their mean, with the last day's."""
        indicative = self._prices(step, dict(zip(self._feeders, self._expected_mw, strict=True)))
        forecasts = {}
        for name, recent in zip(self._feeders, self._recent_prices.T, strict=True):
            stored_value = float(np.append(recent, indicative[name].price_per_mwh).mean())
            forecasts[name] = indicative[name].model_copy(update={"stored_value": stored_value})
        return forecasts

    def dispatch(
        self, step: int, offers: Mapping[str, AnyOffer], commit: int
    ) -> tuple[dict[str, Dispatch], SystemReport]:
        """Dispatch a window inside the offers, and commit its first `commit` periods."""
        stopwatch = Stopwatch()
        with stopwatch.on("dispatching"):
            sets = {name: offers[name].flexibility_set(self._hours, self.rules.reserve_price) for name in self._feeders}
            clearing = self._clear(step, sets)
        dispatches = {}
        for name in self._feeders:
            point = clearing.points[name]
            prices = clearing.price_per_mwh[name][: len(point.p0_mw)]
            dispatches[name] = Dispatch(
                step=step, p0_mw=point.p0_mw, price_per_mwh=prices, coordinates=point.coordinates
            )
        self._remember(clearing, commit)
        periods = self.operator.commit(step, clearing, commit)
        return dispatches, SystemReport(step=step, periods=periods, seconds=stopwatch.seconds)

    # Central control overrides these two.

    def _prices(self, step: int, expected_mw: Mapping[str, np.ndarray]) -> dict[str, Prices]:
        return self.operator.indicative_prices(step, expected_mw)

    def _clear(self, step: int, sets: Mapping[str, FlexibilitySet]) -> Clearing:
        return self.operator.clear(step, sets)

    def _remember(self, clearing: Clearing, commit: int) -> None:
        """Keep the committed periods' prices, and what the feeders are to draw after them."""
        committed_prices = np.empty((commit, len(self._feeders)))
        for k, name in enumerate(self._feeders):
            self._expected_mw[k] = hold_last(clearing.points[name].p0_mw, commit, self.rules.horizon)
            committed_prices[:, k] = clearing.price_per_mwh[name][:commit]
        periods_per_day = max(round(24 / self._hours), 1)
        self._recent_prices = np.vstack([self._recent_prices, committed_prices])[-periods_per_day:]

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that carries from one window to the next. Its keys are stored in run folders, so they never change."""
        return {"expected_mw": self._expected_mw, "recent": self._recent_prices, **self.operator.state_dict()}

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        self._expected_mw = saved["expected_mw"]
        self._recent_prices = saved.get("recent", self._recent_prices)  # the first release stored none
        self.operator.load_state_dict(saved)
