"""The AC check, the back-offs and the loss correction, on a feeder that can be worked out by hand.

A source at 1 p.u. feeds a load and a battery through a resistance of R p.u. for each MW. If they draw P MW together,
the voltage there solves v (1 - v) = R P, and the substation gives (1 - v) / R. The linear model is taken with the
battery idle, where P = LOAD_MW.
"""

import json
from dataclasses import replace

import numpy as np
import pytest

from flexcore.errors import SolverError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.offer import Offer
from flexcore.offers.policies import Policy
from flexcore.offers.terms import Terms
from flexcore.solvers.anchors import point_offer
from tdflex.agents.aggregator.ac_check import AcCheck, check_in_ac
from tdflex.agents.aggregator.backoffs import MAX_ROUNDS, BackOffs, backoff_for, holds_in_ac
from tdflex.agents.aggregator.loss_correction import LossCorrection
from tdflex.agents.aggregator.method import OfferRequest
from tdflex.agents.aggregator.reserve import needed_reserve_mw
from tdflex.agents.aggregator.sensitivity_offset import sensitivity_offset_mw
from tdflex.agents.aggregator.volume_method import VolumeMethod
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.rules import OfferRules
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import load_scenario

R = 0.05
LOAD_MW = 1.0
V_MIN = 0.92
LOWER, UPPER = 0, 1
END = 1  # the far bus's constraint


def voltage(p_mw):
    return (1 + np.sqrt(1 - 4 * R * p_mw)) / 2


def substation_mw(p_mw):
    return (1 - voltage(p_mw)) / R


def marginal_mw(p_mw):
    """What the substation gives for one more MW at the far bus. The voltage there falls by R times that."""
    return 1 / np.sqrt(1 - 4 * R * p_mw)


def linear_voltage(p_mw):
    return voltage(LOAD_MW) - R * marginal_mw(LOAD_MW) * (p_mw - LOAD_MW)


def linear_substation_mw(p_mw):
    return substation_mw(LOAD_MW) + marginal_mw(LOAD_MW) * (p_mw - LOAD_MW)


@pytest.fixture(scope="module")
def window_for(tmp_path_factory):
    """One period of the feeder, for a load error of delta."""
    import pandapower as pp

    folder = tmp_path_factory.mktemp("two_buses")
    net = pp.create_empty_network()
    source, end = pp.create_buses(net, 2, vn_kv=10)
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, end, 1, R * 10**2, x_ohm_per_km=1e-6, c_nf_per_km=0, max_i_ka=1)
    pp.create_load(net, end, LOAD_MW)
    pp.to_json(net, folder / "net.json")
    (folder / "flat.csv").write_text("time,load,pv\n00:00,1,0\n12:00,1,0\n")
    (folder / "study.yaml").write_text(
        json.dumps(
            {
                "time": {"steps": 1, "horizon": 1},
                "transmission": {"network": "pandapower:case5"},
                "feeders": [
                    {"name": "f", "bus": 3, "network": "net.json", "profiles": "flat.csv"}
                    | {"voltage_limits_pu": [V_MIN, 1.1]}
                    | {"devices": [{"name": "b", "kind": "storage", "bus": "1", "p_max_kw": 1000, "energy_kwh": 1e5}]}
                ],
            }
        )
    )

    def window(delta):
        model = read_inputs(load_scenario(folder / "study.yaml", {"uncertainty.delta": delta})).models["f"]
        return Window.of(model, 0, model.initial_states, 1)

    return window


def offer_of(window, radius_mw, absorbing=False):
    """The offer in which the battery charges xi times `radius_mw`, and may absorb the load's error."""
    problem = window.problem()
    D, B = problem.D.toarray(), problem.B.toarray()
    policy = Policy(P=np.array([[-radius_mw]]), L=-absorbing * B / D, gamma=np.zeros(1))
    return Offer(problem, Ellipsoid(D @ policy.P, problem.b), policy)


