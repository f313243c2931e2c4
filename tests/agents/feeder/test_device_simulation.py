"""The two sides of `Device`: each kind's simulation against its constraints, and a kind added from outside."""

from datetime import datetime, timedelta
from types import SimpleNamespace
from typing import ClassVar, Literal

import numpy as np
import pytest

from flexcore.devices.base import Control, Device, Forecast
from flexcore.devices.clock import Clock
from flexcore.devices.constraints import DeviceConstraints, LinearConstraint
from flexcore.devices.fleet import Fleet
from flexcore.devices.fleet_constraints import FleetConstraints
from flexcore.devices.kinds import KINDS
from flexcore.devices.simulation.interface import DeviceConditions, DeviceResponse
from tdflex.agents.feeder.fleet_simulation import simulate_fleet
from tdflex.report.verdict import faults
from tests.studies import DEVICES, MIXED

SCHEDULES = 400


@pytest.mark.parametrize("hours", [0.25, 1.0])
@pytest.mark.parametrize("keys", DEVICES, ids=lambda keys: keys["name"])
def test_a_schedule_keeps_the_constraints_exactly_when_the_simulation_follows_it(keys, hours):
    device = KINDS[keys["kind"]].model_validate(keys)
    fleet = Fleet([device])
    rng = np.random.default_rng(0)
    T = int(6 / hours)
    clock = Clock.of([datetime(2026, 1, 5, 16) + timedelta(hours=hours * t) for t in range(T)], hours)
    forecast = Forecast(hours, rng.uniform(0.5, 1, T), rng.uniform(24, 36, T), clock=clock)
    low, high = fleet.control_range(forecast)
    controls = low + (high - low) * (rng.uniform(-0.1, 1, (SCHEDULES, 1, 1)) + rng.uniform(0, 0.1, (SCHEDULES, T, 1)))

    constraints = FleetConstraints.of([device], [device.initial_state], forecast)
    values = constraints.W @ controls.reshape(SCHEDULES, -1).T
    kept = ((constraints.lower[:, None] <= values) & (values <= constraints.upper[:, None])).all(axis=0)

    state = np.full((SCHEDULES, 1), device.initial_state)
    followed = np.ones(SCHEDULES, dtype=bool)
    for t in range(T):
        now = slice(t, t + 1)
        conditions = DeviceConditions(clock[now], forecast.pv_pu[now], forecast.outdoor_c[now], forecast.outdoor_c[t])
        p_mw = fleet.p_mw(controls[:, t])
        response = simulate_fleet([device], state, p_mw, 0 * p_mw, [conditions])
        state = response.state
        followed &= ~response.violated[:, 0]
    if device.kind == "storage":
        followed &= state[:, 0] >= device.soc_end_min * device.energy_kwh / 1e3
    assert 0 < kept.sum() < SCHEDULES and kept.tolist() == followed.tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_a_simulation_reads_the_fields_of_its_device_and_nothing_else(kind):
    """The methods and properties belong to the aggregator's side, so a stand-in without them must do."""
    device = KINDS[kind].model_validate(next(keys for keys in MIXED if keys["kind"] == kind))
    fields_alone = SimpleNamespace(**device.model_dump())
    state = np.full(2, device.initial_state)
    p_mw = np.array([-1, 1]) * device.p_max_kw / 2e3
    for hour in (3, 12, 18):  # the EV departs, is away, and arrives
        conditions = DeviceConditions(Clock.of([datetime(2026, 1, 5, hour)], 1.0), np.ones(2), np.full(2, 30.0), 30.0)
        expected = device.simulate(state, p_mw, p_mw / 10, conditions)
        found = KINDS[kind].simulate(fields_alone, state, p_mw, p_mw / 10, conditions)
        np.testing.assert_equal(vars(found), vars(expected))


def test_a_kind_must_have_a_simulation():
    class Unsimulated(Device):
        pass

    with pytest.raises(TypeError, match="simulate"):
        Unsimulated(name="one", kind="unsimulated", bus="1", p_max_kw=1)


class Chiller(Device):
    """Two equal machines on one meter. The second also draws reactive power, and has an energy quota in each window."""

    injects: ClassVar[float] = -1.0
    second_machine_works: ClassVar[bool] = True

    kind: Literal["chiller"] = "chiller"
    quota_kwh: float

    @property
    def controls(self):
        return Control(p=1.0), Control(p=1.0, q=-0.5)

    def control_range(self, forecast):
        return np.repeat(super().control_range(forecast), 2, axis=1) / 2

    def constraints(self, state, forecast):
        T = forecast.T
        low, high = self.control_range(forecast)
        bounds = [LinearConstraint.bounds(f"machine {c}", c, low[c], high[c]) for c in (0, 1)]
        energy_so_far = {1: forecast.hours * np.tril(np.ones((T, T)))}
        quota = LinearConstraint("quota", energy_so_far, np.full(T, -np.inf), np.full(T, self.quota_kwh / 1e3))
        return DeviceConstraints((*bounds, quota))

    def simulate(self, state, p_mw, q_mvar, conditions):
        machine_mw = self.p_max_kw / 2e3
        second_mw = np.clip(-2 * q_mvar, 0, machine_mw if self.second_machine_works else 0)
        first_mw = np.clip(p_mw - second_mw, 0, machine_mw)
        return DeviceResponse(first_mw + second_mw, -second_mw / 2, state)


@pytest.mark.parametrize("shape", ["ellipsoid", "box", "hull"])
def test_a_kind_with_two_controls_is_added_from_outside(study, run_here, monkeypatch, tmp_path, shape):
    monkeypatch.setitem(KINDS, "chiller", Chiller)
    table = tmp_path / "devices.csv"
    table.write_text("name,kind,bus,p_max_kw,quota_kwh\ncold,chiller,end,400,300\n")
    keys = [f"feeders.0.devices={table}", "feeders.0.voltage_limits_pu=[0.9, 1.1]", f"offer.shape={shape}"]
    keys += ["uncertainty.delta=0.02", "time.steps=3", "time.commit=3", "offer.anchors=3", "baselines=true"]
    run = run_here(study, *keys)
    assert not faults(run.summary["validation"]) and run.summary["fallback_steps"] == 0
    assert run.steps["realized_mw"].tolist() == pytest.approx(run.steps["dispatch_mw"].tolist(), abs=1e-3)
    assert (run.steps["offer_max_mw"] - run.steps["offer_min_mw"]).min() > 0.2  # more than one machine could give
    assert set(run.devices["kind"]) == {"chiller"} and None not in run.summary["cost"].values()

    monkeypatch.setattr(Chiller, "second_machine_works", False)
    assert run_here(study, *keys[:-1]).summary["validation"]["device_violations"] > 0
