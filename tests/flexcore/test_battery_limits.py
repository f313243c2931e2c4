"""A battery or an EV that can keep its own limits leaves every shape of offer a schedule."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from flexcore.devices.base import Forecast
from flexcore.devices.clock import Clock
from flexcore.devices.ev import EV
from flexcore.devices.fleet import Fleet
from flexcore.devices.fleet_constraints import FleetConstraints, NetworkPeriod
from flexcore.devices.simulation.interface import DeviceConditions
from flexcore.devices.storage import Storage
from flexcore.solvers.anchors import hull_of
from flexcore.solvers.solve import Solver

T = 4
CLOCK = Clock.of([datetime(2026, 7, 15, 18) + timedelta(hours=t) for t in range(T)], 1.0)
PRICES = np.array([80.0, 20.0, 60.0, 30.0])

efficiencies = st.sampled_from([0.9, 0.7, 1.0])
shared_keys = {
    "name": st.just("one"),
    "bus": st.just("1"),
    "energy_kwh": st.just(60),
    "p_max_kw": st.sampled_from([11, 30, 100]),
    "charge_efficiency": efficiencies,
    "discharge_efficiency": efficiencies,
}
cars = st.builds(
    EV,
    **shared_keys,
    discharge_max_kw=st.sampled_from([11, 50, 0]),
    arrive=st.sampled_from(["18:00", "18:30"]),
    depart=st.sampled_from(["22:00", "20:30", "23:00"]),
    soc_arrive=st.sampled_from([0.5, 0.1, 1.0]),
    soc_depart=st.sampled_from([1.0, 0.995, 0.99, 0.9]),
)
cells = st.builds(
    Storage,
    **shared_keys,
    kappa=st.sampled_from([1.0, 0.95]),
    soc_initial=st.sampled_from([0.5, 0.1, 1.0]),
    soc_end_min=st.sampled_from([0.999, 0.98, 0.9, 0.5]),
)
modes = st.none() | st.lists(st.sampled_from([1.0, -1.0]), min_size=T, max_size=T)


def constraints_of(device, mode=None):
    storage_mode = {} if mode is None else {device.name: np.array(mode)}
    forecast = Forecast(1.0, np.zeros(T), np.zeros(T), clock=CLOCK, storage_mode=storage_mode)
    return FleetConstraints.of([device], [device.initial_state], forecast)


def problem_of(device, constraints):
    """With no network limits and no errors."""
    D = -np.array([control.p for control in device.controls])
    none = np.zeros(0)
    period = NetworkPeriod(np.zeros((0, len(D))), np.zeros((0, 1)), none, none, D, np.zeros(1), 0.0)
    return constraints.problem([period] * T, [])


def end_state(device, controls):
    """In the device's own simulation, which must follow the controls."""
    p_mw = Fleet([device]).p_mw(controls.reshape(-1, T).T)
    state = np.array([device.initial_state])
    for t in range(T):
        conditions = DeviceConditions(CLOCK[t : t + 1], np.zeros(1), np.zeros(1), 0.0)
        response = device.simulate(state, p_mw[t], np.zeros(1), conditions)
        assert response.p_mw == pytest.approx(p_mw[t], abs=1e-7) and not np.any(response.violated)
        state = response.state
    return state.item()


@settings(max_examples=10)
@given(device=cars | cells, mode=modes)
def test_limits_that_can_be_kept_give_an_offer_of_every_shape(device, mode):
    constraints = constraints_of(device, mode)
    assume(not constraints.unreachable)
    problem = problem_of(device, constraints)
    ellipsoid = Solver("ellipsoid").solve(problem)
    box = Solver("box").solve(problem)
    hulls = [hull_of(problem, ellipsoid, PRICES, None, 1), hull_of(problem, None, PRICES, 5.0, 1)]
    for offer in (ellipsoid, box, *hulls):
        end_mwh = end_state(device, offer.disaggregate(offer.region.e))
        assert end_mwh >= getattr(device, "soc_end_min", 0) * 0.06 - 1e-7


def test_a_lossy_car_that_may_discharge_and_must_leave_full_takes_what_it_lacks():
    car = EV(
        **{"name": "car", "bus": "1", "p_max_kw": 11, "discharge_max_kw": 11, "energy_kwh": 60},
        **{"arrive": "18:00", "depart": "22:00", "soc_arrive": 0.5, "soc_depart": 1},
        **{"charge_efficiency": 0.9, "discharge_efficiency": 0.9},
    )
    hull = hull_of(problem_of(car, constraints_of(car)), None, PRICES, 5.0, 1)
    # 30 kWh take 33.33 from the grid: the three cheapest hours in full, and the rest in the dearest.
    assert 1e3 * hull.region.anchors[0] == pytest.approx([30 / 0.9 - 33, 11, 11, 11], abs=1e-3)


def test_a_lossy_battery_can_end_nearly_full():
    """It needs 28.8 / 0.9 = 32 kWh from the grid, which counted without losses would pass the 30 kWh of room."""
    cell = Storage(name="cell", bus="1", p_max_kw=11, energy_kwh=60, soc_end_min=0.98, charge_efficiency=0.9)
    offer = Solver("ellipsoid").solve(problem_of(cell, constraints_of(cell)))
    assert 0.98 * 0.06 <= end_state(cell, offer.disaggregate(offer.region.e)) <= 0.06