@pytest.mark.parametrize("delta", [0, 0.2])
def test_the_check_finds_the_linearisation_error_at_each_limits_worst_case(window_for, delta):
    window = window_for(delta)
    [check] = check_in_ac(window, [offer_of(window, 0.4)])
    most_mw, least_mw = LOAD_MW + 0.4 + delta, LOAD_MW - 0.4 - delta
    assert check.slack[0, LOWER, END] == pytest.approx(linear_voltage(most_mw) - V_MIN, abs=1e-7)
    assert check.half_range[0, :, END] == pytest.approx(voltage(LOAD_MW) - linear_voltage(most_mw), abs=1e-7)
    # The voltage is concave: AC is worse than the linear model at the lower limit, and better at the upper.
    assert check.error[0, LOWER, END] == pytest.approx(linear_voltage(most_mw) - voltage(most_mw), abs=1e-7)
    assert check.error[0, UPPER, END] == pytest.approx(voltage(least_mw) - linear_voltage(least_mw), abs=1e-7)
    assert check.error[0, LOWER, END] > 5e-4 and check.error[0, UPPER, END] < -5e-4


@pytest.mark.parametrize(("v_pu", "holds"), [(V_MIN + 1e-3, True), (V_MIN - 1e-4, False)])
def test_a_schedule_that_the_linear_model_allows_passes_only_if_ac_does(window_for, v_pu, holds):
    window = window_for(0)
    schedule = point_offer(window.problem(), np.array([LOAD_MW - v_pu * (1 - v_pu) / R]))
    assert schedule.holds
    assert holds_in_ac(check_in_ac(window, [schedule])[0]) == holds


def test_a_point_with_no_ac_solution_fails_the_check(window_for):
    window = window_for(0)
    [check] = check_in_ac(window, [offer_of(window, 4.5)])  # past the nose of the curve, at 5 MW
    assert check.error[0, LOWER, END] > 0.2 * check.half_range[0, LOWER, END] and not holds_in_ac(check)


def check_of(error, slack=0.0, half_range=0.02):
    return AcCheck(*(np.full((1, 2, 1), value) for value in (slack, error, half_range)))


def test_a_backoff_is_a_little_more_than_the_error_that_will_be_left():
    assert backoff_for(check_of(1e-3), newton=False) == pytest.approx(1.07e-3 + 2e-5)
    assert backoff_for(check_of(1e-3), newton=True) == pytest.approx((1.07e-3 + 2e-5) / 1.1)  # k = 2 * 0.001 / 0.02
    assert backoff_for(check_of(-1e-3), newton=True) == pytest.approx(-0.7e-3 + 2e-5)


@pytest.mark.parametrize("may_relax", [False, True])
def test_only_an_offer_that_is_checked_as_a_whole_may_relax_a_limit(may_relax):
    zeros = np.zeros((1, 2, 1))
    backoffs = BackOffs(zeros, zeros, may_relax).tightened([check_of(-1e-3)])
    assert backoffs.final and backoffs.pu == pytest.approx(-0.68e-3 if may_relax else 0)


def test_backoffs_fall_once_and_then_only_grow_until_the_rounds_run_out():
    too_large = BackOffs.from_earlier_window(np.full((1, 2, 1), 5e-3), may_relax=False)
    held_back = check_of(1e-3, slack=5e-3)
    lowered = too_large.tightened([held_back])
    assert lowered.pu == pytest.approx(1.09e-3) and lowered.binding and not lowered.final
    later = replace(too_large, rounds=2).tightened([held_back])
    assert later.pu == pytest.approx(5e-3) and later.final
    with pytest.raises(SolverError, match="rounds of tightening"):
        replace(too_large, rounds=MAX_ROUNDS - 1).tightened([check_of(6e-3, slack=5e-3)])


