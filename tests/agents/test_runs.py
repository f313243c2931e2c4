"""Whole runs of the agents, checked by the paper's equations and against each other."""

import numpy as np
import pytest

import tdflex
from flexcore.offers.terms import PricedRegion, Terms
from tdflex.agents.aggregator.agent import Aggregator
from tdflex.agents.aggregator.window import Window
from tdflex.agents.baselines.centralized import CentralAgent, Centralized
from tdflex.agents.messages.schema import Dispatch, MessageError, SetPoints
from tdflex.federation.scenario.inputs import make_feeder, make_transmission_agent, offer_rules, read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.feeders.series.synthetic_day import synthetic
from tdflex.report.verdict import captured_share, faults, verdict

ROOMY = "feeders.0.voltage_limits_pu=[0.95, 1.05]"


def agents_of(study, *overrides):
    inputs = read_inputs(load_scenario(study, overrides))
    scenario, model = inputs.scenario, inputs.models["west"]
    return (
        make_feeder(scenario, inputs.feeders[model.name]),
        Aggregator(model, offer_rules(scenario)),
        make_transmission_agent(scenario, inputs.system),
    )


def test_through_the_night_every_state_follows_the_papers_equations(study, run_here):
    run = run_here(study, "time.steps=24", "time.start=2026-07-15 12:00")
    assert (run.summary["steps"], run.summary["fallback_steps"], faults(run.summary["validation"])) == (24, 0, "")
    p_mw, state = (run.devices.pivot(index="step", columns="device", values=column) for column in ("p_mw", "state"))
    outdoor_c, sun = (synthetic(name, list(run.steps["time"]), 60) for name in ("outdoor_c", "pv"))
    energy_mwh, indoor_c = 1.2, 23.0
    for t in range(24):
        energy_mwh = 0.99 * energy_mwh - p_mw["big"][t]
        indoor_c += 0.1 * (outdoor_c[t] - indoor_c) - 0.06 * 1e3 * p_mw["cooler"][t]
        assert (state["big"][t], state["cooler"][t]) == pytest.approx((energy_mwh, indoor_c), abs=1e-9)
        assert 0.24 <= energy_mwh <= 2.4 and 20 <= indoor_c <= 26 and 0 <= p_mw["roof"][t] <= 0.4 * sun[t]
    assert (sun == 0).sum() > 6 and np.ptp(state["big"]) > 0.2 and state["roof"].isna().all()
    assert (run.steps["realized_mw"] - run.steps["dispatch_mw"]).abs().max() < 0.005 * 0.7


def test_the_seed_and_not_the_sample_count_decides_what_happens(study, run_here):
    runs = [run_here(study, "time.steps=2", each).steps for each in ("seed=1", "uncertainty.samples=3", "seed=2")]
    assert runs[0]["realized_mw"].tolist() == pytest.approx(runs[1]["realized_mw"].tolist(), abs=1e-9)
    assert abs(runs[0]["v_min_pu"][0] - runs[2]["v_min_pu"][0]) > 1e-6


@pytest.mark.parametrize(
    "keys",
    [["offer.shape=box"], ["offer.shape=box", "uncertainty.delta=0"], ["offer.policy=quadratic", "time.horizon=2"]],
)
def test_other_shapes_and_policies_run(study, run_here, keys):
    run = run_here(study, "time.steps=2", *keys)
    assert run.summary["fallback_steps"] == 0 and all(finding.good is not False for finding in verdict(run))
    assert (run.offers["rank"] > 1).all()


PV_ALONE = "feeders.0.devices=[{name: roof, kind: pv, bus: end, p_max_kw: 2000}]"


def test_dusk_flattens_an_offer_of_pv_alone(study, run_here):
    run = run_here(study, PV_ALONE, ROOMY, "uncertainty.delta=0", "time.start=2026-07-15 17:00")
    assert run.offers["rank"].tolist() == [3, 2, 1, 0] and run.summary["fallback_steps"] == 0
    assert run.summary["validation"]["tracking_error_max_mw"] < 1e-4


