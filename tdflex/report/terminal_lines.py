"""What the commands `check`, `offer` and `validate` print. Each function takes what its command prints with --json."""

from typing import Any

from tdflex.feeders.series.description import describe
from tdflex.report.findings import FAULTS, power_text
from tdflex.report.verdict_delivery import SMALLEST_PEAK_MW


def inputs_lines(inputs: dict[str, Any]) -> list[str]:
    time = inputs["time"]
    lines = [
        f"{time['steps']} steps of {time['step_minutes']} minutes from {time['start']}; "
        f"offers of {time['horizon']} periods, committing {time['commit']}"
    ]
    lines += _transmission_lines(inputs["transmission"])
    for name, feeder in inputs["feeders"].items():
        lines += _feeder_lines(name, feeder)
    lines += [f"Note: {note}" for note in inputs["notes"]]
    return lines


def _transmission_lines(system: dict[str, Any]) -> list[str]:
    if "prices" in system["series"]:
        heading = "Transmission: a price taker"
    else:
        heading = (
            f"Transmission: {system['buses']} buses, {system['branches']} branches, "
            f"{system['generators']} generators, peak {system['peak_load_mw']:.4g} MW"
        )
    return [heading, *_series_lines(system["series"])]


def _feeder_lines(name: str, feeder: dict[str, Any]) -> list[str]:
    loads = [f"{count} {load_class}" for load_class, count in feeder["loads"].items()]
    devices = [f"{count} {kind} ({feeder['p_max_kw'][kind]:,.1f} kW)" for kind, count in feeder["devices"].items()]
    idle_low_pu, idle_high_pu = feeder["idle_v_pu"]
    return [
        f"Feeder {name}: {feeder['buses']} buses by {feeder['engine']}, peak load {feeder['peak_load_mw']:.4g} MW",
        f"  loads: {', '.join(loads)}",
        f"  devices: {', '.join(devices)}; {feeder['storage_kwh']:,.1f} kWh of storage",
        f"  mean weather: PV at {feeder['pv_mean_pu']:.1%} of its rating, {feeder['outdoor_mean_c']:.1f} °C",
        f"  with devices off: {idle_low_pu:.4f} to {idle_high_pu:.4f} p.u.",
        *_series_lines(feeder["series"]),
    ]


def _series_lines(series: dict[str, Any]) -> list[str]:
    return [f"  {name}: {describe(description)}" for name, description in series.items()]


def offer_lines(offer: dict[str, Any]) -> list[str]:
    form = "causal" if offer["causal"] else "anticipative"
    size = f"volume {offer['volume']:.6g}, log det {offer['log_det']:.6f}"
    if offer["gap"] is not None:
        size += f", within {offer['gap']:.2g} of the linear model's optimum"
    lines = [
        f"Certified {offer['shape']} of rank {offer['rank']} over {offer['periods']} periods "
        f"({form} {offer['policy']} policy)",
        size,
        f"solved by {offer['solver']} in {offer['solve_seconds']:.2f} s",
        f"{'period':>6} {'lowest':>12} {'centre':>12} {'highest':>12}",
    ]
    for t, centre_mw in enumerate(offer["e"]):
        lines.append(f"{t + 1:6} {offer['lowest'][t]:12.5g} {centre_mw:12.5g} {offer['highest'][t]:12.5g}")
    return lines


def validation_lines(validation: dict[str, Any]) -> list[str]:
    lines = _count_lines(validation)
    if validation["frozen_controls"]:
        lines.append("Taps and capacitors were frozen.")
    if validation["worst"]:
        lines += _extreme_lines(validation)
    if validation["reserve_max_mw"]:
        beyond_reserve = power_text(validation["beyond_reserve_max_mw"])
        lines.append(f"Beyond the deviation allowance (reserve_mw) of each dispatch: up to {beyond_reserve}")
    if validation["loading_max_percent"] is not None:
        lines.append(f"Loading: up to {validation['loading_max_percent']:.1f}% of a rating")
    return lines


def _count_lines(validation: dict[str, Any]) -> list[str]:
    """How many samples there were, and how many had each fault."""
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in validation["kinds"].items())
    lines = [f"{validation['samples']:,} samples ({kinds})"]
    for key, text in FAULTS.items():
        if key == "loading_violations" and not validation["limits_loading"]:
            lines.append("         no loading limit is set; max_loading_percent sets one")
            continue
        rate = validation["rates"][key]
        interval = f"95% interval {rate['low']:.3%} to {rate['high']:.3%}"
        lines.append(f"{validation[key]:8,} {text}: {rate['rate']:.3%} ({interval})")
    if validation["no_worse"]:
        outside_stated = validation["outside_stated_limits"]
        lines.append(f"{outside_stated:8,} broke the limits as stated, which are widened here (no_worse)")
    if validation["hunting"]:
        lines.append(f"{validation['hunting']:8,} had a control that was hunting, and were validated where it was left")
    return lines


def _extreme_lines(validation: dict[str, Any]) -> list[str]:
    """The worst voltage, tracking error and error of the linear model, over the samples that converged."""
    worst = validation["worst"]
    side = "outside" if worst["excess_pu"] > 0 else "inside"
    tracking_error_mw = validation["tracking_error_max_mw"]
    tracking_share = tracking_error_mw / max(validation["peak_load_mw"], SMALLEST_PEAK_MW)
    model_error = validation["linear_model_error"]
    return [
        f"Voltages ran from {validation['v_min_pu']:.5f} to {validation['v_max_pu']:.5f} p.u.",
        f"Worst: node {worst['node']} in period {worst['period']} of sample {worst['sample']} ({worst['kind']}), "
        f"at {worst['v_pu']:.5f} p.u., {abs(worst['excess_pu']):.5f} {side} its limit",
        f"Tracking error: up to {power_text(tracking_error_mw)}, {tracking_share:.3%} of the peak load",
        f"Linear model's error: up to {model_error['v_max_pu']:.5f} p.u. and {power_text(model_error['p0_max_mw'])}",
    ]
