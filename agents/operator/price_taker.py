"""An operator who buys and sells each feeder's power at a market's prices, which it does not move."""

from collections.abc import Mapping, Sequence

import numpy as np

from flexcore.offers.cones import ConicSet
from tdflex.agents.messages.schema import Prices, SystemPeriod
from tdflex.agents.operator.agent import Operator, held
from tdflex.agents.operator.opf import OpfSolution


class PriceTaker(Operator):
    """Offers are built on the `forecast`, if there is one, and dispatched at the true `prices`."""

    def __init__(
        self,
        prices: np.ndarray,
        forecast: np.ndarray | None,
        feeders: Sequence[str],
        horizon: int,
        hours: float = 1.0,
        reserve_price: float | None = None,
    ) -> None:
        super().__init__(dict.fromkeys(feeders, 0), horizon, hours, reserve_price)
        self._prices, self._forecast = prices, forecast

    def indicative_prices(self, step: int) -> dict[str, Prices]:
        return self.known_prices(step) if self._forecast is None else self._told(step, self._forecast, final=False)

    def known_prices(self, step: int) -> dict[str, Prices]:
        return self._told(step, self._prices, final=True)

    def _told(self, step: int, prices: np.ndarray, final: bool) -> dict[str, Prices]:
        ahead = held(prices, step, self._horizon)
        return dict.fromkeys(
            self.position, Prices(step=step, price_per_mwh=ahead, assumed_mw=0 * ahead, moved=False, final=final)
        )

    def clear(self, step: int, sets: Mapping[str, ConicSet]) -> OpfSolution:
        T = max((len(each.g) for each in sets.values()), default=self._horizon)
        prices, z, drawn_mw = held(self._prices, step, T), [], np.zeros(T)
        for each in sets.values():
            z.append(each.cheapest(prices[: len(each.g)]))
            drawn_mw += held(each.G @ z[-1] + each.g, 0, T)
        return OpfSolution(drawn_mw[:, None], np.zeros((T, 0)), prices[:, None], prices * drawn_mw, z)

    def commit(self, step: int, clearing: OpfSolution, periods: int) -> list[SystemPeriod]:
        return [
            SystemPeriod(cost_per_hour=cost, price_min_per_mwh=price, price_max_per_mwh=price)
            for cost, price in zip(clearing.cost_per_hour[:periods], clearing.price_per_mwh[:, 0], strict=False)
        ]
