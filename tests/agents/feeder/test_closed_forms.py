"""Each kind's simulation against a hand calculation."""

import math
from datetime import datetime, timedelta

import numpy as np
import pytest

from flexcore.devices.clock import Clock
from flexcore.devices.kinds import KINDS
from flexcore.devices.simulation.interface import ROUNDING, DeviceConditions
from tdflex.agents.feeder.fleet_simulation import simulate_fleet

PUMP = {"kind": "heat_pump", "p_max_kw": 120, "loss_kw_per_c": 10, "capacity_kwh_per_c": 200, "cop": 3}
PUMP |= {"temp_min_c": 5, "temp_initial_c": 21, "thermostat_c": 21}
CAR = {"kind": "ev", "p_max_kw": 10, "energy_kwh": 60, "arrive": "22:30", "depart": "02:00", "charge_efficiency": 0.9}
CAR |= {"soc_arrive": 0.25, "soc_depart": 0.75}


def simulated(keys, p_kw, hours=1.0, outdoor_c=-6.0, q_kvar=0.0):
    """The device's responses to these set-points, one for each period from 22:00 on."""
    device = KINDS[keys["kind"]].model_validate({"name": "one", "bus": "1", **keys})
    clock = Clock.of([datetime(2026, 1, 5, 22) + timedelta(hours=hours * t) for t in range(len(p_kw))], hours)
    state = np.array([device.initial_state])
    q_mvar = np.full((1, 1), q_kvar / 1e3)
    responses = []
    for t, kw in enumerate(p_kw):
        conditions = DeviceConditions(clock[t : t + 1], np.ones(1), np.full(1, outdoor_c), outdoor_c)
        responses.append(simulate_fleet([device], state, np.full((1, 1), kw / 1e3), q_mvar, [conditions]))
        state = responses[-1].state
    return responses


def test_a_round_trip_returns_the_product_of_the_efficiencies():
    battery = {"kind": "storage", "p_max_kw": 100, "energy_kwh": 400, "wear_cost_per_mwh": 30}
    charged, back = simulated(battery | {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}, [-100, 72])
    assert (charged.state.item(), back.state.item()) == pytest.approx((0.29, 0.2))
    assert (charged.wear_cost.item(), back.wear_cost.item()) == pytest.approx((0, 30 * 0.072))


@pytest.mark.parametrize(("outdoor_c", "p_kw"), [(-6, 90), (36, 50)])
def test_a_building_rests_where_its_loss_is_met(outdoor_c, p_kw):
    assert simulated(PUMP, [p_kw] * 24, outdoor_c=outdoor_c)[-1].state.item() == pytest.approx(21)


@pytest.mark.parametrize("hours", [0.25, 1, 5])
def test_a_building_cools_along_its_exponential(hours):
    assert simulated(PUMP, [0] * int(10 / hours), hours)[-1].state.item() == pytest.approx(-6 + 27 * math.exp(-0.5))


def test_an_ev_leaves_with_what_it_took_while_it_was_there():
    done = simulated(CAR, [-5, -10, -10, -10, 0])
    assert done[3].state.item() == pytest.approx((15 + 0.9 * 35) / 1e3) and not any(each.violated for each in done)
    assert simulated(CAR, [-5, -10, -10, -8])[-1].violated  # 44.7 of the 45 kWh
    assert simulated(CAR, [-10])[0].violated and simulated(CAR, [-5, -10, -10, -10, -1])[-1].violated


def test_an_inverter_carries_no_more_than_its_rating():
    roof = {"kind": "pv", "p_max_kw": 100, "kva": 100, "reactive_share": 0.7}
    inside, beyond = simulated(roof, [80, 81], q_kvar=60)
    assert not inside.violated and beyond.violated
    assert math.hypot(beyond.p_mw.item(), beyond.q_mvar.item()) == pytest.approx(0.1, rel=2 * ROUNDING)
