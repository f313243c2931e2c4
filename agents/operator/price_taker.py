"""An operator who buys and sells each feeder's power at a market's prices, which it does not move."""

from collections.abc import Mapping

import numpy as np

from flexcore.offers.sets import FlexibilitySet
from tdflex.agents.messages.schema import Prices, SystemPeriod
from tdflex.agents.operator.protocol import Clearing, hold_last


class PriceTaker:
    """An `Operator` that minimises, for each feeder alone, prices p0 plus the feeder's own cost over its set.

    When a window is cleared, the actual prices are known only for the periods that it commits. The rest of it is
    cleared at the forecast.

    Parameters
    ----------
    prices : array
        The actual prices per MWh, for each step of the run. Committed periods are paid for at these.
    forecast : array or None
        What aggregators are told beforehand. With None, all the actual prices are known in advance.
    horizon : int
        The most periods in a window.
    commit : int
        How many of a window's periods are carried out.
    steps : int
        The length of the run, beyond which the last window commits nothing.
    """

    def __init__(self, prices: np.ndarray, forecast: np.ndarray | None, horizon: int, commit: int, steps: int) -> None:
        self._prices = prices
        self._forecast = forecast
        self._horizon = horizon
        self._commit = commit
        self._steps = steps

    def clear(self, step: int, sets: Mapping[str, FlexibilitySet]) -> Clearing:
        T = max((each.T for each in sets.values()), default=self._horizon)
        prices = self._clearing_prices(step, T)
        points = {}
        drawn_mw = np.zeros(T)
        for name, flexibility in sets.items():
            conic = flexibility.conic()
            z = conic.cheapest(prices[: flexibility.T])
            points[name] = flexibility.point(z)
            drawn_mw += hold_last(conic.G @ z + conic.g, 0, T)
        return Clearing(points, dict.fromkeys(sets, prices), cost_per_hour=prices * drawn_mw)

    def commit(self, step: int, clearing: Clearing, periods: int) -> list[SystemPeriod]:
        prices = hold_last(self._prices, step, periods)
        return [
            SystemPeriod(cost_per_hour=cost, price_min_per_mwh=price, price_max_per_mwh=price)
            for cost, price in zip(clearing.cost_per_hour, prices, strict=False)
        ]

    def indicative_prices(self, step: int, expected_mw: Mapping[str, np.ndarray]) -> dict[str, Prices]:
        if self._forecast is None:
            return self.known_prices(step, expected_mw)
        prices = hold_last(self._forecast, step, self._horizon)
        return dict.fromkeys(expected_mw, self._message(step, prices, final=False))

    def known_prices(self, step: int, expected_mw: Mapping[str, np.ndarray]) -> dict[str, Prices]:
        prices = self._clearing_prices(step, self._horizon)
        return dict.fromkeys(expected_mw, self._message(step, prices, final=True))

    def _clearing_prices(self, step: int, T: int) -> np.ndarray:
        """The prices (T,) at which the window at `step` is cleared."""
        actual = hold_last(self._prices, step, T)
        if self._forecast is None:
            return actual
        committed = np.arange(T) < min(self._commit, self._steps - step)
        return np.where(committed, actual, hold_last(self._forecast, step, T))

    def _message(self, step: int, prices: np.ndarray, final: bool) -> Prices:
        return Prices(step=step, price_per_mwh=prices, assumed_mw=np.zeros(self._horizon), moved=False, final=final)

    def state_dict(self) -> dict[str, np.ndarray]:
        return {}

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        """It carries nothing from one window to the next."""
