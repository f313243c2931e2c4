"""When the schedule of least harm moves a battery, on a resistive line that can be worked out by hand.

The line keeps 0.95 p.u. up to 1.1875 MW, and each kW less raises its end by about 0.000045 p.u.
"""

import pytest

from tdflex.agents.aggregator.fallback import least_harm_schedule
from tdflex.agents.aggregator.window import Window
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tests.agents.resistive_line import write_line


def discharge_kw(path, *overrides):
    keys = ["feeders.0.outside_limits=enforce", "uncertainty.delta=0", *overrides]
    model = read_inputs(load_scenario(path, keys)).models["line"]
    window = Window.of(model, 0, model.initial_states, horizon=3)
    return 1e3 * least_harm_schedule(window).policy.gamma


@pytest.mark.parametrize(("battery_kw", "expected_kw"), [(20, [0, 20, 0]), (25, [25, 25, 0])])
def test_a_violation_is_eased_by_a_thousandth_or_by_half_or_not_at_all(tmp_path, battery_kw, expected_kw):
    """20 kW gain 0.0009 p.u., which is little of the first period's 0.0097, but most of the second's 0.0014."""
    path = write_line(tmp_path, load_mw=[1.4, 1.22, 1.0], battery_kw=battery_kw)
    assert discharge_kw(path) == pytest.approx(expected_kw, abs=1e-3)


@pytest.mark.parametrize(("battery_kw", "expected_kw"), [(8, 0), (12, 12)])
def test_an_overload_is_eased_by_a_hundredth_of_the_rating_or_not_at_all(tmp_path, battery_kw, expected_kw):
    path = write_line(tmp_path, load_mw=[0.8], battery_kw=battery_kw)
    assert discharge_kw(path, "feeders.0.max_loading_percent=50") == pytest.approx([expected_kw], abs=1e-3)
