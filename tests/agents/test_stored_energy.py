"""Stored energy is worth no more than it can deliver, in the ledger and in what the schemes minimise."""

from datetime import datetime

import numpy as np
import pytest

from flexcore.devices.base import Forecast
from flexcore.devices.clock import Clock
from flexcore.devices.fleet_constraints import FleetConstraints
from flexcore.devices.simulation.interface import DeviceConditions
from flexcore.devices.storage import Storage
from tdflex.agents.messages.schema import Account, Accounts, Inventory, StepReport, SystemPeriod, Tally
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.records import FeederStep, StepRecord
from tests.studies import taking_prices

LOSSES = {"charge_efficiency": 0.8, "discharge_efficiency": 0.9}
CELL = {"name": "cell", "kind": "storage", "bus": "source", "p_max_kw": 1000, "energy_kwh": 4000, **LOSSES}
CAR = {"name": "car", "kind": "ev", "bus": "source", "p_max_kw": 300, "energy_kwh": 1000, **LOSSES}
CAR |= {"arrive": "08:00", "depart": "10:00", "soc_arrive": 0.4, "soc_depart": 0.5}
VAN = CAR | {"name": "van", "discharge_max_kw": 300, "depart": "18:00"}  # still plugged in at the run's end
# From 2 MWh to 2.8, which can deliver 0.72, and then to 1.8, which takes 0.25 to put back.
P_MW = (-1.0, 0.9)
STATES_MWH = (2.8, 1.8)
WORTH_MWH = (0.72, -0.25)


def test_a_battery_s_steps_add_up_to_the_worth_of_its_net_gain():
    cell = Storage(**CELL)
    conditions = DeviceConditions(Clock.of([datetime(2026, 7, 15)], 1.0), np.zeros(1), np.zeros(1), 0.0)
    first = cell.simulate(np.array([2.0]), np.array(P_MW[:1]), np.zeros(1), conditions)
    second = cell.simulate(first.state, np.array(P_MW[1:]), np.zeros(1), conditions)
    assert np.cumsum([first.grid_equivalent_mwh, second.grid_equivalent_mwh]) == pytest.approx(WORTH_MWH)
    assert second.gained_mwh == pytest.approx([-1.0])


@pytest.mark.parametrize("has_accounts", [False, True])
def test_the_ledger_values_a_feeder_that_states_no_grid_equivalent(has_accounts):
    """The car arrives in the first step, and takes 0.1 MWh from the grid in each."""
    unused = {"nodes": [], "distance_km": [], "peak_load_mw": 1, "engine": "none"}
    inventory = Inventory(step=0, devices=[CELL, CAR], initial_states=[2.0, 0.9], **unused)
    ledger = Ledger(load_scenario({"transmission": {"network": "a.m"}}), {"west": inventory})
    nothing = Account(gained_mwh=0, wear=0, comfort=0, p0_mw=0, buildings_mw=0)
    for step, gained_mwh in enumerate([0.88, -0.92]):
        account = nothing.model_copy(update={"gained_mwh": gained_mwh})
        report = StepReport(
            step=step,
            p_mw=[P_MW[step], -0.1],
            states=[STATES_MWH[step], 0.48 + 0.08 * step],
            tally=Tally(),
            accounts=Accounts(realized=account, expected=account, error=nothing, spread=nothing)
            if has_accounts
            else None,
            **dict.fromkeys(("realized_mw", "v_pu", "loading_percent", "v_low_pu", "v_high_pu")),
            **dict.fromkeys(("zeta", "load_levels"), np.zeros(1)),
        )
        feeders = {"west": FeederStep(dispatch_mw=0, price_per_mwh=50, report=report)}
        ledger.add(StepRecord(step=step, time="", system=SystemPeriod(cost_per_hour=0), feeders=feeders))
        for basis in ("realized", "expected"):
            by_hand = -50 * (WORTH_MWH[step] + 0.1 * (step + 1))
            assert ledger.cost_parts(ledger, basis)["storage"] == pytest.approx(by_hand)


def test_the_optimisation_has_its_kink_at_the_run_s_initial_state():
    """From 2.5 MWh, which are worth 0.45 more than the first 2. The controls are discharging and charging."""
    fleet = FleetConstraints.of([Storage(**CELL)], [2.5], Forecast(1.0, np.zeros(1), np.zeros(1)))
    costs = fleet.costs(1.0, 100.0, None)
    idle, charged, emptied = (costs.of(np.array(controls)) for controls in ([0, 0], [0, 1], [0.9, 0]))
    assert charged - idle == pytest.approx(-100 * 0.8 * 0.9)
    assert emptied - idle == pytest.approx(100 * (0.45 + 0.5 / 0.8))

    at_negative_value = fleet.costs(1.0, -100.0, None)
    assert (at_negative_value.price >= 0).all()
    assert at_negative_value.of(np.ones(2)) == 0  # charging and discharging at once gets rid of nothing


@pytest.mark.parametrize("scheme", ["ellipsoid", "box", "hull", "priced hull"])
def test_at_a_flat_price_nothing_is_saved(study, run_here, tmp_path, scheme):
    """The devices are at the source, so they change no losses. A hull and central control also lose nothing."""
    scenario = taking_prices(study, tmp_path, [100] * 6)
    scenario["feeders"][0] |= {"devices": [CELL, CAR, VAN], "voltage_limits_pu": [0.9, 1.1]}
    keys = [f"offer.shape={scheme.split()[-1]}", "offer.anchors=2", "time.steps=2", "time.horizon=2"]
    keys += ["uncertainty.delta=0", "uncertainty.samples=1"]
    keys.append("baselines=true" if scheme == "hull" else "baselines=[uncoordinated]")
    if scheme == "priced hull":
        keys.append("transmission.reserve_price=5")
    summary = run_here(scenario, *keys).summary
    assert summary["fallback_steps"] == 0
    for cost in summary["cost"].values():
        saving = summary["cost"]["uncoordinated"] - cost
        assert saving < 0.01
        assert saving > -0.01 or "hull" not in scheme


@pytest.mark.parametrize("tolerance_mw", [0.05, 1.0])
def test_at_a_flat_price_a_tolerance_saves_nothing_with_lossy_devices(study, run_here, tmp_path, tolerance_mw):
    """Energy that is drawn beyond the dispatch is paid for, and so is energy that a battery gives up."""
    scenario = taking_prices(study, tmp_path, [100] * 6)
    scenario["feeders"][0] |= {"devices": [CELL, CAR, VAN], "voltage_limits_pu": [0.9, 1.1]}
    keys = ["offer.shape=hull", "offer.anchors=2", f"offer.tolerance_mw={tolerance_mw}", "time.steps=2"]
    keys += ["time.horizon=2", "uncertainty.delta=0.05", "uncertainty.samples=1", "baselines=[uncoordinated]"]
    summary = run_here(scenario, *keys).summary
    expected = summary["saving"]["expected"]
    assert summary["fallback_steps"] == 0
    assert expected["uncoordinated"] - expected["coordinated"] < 0.01
