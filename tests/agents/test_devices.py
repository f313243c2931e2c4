"""Losses, EVs, heat pumps and reactive power in whole runs."""

import json
import re

import numpy as np
import pytest
from scipy.optimize import linprog

import tdflex
from flexcore.devices.simulation.interface import ROUNDING
from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.report.verdict import faults
from tests.studies import LOSSY, MIXED, taking_prices

ROOMY = "feeders.0.voltage_limits_pu=[0.9, 1.1]"


def devices(*listed):
    return f"feeders.0.devices={json.dumps(listed)}"


@pytest.mark.parametrize(
    "keys",
    [
        ["offer.shape=ellipsoid"],
        ["offer.shape=box"],
        ["offer.shape=hull"],
        ["offer.shape=hull", "transmission.reserve_price=5"],
    ],
    ids=["ellipsoid", "box", "hull", "priced"],
)
def test_a_mixed_fleet_keeps_every_limit_through_a_night(study, run_here, keys):
    night = ["time.start=2026-07-15 17:00", "time.steps=12", "time.commit=4", "time.horizon=5", "offer.anchors=3"]
    run = run_here(study, devices(*MIXED), *night, "uncertainty.delta=0.05", f"baselines={'hull' in keys[0]}", *keys)
    assert not faults(run.summary["validation"]) and run.summary["fallback_steps"] == 0
    assert set(run.offers["solver"]) == {"splitting"}
    car = run.devices[run.devices["device"] == "car"].set_index("step")
    assert car["state"][10] >= (0.8 - ROUNDING) * 0.4
    assert car["p_mw"][[0, 11]].tolist() == [0, 0]  # it is there from 18:00 to 04:00
    assert run.devices.groupby("device")["q_mvar"].agg(np.ptp)["big"] > 0


def test_lossy_batteries_keep_nearly_all_of_the_exact_optimum(study, run_here, tmp_path):
    prices = 60 + 40 * np.sin(np.arange(24) * np.pi / 6) + np.random.default_rng(0).normal(0, 8, 24)
    sizes = {"a": (60, 120, 0.92, 0.9), "b": (40, 200, 0.95, 0.97)}
    fleet = [
        {"name": name, "kind": "storage", "bus": "source", "p_max_kw": kw, "energy_kwh": kwh, "soc_end_min": 0.1}
        | {"charge_efficiency": into, "discharge_efficiency": out_of}
        for name, (kw, kwh, into, out_of) in sizes.items()
    ]
    keys = ["time.steps=24", "time.horizon=24", "time.commit=24", "offer.shape=hull", "uncertainty.delta=0"]
    run = run_here(taking_prices(study, tmp_path, prices), devices(*fleet), ROOMY, *keys)
    earned = best = 0.0
    for name, (kw, kwh, into, out_of) in sizes.items():
        own = run.devices[run.devices["device"] == name]
        earned += prices @ own["p_mw"] + prices.mean() * (own["state"].iloc[-1] - kwh / 2e3)
        gained = np.hstack([into * np.tri(24), -np.tri(24) / out_of])  # by charging, then by discharging
        cost, room = np.append(prices, -prices) - prices.mean() * gained[-1], np.repeat([0.5 * kwh, 0.4 * kwh], 24)
        best -= linprog(cost, np.vstack([gained, -gained]), room, bounds=(0, kw)).fun / 1e3
    assert 0.98 * best <= earned <= best * (1 + 1e-6) and not faults(run.summary["validation"])


def test_reactive_power_wins_back_what_voltage_limits_take(study):
    def size(*keys, **more):
        battery = {"name": "big", "kind": "storage", "bus": "end", "p_max_kw": 900, "energy_kwh": 9000, **more}
        region = tdflex.offer(study, overrides=[devices(battery), "uncertainty.delta=0.02", *keys]).region
        return np.exp(region.log_det / region.rank)

    free = size(ROOMY)
    assert size() < 0.75 * free and size(reactive_share=1) > 0.95 * free


@pytest.mark.parametrize(
    ("device", "words"),
    [
        (MIXED[3] | {"p_max_kw": 10}, "car.*cannot reach soc_depart"),
        (MIXED[4] | {"p_max_kw": 1}, "pump.*cannot stay"),
        (
            {"name": "cooler", "kind": "hvac", "bus": "mid", "p_max_kw": 40, "temp_min_c": 28, "temp_max_c": 30},
            "cooler.*cannot stay above",
        ),
    ],
)
def test_check_names_a_device_that_cannot_do_its_job(study, device, words):
    keys = [devices(LOSSY, device), "time.start=2026-07-15 12:00", "time.steps=48"]
    assert re.search(words, "\n".join(read_inputs(load_scenario(study, keys)).notes))


def test_an_ev_that_cannot_be_filled_charges_all_the_way(study, run_here):
    keys = [devices(LOSSY, MIXED[3] | {"p_max_kw": 10}), "time.start=2026-07-15 18:00", "uncertainty.delta=0.02"]
    run = run_here(study, *keys)
    assert run.devices[run.devices["device"] == "car"]["p_mw"].tolist() == pytest.approx([-0.01] * 4)
