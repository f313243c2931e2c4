"""Results in words, for the terminal and the report."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexcore.problems.uncertainty import LOAD_CLASSES
from tdflex.federation.scenario.inputs import Inputs
from tdflex.federation.scenario.keys import Feeder
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.files.complaints import listed
from tdflex.results import Run

DELIVERED = 0.005  # tracking error, as a share of the feeder's peak load, up to which a dispatch counts as delivered
FAULTS = {
    "voltage_violations": "broke a voltage limit",
    "device_violations": "broke a device limit",
    "loading_violations": "broke a loading limit",
    "not_converged": "did not converge",
}


@dataclass(frozen=True)
class Finding:
    question: str
    good: bool | None
    answer: str


def verdict(run: Run) -> list[Finding]:
    summary, findings = run.summary, []
    if summary["status"] != "complete":
        findings.append(Finding("Did it finish?", False, f"No, after {summary['steps']} steps: {summary['error']}"))
    if summary["validation"]["samples"]:
        scenario = RunFolder(run.path).scenario()
        findings += [_delivery(run, scenario.offer.tolerance_mw), _limits(summary["validation"], scenario.feeders)]
    if summary["fallback_steps"]:
        answer = f"No: {summary['fallback_steps']} of {summary['steps']} steps ran on a fallback."
        findings.append(Finding("Was there always an offer?", False, answer))
    return [*findings, _saving(summary)]


def _delivery(run: Run, tolerance_mw: float) -> Finding:
    question = "Was the dispatch delivered?"
    errors_mw = run.steps.groupby("feeder")["tracking_error_max_mw"].max()
    if run.summary["validation"]["not_converged"]:
        return Finding(question, False, "Not known, as some power flows did not converge.")
    peaks = RunFolder(run.path).inventories()
    peak_mw = np.array([max(peaks[name].peak_load_mw, 1e-9) for name in errors_mw.index])
    beyond = (errors_mw.to_numpy() - tolerance_mw) / peak_mw
    worst, good = beyond.argmax(), bool(beyond.max() <= DELIVERED)
    error_mw = errors_mw.iloc[worst]
    where = f" at feeder {errors_mw.index[worst]}, the worst for its size" if len(peaks) > 1 else ""
    allowed = f", with a tolerance of {_power(tolerance_mw)}" if tolerance_mw else ""
    size = f"{_power(error_mw)}{where} ({error_mw / peak_mw[worst]:.2%} of the peak load{allowed})"
    return Finding(question, good, f"Yes, to within {size}." if good else f"No: it was missed by up to {size}.")


def _power(mw: float) -> str:
    return f"{mw:.4g} MW" if mw >= 1 else f"{1e3 * mw:.4g} kW"


def _limits(tally: dict[str, Any], feeders: Sequence[Feeder]) -> Finding:
    found = faults(tally)
    answer = (
        f"Yes: of {tally['samples']:,} AC samples, {found}." if found else f"No, in {tally['samples']:,} AC samples."
    )
    if tally["v_min_pu"] is not None:
        answer += f" Voltages ran from {tally['v_min_pu']:.4f} to {tally['v_max_pu']:.4f} p.u."
    if widened := [keys.name for keys in feeders if keys.outside_limits == "no_worse"]:
        answer += f" In feeder {listed(widened)}, limits are widened to what it reaches with devices off (no_worse)."
    if (loading := tally["loading_max_percent"] or 0) > 100 and not tally["loading_violations"]:
        unlimited = any(keys.max_loading_percent is None for keys in feeders)
        answer += f" Loading reached {loading:.0f}% of a rating{'; max_loading_percent would limit it' * unlimited}."
    return Finding("Did any limit break?", not found, answer)


def faults(tally: dict[str, Any]) -> str:
    return ", ".join(f"{tally[key]:,} {text}" for key, text in FAULTS.items() if tally[key])


def central_fallbacks(summary: dict[str, Any]) -> int:
    return int(summary["references"].get("centralized", {}).get("fallback_steps", 0))


def captured_share(summary: dict[str, Any]) -> float | None:
    """Of central control's saving over no coordination; None where there is no such saving, or it is no optimum."""
    ours, alone, central = (summary["cost"].get(name) for name in ("coordinated", "uncoordinated", "centralized"))
    if central_fallbacks(summary):
        return None
    if ours is None or alone is None or central is None or alone - central <= 1e-7 * abs(alone):
        return None
    return (alone - ours) / (alone - central)


