"""Windows that start from the last one: less work, the same offers, and the same guarantee in AC."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from flexcore.errors import EmptyRegionError
from flexcore.solvers.solve import Solver
from tdflex.agents.aggregator.agent import Aggregator
from tdflex.agents.aggregator.method import OfferRequest
from tdflex.agents.aggregator.volume_method import VolumeMethod
from tdflex.agents.aggregator.window import Window
from tdflex.agents.validation.offer_validation import validate
from tdflex.federation.scenario.inputs import make_feeder, offer_rules, read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.report.verdict import faults

TIGHT = "time.start=2026-07-15 05:00", "feeders.0.voltage_limits_pu=[0.985, 1.05]", "time.steps=8", "time.horizon=4"


def method_of(source, overrides):
    inputs = read_inputs(scenario := load_scenario(source, overrides))
    [model] = inputs.models.values()
    return VolumeMethod(model, offer_rules(scenario))


def offer_at(method, step):
    """The offer for devices in their initial states, and how many solves it took."""
    with patch.object(Solver, "solve", autospec=True, side_effect=Solver.solve) as solve:
        return method.next_offer(OfferRequest(step, method.model.initial_states)), solve.call_count


def checked(offer, samples=300):
    return validate(offer, offer.window.model.initial_states, samples, np.random.default_rng(0))


def size(offer, other):
    return np.exp((offer.region.log_det - other.region.log_det) / other.region.rank)


@pytest.mark.parametrize(("shape", "stride"), [("ellipsoid", 1), ("box", 1), ("ellipsoid", 2)])
def test_warm_windows_take_fewer_solves_for_offers_as_large_and_as_safe(study, shape, stride):
    method, solves = method_of(study, [*TIGHT, f"offer.shape={shape}"]), np.zeros(2)
    offer_at(method, 0)
    for step in range(stride, 7, stride):
        (warm, ours), (cold, theirs) = offer_at(method, step), offer_at(VolumeMethod(method.model, method.rules), step)
        found = checked(warm)
        assert not faults(found) and -2e-3 < found["worst"]["excess_pu"] < 0
        assert size(warm, cold) == pytest.approx(1, abs=0.02)
        solves += ours, theirs
    assert solves[0] < 0.75 * solves[1]


@pytest.mark.parametrize("change_pu", [-0.01, 0.003, 0.5])
def test_carried_backoffs_that_are_too_small_too_large_or_impossible_change_no_offer(study, change_pu):
    method = method_of(study, TIGHT)
    offer_at(method, 0)
    method.ac_warm_start = replace(method.ac_warm_start, backoffs_pu=method.ac_warm_start.backoffs_pu + change_pu)
    warm, cold = offer_at(method, 1)[0], offer_at(method_of(study, TIGHT), 1)[0]
    assert not faults(checked(warm)) and size(warm, cold) == pytest.approx(1, abs=0.02)


def test_a_carried_sensitivity_offset_that_the_offer_does_not_need_is_dropped(study):
    method = method_of(study, TIGHT)
    offer_at(method, 0)
    method.ac_warm_start = replace(method.ac_warm_start, sensitivity_offset_mw=np.full(4, 0.01))
    found = checked(offer_at(method, 1)[0])
    assert found["tracking_error_max_mw"] < 0.005 * found["peak_load_mw"]


def test_a_period_is_linearised_again_only_if_its_centre_has_moved(study):
    method = method_of(study, TIGHT)
    last = offer_at(method, 0)[0].window
    ac_warm_start, (low, high) = method.ac_warm_start, method.model.control_range(0, 4)
    moved = np.array([[0], [0.04], [0.06], [0]])
    centre = (ac_warm_start.operating_point - low) / np.where(high > low, high - low, 1) + moved
    window = replace(ac_warm_start, centre_share=centre).window(
        last.model, 1, last.model.initial_states, dict(enumerate(last.periods))
    )
    assert [new is old for new, old in zip(window.periods, last.periods[1:], strict=False)] == [True, False, True]
    assert window.periods[1].operating_point == pytest.approx(ac_warm_start.operating_point[2] + 0.06 * (high - low)[2])


@pytest.mark.parametrize(("key", "step"), [("offer.ac_correction=false", 1), ("offer.ac_correction=true", 4)])
def test_without_correction_or_overlap_a_window_is_linearised_as_a_first_one(study, key, step):
    method = method_of(study, [*TIGHT, key])
    offer_at(method, 0)
    method.solver.warm = None
    later, first = offer_at(method, step)[0], offer_at(method_of(study, [*TIGHT, key]), step)[0]
    assert np.array_equal(later.region.E, first.region.E)


def test_where_no_limit_binds_windows_stay_at_mid_range_and_share_their_periods(study):
    method = method_of(study, [*TIGHT, "feeders.0.voltage_limits_pu=[0.9, 1.1]", "offer.shape=box"])
    first, second = (offer_at(method, step)[0].window for step in (0, 1))
    assert method.ac_warm_start is None and second.periods[:3] == first.periods[1:]
    middle = method.model.control_range(1, 4).mean(axis=0)
    assert np.array_equal([period.operating_point for period in second.periods], middle)


def test_a_window_without_an_offer_names_its_own_cause_and_hands_nothing_on(study):
    method = method_of(study, [*TIGHT, "feeders.0.outside_limits=enforce"])
    offer_at(method, 0)
    assert method.ac_warm_start is not None
    method.model.network_profiles.forecast[4, :3] *= 5  # in the next window's new period
    with pytest.raises(EmptyRegionError, match="period 4"):
        offer_at(method, 1)
    assert method.ac_warm_start is None


@pytest.mark.parametrize("forgotten", [False, True])
def test_an_aggregator_goes_on_from_its_state_dict(study, forgotten):
    inputs = read_inputs(scenario := load_scenario(study, TIGHT))
    model, rules = inputs.models["west"], offer_rules(scenario)
    feeder, unbroken, resumed = (
        make_feeder(scenario, inputs.feeders[model.name]),
        Aggregator(model, rules),
        Aggregator(model, rules),
    )
    for step in (0, 1):
        unbroken.offer(feeder.states(step), 1)
    resumed.load_state_dict(
        {k: v for k, v in unbroken.state_dict().items() if not (forgotten and k.startswith("carryover."))}
    )
    ours, theirs = (each.offer(feeder.states(2), 1)[0].region for each in (resumed, unbroken))
    assert np.array_equal(ours.E, theirs.E) != forgotten
    assert ours.log_det == pytest.approx(theirs.log_det, abs=4 * 0.02)


@pytest.mark.parametrize("entries", [1, 200, 500_000])
def test_a_windows_periods_in_batches_of_any_size_are_the_engines_flows(study, entries):
    method, rng = method_of(study, TIGHT), np.random.default_rng(0)
    model = method.model
    low, high = model.control_range(2, 4)
    controls = rng.uniform(low[:, None], high[:, None], (4, 3, low.shape[1]))
    zeta = rng.uniform(-0.5, 0.5, (4, 3, model.uncertainty.K))
    with patch("tdflex.agents.aggregator.window.BATCH_ENTRIES", entries):
        found = Window.of(model, 2, model.initial_states, 4).ac_p0_mw(controls, zeta)
    for t, k in np.ndindex(4, 3):
        point = model.uncertainty.scale(2 + t, zeta[t])[k], model.fleet.to_injections @ controls[t, k]
        assert found[t, k] == pytest.approx(model.grid.engine_flow(*point).p0_mw[0], abs=1e-5)
