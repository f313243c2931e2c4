"""The feeder's own simulation of each kind, held against the aggregator's rows; and a kind added from outside."""

from datetime import datetime, timedelta
from typing import ClassVar, Literal

import numpy as np
import pytest

from flexcore.devices.base import Clock, Control, Device, Forecast
from flexcore.devices.constraints import Band, DeviceConstraints
from flexcore.devices.fleet import Fleet
from flexcore.devices.fleet_constraints import FleetConstraints
from flexcore.devices.kinds import KINDS
from tdflex.agents.feeder.plants import PLANTS, RealizedConditions, Response, respond
from tdflex.report.verdict import faults
from tests.studies import DEVICES


@pytest.mark.parametrize("hours", [0.25, 1.0])
@pytest.mark.parametrize("keys", DEVICES, ids=lambda keys: keys["name"])
def test_a_schedule_keeps_the_rows_exactly_when_the_plant_follows_it(keys, hours):
    device, rng, T = KINDS[keys["kind"]].model_validate(keys), np.random.default_rng(0), int(6 / hours)
    weather, fleet = (
        Forecast(
            hours,
            rng.uniform(0.5, 1, T),
            rng.uniform(24, 36, T),
            clock=Clock.of([datetime(2026, 1, 5, 16) + timedelta(hours=hours * t) for t in range(T)], hours),
        ),
        Fleet([device]),
    )
    rows, (low, high) = FleetConstraints.of([device], [device.initial_state], weather), fleet.control_range(weather)
    controls = low + (high - low) * (rng.uniform(-0.1, 1, (400, 1, 1)) + rng.uniform(0, 0.1, (400, T, 1)))
    values = rows.W @ controls.reshape(400, -1).T
    kept = ((rows.lower[:, None] <= values) & (values <= rows.upper[:, None])).all(axis=0)
    state, followed = np.full((400, 1), device.initial_state), np.ones(400, dtype=bool)
    for t in range(T):
        now, p_mw = (
            RealizedConditions(
                weather.clock[t : t + 1], weather.pv_pu[t : t + 1, None], weather.outdoor_c[t], weather.outdoor_c[t]
            ),
            fleet.p_mw(controls[:, t]),
        )
        done = respond([device], Response(p_mw, 0 * p_mw, state), now)
        state, followed = done.state, followed & ~done.outside[:, 0]
    if device.kind == "storage":
        followed &= state[:, 0] >= device.soc_end_min * device.energy_kwh / 1e3
    assert 0 < kept.sum() < 400 and kept.tolist() == followed.tolist()


class Chiller(Device):
    """Two machines on one meter: a quick one, and one whose energy within a window is limited."""

    injects: ClassVar[float] = -1.0
    kind: Literal["chiller"] = "chiller"
    quota_kwh: float

    @property
    def controls(self):
        return Control(p=1.0), Control(p=1.0, q=-0.5)

    def control_range(self, weather):
        return np.repeat(super().control_range(weather), 2, axis=1) / 2

    def rows(self, state, weather):
        (low, high), T = self.control_range(weather), len(weather.pv_pu)
        used = {1: weather.hours * np.tril(np.ones((T, T)))}
        quota = Band("quota", used, np.full(T, -np.inf), np.full(T, self.quota_kwh / 1e3))
        return DeviceConstraints((*(Band.bounds(f"machine {c}", c, low[c], high[c]) for c in (0, 1)), quota))


def chiller_plant(chiller, order, now, weakness=1.0):
    second_mw = np.clip(-2 * order.q_mvar, 0, weakness * chiller.p_max_kw / 2e3)
    first_mw = np.clip(order.p_mw - second_mw, 0, chiller.p_max_kw / 2e3)
    return Response(first_mw + second_mw, -second_mw / 2, order.state)


@pytest.mark.parametrize("shape", ["ellipsoid", "box", "hull"])
def test_a_kind_with_two_controls_is_added_from_outside(study, run_here, monkeypatch, tmp_path, shape):
    monkeypatch.setitem(KINDS, "chiller", Chiller)
    monkeypatch.setitem(PLANTS, "chiller", chiller_plant)
    (table := tmp_path / "devices.csv").write_text("name,kind,bus,p_max_kw,quota_kwh\ncold,chiller,end,400,300\n")
    keys = [f"feeders.0.devices={table}", "feeders.0.voltage_limits_pu=[0.9, 1.1]", f"offer.shape={shape}"]
    keys += ["uncertainty.delta=0.02", "time.steps=3", "time.commit=3", "offer.anchors=3", "baselines=true"]
    run = run_here(study, *keys)
    assert not faults(run.summary["validation"]) and run.summary["fallback_steps"] == 0
    assert run.steps["realized_mw"].tolist() == pytest.approx(run.steps["dispatch_mw"].tolist(), abs=1e-3)
    assert (run.steps["offer_max_mw"] - run.steps["offer_min_mw"]).min() > 0.2  # more than one machine could give
    assert set(run.devices["kind"]) == {"chiller"} and None not in run.summary["cost"].values()

    monkeypatch.setitem(PLANTS, "chiller", lambda *given: chiller_plant(*given, weakness=0.0))
    assert run_here(study, *keys[:-1]).summary["validation"]["device_violations"] > 0
