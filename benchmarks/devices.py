"""Losses, EVs, heat pumps and reactive power: python -m benchmarks.devices [mixed] [days] [reactive] [speed]"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import tdflex
from benchmarks.guarantee import opendss
from benchmarks.runs import run_here
from benchmarks.solver import Line, run_parts
from tdflex.agents.aggregator.method import OfferRequest
from tdflex.agents.aggregator.volume_method import VolumeMethod
from tdflex.federation.scenario.inputs import offer_rules, read_inputs
from tdflex.federation.scenario.loading import load_scenario
from tdflex.report.verdict import faults

LOSSY, REACTIVE = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}, {"reactive_share": 0.44}
MIXED = {
    "pv": {"count": 10, **REACTIVE},
    "storage": {"count": 10, **LOSSY, **REACTIVE},
    "ev": {"count": 8, **LOSSY, **REACTIVE, "discharge_max_kw": 20},
    "hvac": 3,
    "heat_pump": 4,
}
FLEETS = {
    "Oberrhein": ("quickstart", {"feeders.0.devices": MIXED}),
    "IEEE 123": ("ieee123", opendss("ieee123/IEEE123Master.dss", controls="active", devices=MIXED)[1]),
}


def mixed() -> Iterator[Line]:
    for name, (scenario, keys) in FLEETS.items():
        found = tdflex.validate(scenario, 10_000, overrides={**keys, "time.start": "2026-07-15 16:00"})
        yield f"{name}: violations in 10,000", faults(found) or "none", "none", not faults(found)


def days() -> Iterator[Line]:
    scenario, keys = FLEETS["IEEE 123"]
    run = run_here(scenario, {**keys, "time.steps": 72, "uncertainty.delta": 0.05, "uncertainty.samples": 50})
    broken = faults(run.summary["validation"])
    yield "IEEE 123, three days", f"{broken or 'none'}; {run.summary['fallback_steps']} fallbacks", "none", not broken


def reactive() -> Iterator[Line]:
    def mean_axis(limits: list[float], **more: float) -> float:
        fleet = {"pv": {"count": 33, **more}, "storage": {"count": 28, **more}, "hvac": 5, "size": 2}
        scenario, keys = opendss("ieee123/IEEE123Master.dss", devices=fleet, voltage_limits_pu=limits)
        return float(np.linalg.eigvalsh(tdflex.offer(scenario, overrides=keys).region.E).mean())

    free = mean_axis([0.6, 1.4])
    cut, restored = (mean_axis([0.97, 1.06], **more) / free for more in ({}, REACTIVE))
    yield "IEEE 123: mean semi-axis within voltage limits", f"{cut:.2f}", "0.75 or less", cut <= 0.75
    yield "and with reactive control", f"{restored:.2f}", "0.95", restored >= 0.95


def speed() -> Iterator[Line]:
    def seconds(times: int, pv: dict[str, Any], storage: dict[str, Any]) -> float:
        fleet = {"pv": {"count": 33 * times, **pv}, "storage": {"count": 28 * times, **storage}, "hvac": 5 * times}
        inputs = read_inputs(load_scenario("day_ahead", {"feeders.0.devices": fleet, "offer.shape": "ellipsoid"}))
        model, started = inputs.models["west"], time.process_time()
        states = np.array([device.initial_state for device in model.devices])
        made = VolumeMethod(model, offer_rules(inputs.scenario)).next_offer(OfferRequest(0, states))
        assert made.offer.solver == "splitting"
        return time.process_time() - started

    plain, rich, many = seconds(1, {}, {}), *(seconds(times, REACTIVE, LOSSY | REACTIVE) for times in (1, 10))
    yield "66 devices, with losses and reactive control", f"{rich / plain:.1f}x ({rich:.1f} s)", "5x", rich <= 5 * plain
    yield "660 against 66", f"{many / rich:.1f}x ({many:.1f} s)", "15x", many <= 15 * rich


if __name__ == "__main__":
    run_parts(__doc__, mixed, days, reactive, speed)
