"""What `check` says of scenarios that can have no offer, on a resistive line that can be worked out by hand."""

import re

import pytest

import tdflex
from tests.agents.resistive_line import R_PU, end_pu, write_line

TOLERANT = "offer.tolerance_mw=1"


def warnings_of(path, *overrides):
    return [note for note in tdflex.check(path, overrides=overrides)["notes"] if "no window with" in note]


def figures(pattern, note):
    return [float(figure) for figure in re.search(pattern, note).groups()]


def test_a_source_that_errors_take_above_the_limit_is_named(tmp_path):
    path = write_line(tmp_path, load_mw=[0.01], source_pu=[1.05], battery_kw=20)
    (note,) = warnings_of(path, "uncertainty.source_pu=0.005")
    expected = [end_pu(0.01, 1.055), R_PU * 0.02 / 1.05]
    assert figures(r"can reach (\S+) p.u. with.* lower it by only (\S+)\. ", note) == pytest.approx(expected, abs=1e-4)
    assert "1.05 + 0.005 = 1.055 p.u." in note
    assert all(key in note for key in ("source_v_pu", "source_pu", "voltage_limits_pu", "outside_limits"))
    assert not warnings_of(path, "uncertainty.source_pu=0.005", "feeders.0.outside_limits=no_worse")


def test_a_low_voltage_is_named_only_if_the_devices_cannot_raise_it_enough(tmp_path):
    """The line keeps 0.95 p.u. up to 1.1875 MW, and the load may be 1.21 MW."""
    assert not warnings_of(write_line(tmp_path, load_mw=[0.5, 1.1], battery_kw=30), TOLERANT)
    (note,) = warnings_of(write_line(tmp_path, load_mw=[0.5, 1.1], battery_kw=15), TOLERANT)
    assert "step 1 " in note and figures(r"can reach (\S+) p.u.", note) == pytest.approx([end_pu(1.21)], abs=1e-4)


def test_a_period_just_inside_the_limits_is_named_though_the_peak_is_held_no_worse(tmp_path):
    (note,) = warnings_of(write_line(tmp_path, load_mw=[0.5, 1.3, 1.1], battery_kw=15), TOLERANT)
    assert "step 2 " in note


def test_an_overload_is_named(tmp_path):
    path = write_line(tmp_path, load_mw=[0.5], battery_kw=10)
    (note,) = warnings_of(path, TOLERANT, "feeders.0.max_loading_percent=52")
    assert figures(r"loaded to (\S+)%", note) == pytest.approx([55 / end_pu(0.55)], abs=0.1)


def test_a_load_error_beyond_the_fleet_is_named_only_for_a_firm_offer(tmp_path):
    path = write_line(tmp_path, load_mw=[0.1, 0.5, 0.1], battery_kw=40)
    (note,) = warnings_of(path)
    with_losses = 1 / (2 * end_pu(0.5) - 1)
    expected = [1, 0.05 * with_losses, 0.04 * with_losses]
    assert figures(r"step (\d+) .* up to (\S+) MW.* only (\S+) MW", note) == pytest.approx(expected, abs=1e-4)
    assert not warnings_of(path, "offer.tolerance_mw=0.011")
    assert not warnings_of(path, "offer.shape=hull", "transmission.reserve_price=5")
