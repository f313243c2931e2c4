import numpy as np
import pandas as pd
import pytest

from tdflex.feeders.grid.network import Shape
from tdflex.feeders.grid.shapes import period_means


@pytest.mark.parametrize(("points", "minutes_each", "step_minutes"), [(24, 60, 15), (96, 15, 60), (7, 25, 40)])
def test_means_are_those_of_each_minute(points, minutes_each, step_minutes):
    rng = np.random.default_rng(0)
    shape = Shape("s", rng.random(points) + 1j * rng.random(points), 60 * minutes_each, "year")
    stamps = pd.date_range("2023-01-01 00:10", periods=50, freq=f"{step_minutes}min")
    values, follows = period_means({4: shape, 9: shape}, stamps, step_minutes)
    by_minute = np.resize(np.repeat(shape.values, minutes_each), 10 + 50 * step_minutes)[10:]
    assert follows == {4: 0, 9: 0}
    assert values[:, 0] == pytest.approx(by_minute.reshape(50, -1).mean(axis=1))


def test_a_year_keeps_to_the_date():
    common, leap = (Shape("s", np.arange(days) + 0j, 86_400, "year") for days in (365, 366))
    stamps = pd.DatetimeIndex(["2024-02-28", "2024-02-29", "2024-03-01", "2023-03-01", "2024-12-31"])
    values = period_means({0: common, 1: leap}, stamps, 60)[0].real
    assert pytest.approx(np.array([[58, 58, 59, 59, 364], [58, 59, 60, 60, 365]])) == values.T
