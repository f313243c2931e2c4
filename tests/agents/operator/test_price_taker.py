"""A price taker knows the actual prices only of the periods that it commits."""

import numpy as np
import pytest

from flexcore.offers.box import Box
from tdflex.agents.operator.price_taker import PriceTaker

ACTUAL = np.array([10.0, -20, 30, -40, 50, -60, 70])
FORECAST = np.array([1.0, 2, -3, 4, -5, 6, -7])
WITHIN_1_MW = {"f": Box(np.eye(4), np.zeros(4))}
EXPECTED_MW = {"f": np.zeros(4)}


@pytest.mark.parametrize(
    ("forecast", "commit", "step", "prices"),
    [
        (FORECAST, 1, 1, [-20, -3, 4, -5]),
        (FORECAST, 3, 0, [10, -20, 30, 4]),
        (FORECAST, 3, 3, [-40, -5, 6, -7]),  # the run ends after step 3
        (None, 1, 1, [-20, 30, -40, 50]),
    ],
)
def test_the_rest_of_a_window_is_cleared_at_the_forecast(forecast, commit, step, prices):
    operator = PriceTaker(ACTUAL, forecast, horizon=4, commit=commit, steps=4)
    clearing = operator.clear(step, WITHIN_1_MW)
    assert clearing.price_per_mwh["f"].tolist() == prices
    assert clearing.points["f"].p0_mw == pytest.approx(-np.sign(prices), abs=1e-6)
    assert operator.commit(step, clearing, 1)[0].cost_per_hour == pytest.approx(-abs(ACTUAL[step]))
    assert operator.known_prices(step, EXPECTED_MW)["f"].price_per_mwh.tolist() == prices


def test_aggregators_are_told_the_forecast():
    told = PriceTaker(ACTUAL, FORECAST, horizon=4, commit=2, steps=4).indicative_prices(2, EXPECTED_MW)["f"]
    assert told.price_per_mwh.tolist() == [-3, 4, -5, 6]
    assert not told.final
