"""The guarantee in AC, and that its check can fail."""

import json
from dataclasses import replace

import numpy as np
import pytest

import tdflex
from flexcore import InputError
from tdflex.agents.validation.offer_validation import validate
from tdflex.report.verdict import faults


@pytest.mark.parametrize("shape", ["ellipsoid", "box", "hull"])
def test_tightening_removes_the_violations_of_the_linear_model(study, shape):
    keys = [f"offer.shape={shape}", "time.start=2026-07-15 05:00", "feeders.0.voltage_limits_pu=[0.985, 1.05]"]
    keys += ["transmission.load_scale=0.5"]
    plain, tight = (tdflex.validate(study, 400, overrides=[*keys, f"offer.ac_correction={on}"]) for on in (False, True))
    assert plain["voltage_violations"] > 0 and plain["worst"]["excess_pu"] > 0
    assert not faults(tight) and -2e-3 < tight["worst"]["excess_pu"] < 0
    assert tight["tracking_error_max_mw"] < min(plain["tracking_error_max_mw"], 0.005 * tight["peak_load_mw"])
    assert np.exp((tight["log_det"] - plain["log_det"]) / 3) > 0.95
    assert tight["rates"]["voltage_violations"]["high"] == pytest.approx(1 - 0.025 ** (1 / 400))


def test_an_offer_inflated_by_half_is_caught(study):
    made = replace(tdflex.offer(study), corrected=False)
    offer, states = made.offer, made.window.model.initial_states
    inflated = replace(
        offer,
        region=replace(offer.region, E=1.5 * offer.region.E),
        policy=replace(offer.policy, P=1.5 * offer.policy.P),
    )
    found = validate(replace(made, offer=inflated), states, 200, np.random.default_rng(1))
    assert found["device_violations"] > 50 and found["tracking_error_max_mw"] > 0.05
    assert not faults(validate(made, states, 200, np.random.default_rng(1)))


def test_the_command_exits_3_for_loads_beyond_the_set(study, cli):
    inside = json.loads(cli("validate", study, "--samples=80", "--json")[0])
    assert inside["samples"] == 80 and inside["kinds"].keys() == {"inside", "boundary", "worst case"}
    assert "broke a device limit" in cli("validate", study, "--samples=80", "--beyond=4", status=3)[0]
    assert tdflex.validate(study, 80, independent=True, beyond=4)["device_violations"] > 0


def test_loading_is_limited_on_request(study):
    keys = ["feeders.0.voltage_limits_pu=[0.9, 1.1]"]
    assert tdflex.validate(study, 200, overrides=keys)["loading_max_percent"] > 55
    limited = tdflex.validate(study, 200, overrides=[*keys, "feeders.0.max_loading_percent=50"])
    assert 48 < limited["loading_max_percent"] <= 50 and not faults(limited)


@pytest.mark.parametrize(("low", "delta"), [(1.0, 0.05), (0.99, 0.1)])  # the fleet can hold 1.0 up to a delta of 0.06
def test_a_feeder_outside_its_limits_gets_the_nodes_and_the_choices(study, low, delta):
    keys = [f"feeders.0.voltage_limits_pu=[{low}, 1.05]", f"uncertainty.delta={delta}"]
    with pytest.raises(InputError, match=r"nodes end\.a \(0\.98.*no_worse.*enforce"):
        tdflex.offer(study, overrides=[*keys, "feeders.0.outside_limits=error"])
    held, mended = (
        tdflex.validate(study, 100, overrides=[*keys, f"feeders.0.outside_limits={way}"])
        for way in ("no_worse", "enforce")
    )
    assert not faults(held) and not faults(mended)
    assert 0.98 < held["v_min_pu"] < low <= mended["v_min_pu"]


def test_tracking_holds_across_a_wide_band_of_voltage_dependent_loads(shared):
    keys = {"network": shared / "data/opendss/ieee37/ieee37.dss", "voltage_limits_pu": [0.9, 1.05], "devices.size": 1.2}
    keys["controls"] = "frozen"
    found = tdflex.validate("ieee123", 1500, overrides={f"feeders.0.{key}": value for key, value in keys.items()})
    assert not faults(found) and found["tracking_error_max_mw"] < 0.005 * found["peak_load_mw"]


@pytest.mark.parametrize("master", ["ieee13/IEEE13Nodeckt.dss", "ieee37/ieee37.dss", "ieee123/IEEE123Master.dss"])
@pytest.mark.parametrize(("controls", "allowed"), [("frozen", 0.005), ("active", 0.01)])
def test_public_feeders_give_offers_that_hold(shared, master, controls, allowed):
    keys = {"feeders.0.network": shared / "data" / "opendss" / master, "feeders.0.controls": controls}
    found = tdflex.validate("ieee123", 200, overrides=keys)
    assert found["rank"] == 4 and not faults(found)
    assert found["tracking_error_max_mw"] < allowed * found["peak_load_mw"]


@pytest.mark.parametrize("hour", [13, 16, 20])
def test_a_voltage_that_the_policy_holds_still_keeps_its_limit(shared, hour):
    """With this fleet, voltages sit at their limits with almost no linear swing in xi or in zeta: curvature decides."""
    keys = {"feeders.0.network": shared / "data/opendss/ieee13/IEEE13Nodeckt.dss", "seed": 3}
    keys["feeders.0.controls"] = "frozen"
    found = tdflex.validate("ieee123", 1500, overrides={**keys, "time.start": f"2026-07-15 {hour}:00"})
    assert not faults(found) and -1e-4 < found["worst"]["excess_pu"] < 0