def test_without_an_offer_the_last_plan_holds_and_then_the_least_harm(study, run_here):
    keys = [PV_ALONE, ROOMY, "time.start=2026-07-15 16:00", "time.steps=5"]
    run = run_here(study, *keys)
    assert run.steps["fallback_kind"].tolist() == [None, "last_plan", "last_plan", "least_harm", "least_harm"]
    assert run.steps["dispatch_mw"][:3].tolist() == pytest.approx(run.offers["dispatch_mw"][0])
    assert run.steps["tracking_error_max_mw"][:3].max() < 0.005 < run.steps["tracking_error_max_mw"][4]
    assert "offer.tolerance_mw" in run.offers["reason"][1] and run.summary["fallback_steps"] == 4
    tolerant = run_here(study, *keys, "offer.tolerance_mw=0.1")
    assert tolerant.summary["fallback_steps"] == 0 and tolerant.summary["validation"]["tracking_error_max_mw"] < 0.101


def test_windows_shorten_where_a_profile_ends(study, run_here, tmp_path):
    (tmp_path / "p.csv").write_text("time,load,pv\n" + "".join(f"2026-07-15 {h}:00,0.8,0.5\n" for h in range(8, 12)))
    run = run_here(
        study, f"feeders.0.profiles={tmp_path / 'p.csv'}", "offer.shape=hull", "offer.anchors=2", "baselines=true"
    )
    assert [len(e) for e in run.offers["e"]] == [3, 3, 2, 1]


def test_a_dispatch_outside_the_offer_is_an_error(study):
    feeder, aggregator, _ = agents_of(study)
    offer, _ = aggregator.offer(feeder.states(0), 1)
    with pytest.raises(MessageError, match="outside the offer"):
        aggregator.accept(Dispatch(step=0, p0_mw=offer.e + 1.001 * offer.E[:, 0], price_per_mwh=np.ones(3)))


def test_the_feeder_saturates_devices_and_reports_what_it_finds(study):
    feeder, _, _ = agents_of(study, "feeders.0.outside_limits=enforce")
    report = feeder.apply(SetPoints(step=0, p_mw=np.tile([9, 0, -0.6, 0, 0], (10, 1)), dispatch_mw=0))
    assert report.p_mw[0] < 0.4 and report.tally.device_violations == 10 and "roof" in report.findings[-1]
    for step in (1, 2):
        report = feeder.apply(SetPoints(step=step, p_mw=np.tile([0, 0, -0.6, 0, 0], (10, 1)), dispatch_mw=0))
    assert report.states[2] == pytest.approx(2.4) and report.p_mw[2] > -0.1
    feeder.model.network_profiles.forecast[3, :3] = 2.5
    assert feeder.apply(SetPoints(step=3, p_mw=np.zeros((10, 5)), dispatch_mw=0)).tally.voltage_violations == 10


@pytest.mark.parametrize(("delta", "hour"), [(0, 5), (0.1, 10), (0.05, 19)])
def test_in_one_window_the_hull_costs_between_central_control_and_its_ellipsoid(study, delta, hour):
    keys = [f"uncertainty.delta={delta}", f"time.start=2026-07-15 {hour}:00", "offer.ac_correction=false"]
    feeder, aggregator, operator = agents_of(study, *keys, "offer.shape=hull")
    hull = aggregator.offer(feeder.states(0), 1, prices := operator.price_forecasts(0)["west"])[0]
    ellipsoid = tdflex.offer(study, overrides=keys).region
    assert np.array_equal(hull.E, ellipsoid.E)
    offered = hull.flexibility_set(1, None)
    no_anchors = PricedRegion(ellipsoid, Terms(np.zeros((1, 3)), hull.cost[-1:], hull.cost_slope))
    in_hull, in_ellipsoid = (operator.operator.clear(0, {"west": each}) for each in (offered, no_anchors))
    hull_cost = in_hull.cost_per_hour.sum() + offered.conic().cost @ in_hull.points["west"].coordinates + hull.cost[-1]
    xi = ellipsoid.locate(in_ellipsoid.points["west"].p0_mw)
    ellipsoid_cost = in_ellipsoid.cost_per_hour.sum() + hull.cost_slope @ xi + hull.cost[-1]

    model, rules = feeder.model, aggregator.rules
    central = Aggregator(model, rules, Centralized(model, rules))
    exact, _ = central.offer(feeder.states(0), 3, prices)
    dispatches, system = CentralAgent(operator.operator, ["west"], rules).dispatch(0, {"west": exact}, 3)
    central.accept(dispatches["west"])
    own_costs = Window.of(model, 0, model.initial_states, 3).fleet.costs(1, prices.stored_value, None)
    central_cost = sum(each.cost_per_hour for each in system.periods) + own_costs.of(central.plan.policy.gamma)
    assert central_cost - 1e-6 <= hull_cost < ellipsoid_cost - 0.1


