"""What an aggregator expects of a window's prices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcore.errors import InputError
from tdflex.agents.aggregator.method import OfferRequest
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.schema import expect_shape


@dataclass(frozen=True, eq=False)
class PriceForecast:
    """The operator's indicative prices for a window, and the prices that were seen before it.

    Attributes
    ----------
    prices : (T,) array
        Per MWh.
    assumed_mw : (T,) array or None
        The feeder's draw for which they hold. It is None if the feeder does not move them.
    final : bool
        Whether the dispatch will be at exactly these prices.
    stored_value : float
        What a MWh that is left in storage is worth.
    earlier_days : sequence of (T,) arrays
        The prices at the same hours of earlier days, the latest first.
    """

    prices: np.ndarray
    assumed_mw: np.ndarray | None
    final: bool
    stored_value: float
    earlier_days: Sequence[np.ndarray] = ()

    @classmethod
    def of(cls, request: OfferRequest, window: Window) -> "PriceForecast":
        """From the request's message of prices, which is checked and cut to the window's length."""
        message = request.prices
        if message is None:
            raise InputError("a hull offer needs the operator's indicative prices")
        T = window.T
        expect_shape(message, "assumed_mw", (max(len(message.price_per_mwh), T),))
        expect_shape(message, "price_per_mwh", message.assumed_mw.shape)
        prices = message.price_per_mwh[:T]
        stored_value = message.stored_value
        if stored_value is None:
            stored_value = float(prices.mean())
        return cls(
            prices=prices,
            assumed_mw=message.assumed_mw[:T] if message.moved else None,
            final=message.final,
            stored_value=stored_value,
            earlier_days=_earlier_days(request.past_prices, window),
        )


def _earlier_days(past_prices: np.ndarray, window: Window) -> list[np.ndarray]:
    """The window's hours in `past_prices`, whole days back, from the latest day that holds a whole horizon."""
    per_day = max(round(24 / window.model.hours), 1)
    days_in_horizon = math.ceil(window.model.horizon / per_day)
    latest_start = len(past_prices) - days_in_horizon * per_day
    return [past_prices[start : start + window.T] for start in range(latest_start, -1, -per_day)]