@pytest.mark.parametrize("ac_correction", [False, True])
def test_tightening_ends_at_the_true_limit_and_the_linear_model_passes_it(window_for, ac_correction):
    model = window_for(0).model
    method = VolumeMethod(model, OfferRules(1, gap=1e-4, ac_correction=ac_correction))
    policy = method.next_offer(OfferRequest(0, model.initial_states)).offer.policy
    most_mw = LOAD_MW - policy.gamma[0] + abs(policy.P[0, 0])
    if ac_correction:
        assert V_MIN < voltage(most_mw) < V_MIN + 3e-4
    else:
        assert linear_voltage(most_mw) == pytest.approx(V_MIN, abs=2e-5) and voltage(most_mw) < V_MIN - 5e-4


def test_losses_are_what_the_linear_model_leaves_out(window_for):
    window = window_for(0)
    xi = np.array([[-1.0], [0], [0.5], [1]])
    p_mw = LOAD_MW + 0.4 * xi
    losses_mw = LossCorrection(window, offer_of(window, 0.4)).losses_mw(xi)
    assert losses_mw == pytest.approx(substation_mw(p_mw) - linear_substation_mw(p_mw), abs=1e-6)


def test_the_published_range_is_what_ac_reaches_and_each_dispatch_in_it_is_met(window_for):
    window = window_for(0)
    offer = offer_of(window, 0.4)
    correction = LossCorrection(window, offer)
    region = correction.deliverable_region()
    # Losses add more at the upper end than at the lower, so the whole range can be kept, moved up by their mean.
    ends_mw = LOAD_MW + np.array([-0.4, 0.4])
    shift_mw = np.mean(substation_mw(ends_mw) - linear_substation_mw(ends_mw))
    lowest_mw, highest_mw = np.ravel(region.extent())
    assert [lowest_mw, highest_mw] == pytest.approx(linear_substation_mw(ends_mw) + shift_mw, abs=1e-6)
    assert substation_mw(ends_mw[0]) < lowest_mw < highest_mw < substation_mw(ends_mw[1])

    bought = np.array([[-1.0], [-0.3], [0], [1]])
    dispatch_mw = region.trajectory(bought)
    xi = correction.coordinates_for(dispatch_mw, bought, Terms.of_reserve(np.zeros(1)))
    assert np.abs(xi).max() <= 1
    assert substation_mw(LOAD_MW + 0.4 * xi) == pytest.approx(dispatch_mw, abs=2e-5)


@pytest.mark.parametrize("in_ac", [False, True])
def test_an_idle_battery_needs_reserve_for_the_loads_error_and_its_losses(window_for, in_ac):
    window = window_for(0.2)
    reserve_mw = needed_reserve_mw(window, np.zeros((1, 1)), np.zeros((1, 1, 3)), in_ac)
    p0_mw = substation_mw if in_ac else linear_substation_mw
    assert reserve_mw == pytest.approx(p0_mw(LOAD_MW + 0.2) - p0_mw(LOAD_MW), abs=1e-6)


def test_the_sensitivity_offset_centres_what_the_linear_model_lacks(window_for):
    window = window_for(0.2)
    # A battery at the load's own bus absorbs its error exactly, whatever is dispatched.
    assert sensitivity_offset_mw(window, offer_of(window, 0.4, absorbing=True)) == 0

    # Without it, the error's effect grows with the dispatch. This offer lies wholly above the point of linearisation.
    offer = offer_of(window, 0.2)
    offer = replace(offer, policy=replace(offer.policy, gamma=np.array([-0.8])))
    p_mw = LOAD_MW + 0.8 + np.array([0.2, -0.2])
    lacking_mw = (substation_mw(p_mw + 0.2) - substation_mw(p_mw - 0.2)) / 2 - 0.2 * marginal_mw(LOAD_MW)
    assert lacking_mw.mean() < lacking_mw.max() - 0.003 * LOAD_MW
    assert sensitivity_offset_mw(window, offer) == pytest.approx(lacking_mw.mean(), abs=1e-6)