def test_baselines_meet_the_same_loads_and_value_storage_alike(study, run_here):
    run = run_here(
        study,
        "baselines=true",
        "offer.shape=hull",
        "uncertainty.delta=0",
        "time.steps=6",
        "time.start=2026-07-15 05:00",
    )
    cost, parts = run.summary["cost"], run.summary["cost_parts"]
    assert 0.9 < captured_share(run.summary) < 1.02
    assert run.summary["references"]["centralized"]["validation"]["voltage_violations"] == 0
    idle_loss_mwh = 1.2 * (1 - 0.99**6)
    assert parts["uncoordinated"]["storage"] == pytest.approx(idle_loss_mwh * run.steps["price_per_mwh"].mean())
    left_mwh = run.devices.query("step == 5 and kind == 'storage'")["state"].sum()
    imbalance = (run.steps["realized_mw"] - run.steps["dispatch_mw"]) @ run.steps["price_per_mwh"]
    by_hand = run.system["cost_per_hour"].sum() + imbalance + (1.4 - left_mwh) * run.steps["price_per_mwh"].mean()
    assert cost["coordinated"] == pytest.approx(by_hand)


def test_the_verdict_says_when_limits_are_widened(study, run_here):
    keys = "time.steps=1", "feeders.0.voltage_limits_pu=[0.99, 1.05]", "feeders.0.outside_limits=no_worse"
    assert "In feeder west, limits are widened" in verdict(run_here(study, *keys))[1].answer
    assert "widened" not in verdict(run_here(study, keys[0]))[1].answer


CIGRE = [
    *("feeders.0.network=pandapower:create_cigre_network_mv", "feeders.0.devices={pv: 4, storage: 4, hvac: 2}"),
    *("feeders.0.name=f", "feeders.0.bus=3", "transmission.network=pandapower:case5", "time.start=2026-07-15 12:00"),
    *(ROOMY, "feeders.0.max_loading_percent=20", "feeders.0.outside_limits=enforce", "time.steps=2", "time.horizon=2"),
]


def test_least_harm_eases_an_overload_in_ac_and_a_baseline_owns_up_to_it(study, run_here):
    run = run_here(study, *CIGRE, "baselines=true", "uncertainty.delta=0")
    model = read_inputs(load_scenario(study, CIGRE)).models["f"]
    assert run.steps["fallback_kind"].tolist() == ["least_harm"] * 2
    ours, usual = run.devices.query("step == 0")["p_mw"].to_numpy(), model.uncoordinated(model.initial_states, 0, 1)[0]
    after, before = np.abs(model.flows(0, np.array([ours, usual])).current_pu)
    eased, worsened = before.max() - after.max(), (after - np.maximum(before, 0.2)).max()
    assert eased > 0.5 and worsened < eased / 50
    assert (run.path / "references" / "centralized" / "steps.csv").read_text().count("True,least_harm") == 2
    assert "in 2 of 2 steps it ran on a fallback" in verdict(run)[-1].answer
    assert captured_share(run.summary) is None
    first_release = {key: value for key, value in run.summary.items() if key != "saving"}
    summary = {**first_release, "cost": {"coordinated": 2, "uncoordinated": 3, "centralized": 1}}
    assert captured_share(summary) is None and captured_share({**summary, "references": {}}) == 0.5


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ("2.soc_end_min=0.99 2.charge_max_kw=10", "big cannot charge fast enough for soc_end_min (0.99)"),
        ("4.beta_c_per_kwh=0.06 4.temp_max_c=22", "cooler cannot stay below temp_max_c (22), as it only heats"),
        ("4.p_max_kw=0.1 4.temp_max_c=22", "cooler cannot stay below temp_max_c (22), as it is too weak"),
    ],
)
def test_a_limit_out_of_a_devices_reach_is_named(study, keys, reason):
    feeder, aggregator, _ = agents_of(study, *(f"feeders.0.devices.{key}" for key in keys.split()))
    assert reason in aggregator.offer(feeder.states(0), 1)[1].reason
