"""What `check`, `offer` and `validate` say."""

from collections import Counter
from typing import Any

import numpy as np

from flexcore.problems.uncertainty import LOAD_CLASSES
from tdflex.agents.model.network_profiles import PV_COLUMN
from tdflex.federation.scenario.inputs import Inputs
from tdflex.feeders.series.description import describe
from tdflex.report.verdict import FAULTS, power_text


def describe_inputs(inputs: Inputs) -> dict[str, Any]:
    time, feeders = inputs.scenario.time, {}
    for name, model in inputs.models.items():
        v_pu, totals = inputs.feeders[name].idle.v_pu, Counter[str]()
        for device in model.devices:
            totals[device.kind] += device.p_max_kw  # type: ignore[assignment]
        feeders[name] = {
            "engine": model.network.engine,
            "buses": model.network.n_buses,
            "loads": dict(zip(LOAD_CLASSES, np.bincount(model.load_class, minlength=3).tolist(), strict=True)),
            "peak_load_mw": model.peak_load_mw,
            "idle_v_pu": [float(v_pu.min()), float(v_pu.max())],
            "devices": dict(Counter(device.kind for device in model.devices)),
            "p_max_kw": dict(totals),
            "storage_kwh": sum(getattr(device, "energy_kwh", 0.0) for device in model.devices),
            "pv_mean_pu": float(model.network_profiles.forecast[: time.steps, PV_COLUMN].real.mean()),
            "outdoor_mean_c": float(model.profiles.outdoor_c[: time.steps].mean()),
            "controls": [control.name for control in model.grid.bank.controls],
            "error_axes": list(model.uncertainty.axes),
            "series": dict(model.profiles.descriptions),
        }
    return {
        "time": time.model_dump(mode="json"),
        "transmission": inputs.system.describe(),
        "feeders": feeders,
        "notes": inputs.notes,
    }


def inputs_lines(found: dict[str, Any]) -> list[str]:
    time = "{steps} steps of {step_minutes} minutes from {start}; offers of {horizon} periods, committing {commit}"
    system = "Transmission: {buses} buses, {branches} branches, {generators} generators, peak {peak_load_mw:.4g} MW"
    lines = [time.format(**found["time"]), system.format(**found["transmission"])]
    if "prices" in found["transmission"]["series"]:
        lines[1] = "Transmission: a price taker"
    lines += [f"  {name}: {describe(read)}" for name, read in found["transmission"]["series"].items()]
    for name, feeder in found["feeders"].items():
        fleet = ", ".join(
            f"{count} {kind} ({feeder['p_max_kw'][kind]:,.1f} kW)" for kind, count in feeder["devices"].items()
        )
        lines += [
            f"Feeder {name}: {feeder['buses']} buses by {feeder['engine']}, peak load {feeder['peak_load_mw']:.4g} MW",
            f"  loads: {', '.join(f'{count} {kind}' for kind, count in feeder['loads'].items())}",
            f"  devices: {fleet}; {feeder['storage_kwh']:,.1f} kWh of storage",
            "  mean weather: PV at {pv_mean_pu:.1%} of its rating, {outdoor_mean_c:.1f} °C".format(**feeder),
            "  with devices off: {:.4f} to {:.4f} p.u.".format(*feeder["idle_v_pu"]),
            *(f"  {name}: {describe(read)}" for name, read in feeder["series"].items()),
        ]
    return [*lines, *(f"Note: {note}" for note in found["notes"])]


def offer_lines(found: dict[str, Any]) -> list[str]:
    gap = "" if found["gap"] is None else f", within {found['gap']:.2g} of the linear model's optimum"
    form = "causal" if found["causal"] else "anticipative"
    return [
        "Certified {shape} of rank {rank} over {periods} periods ({form} {policy} policy)".format(form=form, **found),
        f"volume {found['volume']:.6g}, log det {found['log_det']:.6f}{gap}",
        f"solved by {found['solver']} in {found['solve_seconds']:.2f} s",
        f"{'period':>6} {'lowest':>12} {'centre':>12} {'highest':>12}",
        *(
            f"{t:6} {low:12.5g} {centre:12.5g} {high:12.5g}"
            for t, (low, centre, high) in enumerate(zip(found["lowest"], found["e"], found["highest"], strict=True), 1)
        ),
    ]


def validation_lines(found: dict[str, Any]) -> list[str]:
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in found["kinds"].items())
    lines = [f"{found['samples']:,} samples ({kinds})"]
    for key, text in FAULTS.items():
        rate = found["rates"][key]
        if key == "loading_violations" and not found["limits_loading"]:
            lines.append("         no loading limit is set; max_loading_percent sets one")
            continue
        lines.append(
            f"{found[key]:8,} {text}: {rate['rate']:.3%} (95% interval {rate['low']:.3%} to {rate['high']:.3%})"
        )
    if found["no_worse"]:
        lines.append(
            f"{found['outside_stated_limits']:8,} broke the limits as stated, which are widened here (no_worse)"
        )
    if found["hunting"]:
        lines.append(f"{found['hunting']:8,} had a control that found no rest, and were judged where it was left")
    if found["frozen_controls"]:
        lines.append("Taps and capacitors were frozen.")
    if worst := found["worst"]:
        error, side = found["linear_model_error"], "outside" if worst["excess_pu"] > 0 else "inside"
        lines += [
            f"Voltages ran from {found['v_min_pu']:.5f} to {found['v_max_pu']:.5f} p.u.",
            f"Worst: node {worst['node']} in period {worst['period']} of sample {worst['sample']} ({worst['kind']}), "
            f"at {worst['v_pu']:.5f} p.u., {abs(worst['excess_pu']):.5f} {side} its limit",
            f"Tracking error: up to {power_text(found['tracking_error_max_mw'])}, "
            f"{found['tracking_error_max_mw'] / max(found['peak_load_mw'], 1e-9):.3%} of the peak load",
            f"Linear model's error: up to {error['v_max_pu']:.5f} p.u. and {power_text(error['p0_max_mw'])}",
        ]
    if found["reserve_max_mw"]:
        lines.append(
            f"Beyond the reserve that goes with each dispatch: up to {power_text(found['beyond_reserve_max_mw'])}"
        )
    if found["loading_max_percent"] is not None:
        lines.append(f"Loading: up to {found['loading_max_percent']:.1f}% of a rating")
    return lines