def _saving(summary: dict[str, Any]) -> Finding:
    cost, question = summary["cost"], "What was saved?"
    if "uncoordinated" not in cost:
        return Finding(question, None, f"The cost was {cost['coordinated']:,.2f}. Set baselines: true to compare it.")
    if cost["uncoordinated"] is None:
        reason = summary["references"]["uncoordinated"]["error"]
        return Finding(question, None, f"The cost was {cost['coordinated']:,.2f}. Without coordination, {reason}.")
    saving = cost["uncoordinated"] - cost["coordinated"]
    both = f"it cost {cost['coordinated']:,.2f}, against {cost['uncoordinated']:,.2f} with no coordination."
    answer = f"{saving:,.2f}: {both}" if saving >= 0 else f"Nothing. Coordination lost {-saving:,.2f}: {both}"
    if (share := captured_share(summary)) is not None:
        answer += f" Central control would save {cost['uncoordinated'] - cost['centralized']:,.2f}"
        answer += f"; this is {share:.1%} of that." if share > 0 else "."
    elif steps := central_fallbacks(summary):
        answer += f" Central control is no yardstick: in {steps} of {summary['steps']} steps it ran on a fallback."
    for name, reference in summary["references"].items():
        if "error" in reference:
            answer += f" The {name} reference has no cost: {reference['error']}."
        if found := faults(reference.get("validation") or dict.fromkeys(FAULTS)):
            answer += f" Of the {name} reference's samples, {found}."
    return Finding(question, saving >= 0, answer)


def describe_inputs(inputs: Inputs) -> dict[str, Any]:
    case, time, feeders = inputs.system.case, inputs.scenario.time, {}
    for name, model in inputs.models.items():
        v_pu, totals = model.idle_flows().v_pu, Counter[str]()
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
            "pv_mean_pu": float(model.profiles.pv_pu[: time.steps].mean()),
            "outdoor_mean_c": float(model.profiles.outdoor_c[: time.steps].mean()),
        }
    return {
        "time": time.model_dump(mode="json"),
        "transmission": {
            "buses": len(case.load_mw),
            "branches": len(case.from_bus),
            "generators": len(case.gen_bus),
            "peak_load_mw": float(inputs.system.levels.max() * case.load_mw.sum() + case.fixed_mw.sum()),
        },
        "feeders": feeders,
        "notes": inputs.notes,
    }


def inputs_lines(found: dict[str, Any]) -> list[str]:
    time = "{steps} steps of {step_minutes} minutes from {start}; offers of {horizon} periods, committing {commit}"
    system = "Transmission: {buses} buses, {branches} branches, {generators} generators, peak {peak_load_mw:.4g} MW"
    lines = [time.format(**found["time"]), system.format(**found["transmission"])]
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
        lines.append(
            f"{found[key]:8,} {text}: {rate['rate']:.3%} (95% interval {rate['low']:.3%} to {rate['high']:.3%})"
        )
    if worst := found["worst"]:
        error, side = found["linear_model_error"], "outside" if worst["excess_pu"] > 0 else "inside"
        lines += [
            f"Voltages ran from {found['v_min_pu']:.5f} to {found['v_max_pu']:.5f} p.u.",
            f"Worst: node {worst['node']} in period {worst['period']} of sample {worst['sample']} ({worst['kind']}), "
            f"at {worst['v_pu']:.5f} p.u., {abs(worst['excess_pu']):.5f} {side} its limit",
            f"Tracking error: up to {_power(found['tracking_error_max_mw'])}, "
            f"{found['tracking_error_max_mw'] / max(found['peak_load_mw'], 1e-9):.3%} of the peak load",
            f"Linear model's error: up to {error['v_max_pu']:.5f} p.u. and {_power(error['p0_max_mw'])}",
        ]
    if found["loading_max_percent"] is not None:
        lines.append(f"Loading: up to {found['loading_max_percent']:.1f}% of a rating")
    return lines
