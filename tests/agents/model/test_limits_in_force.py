"""Which periods have widened limits, on a resistive line whose voltage can be worked out by hand."""

import numpy as np
import pytest

from tdflex.agents.model.extreme_errors import RANGE_FACTOR
from tdflex.agents.model.limits import NO_WORSE_PU
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tests.agents.resistive_line import end_pu, write_line


def model_of(path, *overrides):
    return read_inputs(load_scenario(path, overrides)).models["line"]


def lower_limits_pu(model):
    return [model.limits(step).v_low_pu[-1] for step in range(3)]


def widened_pu(load_mw):
    return end_pu(load_mw) + RANGE_FACTOR * (end_pu(1.1 * load_mw) - end_pu(load_mw)) - NO_WORSE_PU


def test_auto_widens_only_the_periods_whose_own_forecast_is_outside(tmp_path):
    path = write_line(tmp_path, load_mw=[1.1, 1.3, 1.1])
    assert end_pu(1.3) < end_pu(1.1 * 1.1) < 0.95 < end_pu(1.1)
    model = model_of(path)
    assert model.no_worse
    assert lower_limits_pu(model) == pytest.approx([0.95, widened_pu(1.3), 0.95], abs=1e-4)

    stated = model_of(path, "feeders.0.outside_limits=no_worse")
    assert lower_limits_pu(stated) == pytest.approx([widened_pu(1.1), widened_pu(1.3), widened_pu(1.1)], abs=1e-4)
    assert lower_limits_pu(model_of(path, "feeders.0.outside_limits=enforce")) == [0.95] * 3


def test_a_feeder_within_its_limits_keeps_them(tmp_path):
    model = model_of(write_line(tmp_path, load_mw=[1.1, 1.1, 1.1]))
    assert not model.no_worse
    assert all(model.limits(step) is model.stated_limits for step in range(3))


def test_a_period_outside_the_limits_is_announced_though_no_series_is_extreme_in_it(tmp_path):
    path = write_line(tmp_path, load_mw=[1.3, 1.2, 0.5], source_pu=[1.02, 0.995, 0.99])
    assert end_pu(1.2, 0.995) < 0.95 < min(end_pu(1.3, 1.02), end_pu(0.5, 0.99))
    model = model_of(path)
    assert model.no_worse and "outside its limits in some periods" in " ".join(model.notes)
    assert (np.array(lower_limits_pu(model)) < 0.95).tolist() == [False, True, False]


def test_a_late_forecast_outside_the_limits_changes_no_earlier_step(tmp_path, run_here):
    within, outside = (
        run_here(write_line(tmp_path / str(last_mw), load_mw=[1.1, 1.1, last_mw])).steps for last_mw in (1.1, 1.3)
    )
    columns = ["offer_min_mw", "offer_max_mw", "dispatch_mw", "realized_mw"]
    assert within[columns][:2].equals(outside[columns][:2])
    assert within["offer_max_mw"][0] <= 0.05 / 0.04  # the current that leaves 0.95 p.u., at 1 p.u.
