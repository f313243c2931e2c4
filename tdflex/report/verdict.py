"""Results in words, for the terminal and the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdflex.federation.scenario.keys import Feeder
from tdflex.federation.scenario.names import slug
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.series.keys import ProfileKeys
from tdflex.results import Run

DELIVERED = 0.005  # tracking error, as a share of the feeder's peak load, up to which a dispatch counts as delivered
DELIVERED_WITH_BANDS = 0.01  # the same where controls act: loads follow a voltage that may rest anywhere in a band
CENT = 0.005  # what does not show in two decimals
PARTS = {"storage": "stored energy", "reserve": "reserve", "wear": "wear", "comfort": "comfort"}
ABOVE_CENTRAL = (
    " A share can pass 100% because central control is the optimum of one window in the linear model: it sees neither"
    " later windows nor the curve of the losses."
)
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
        findings += [_delivery(run, scenario.offer.tolerance_mw), _limits(run, scenario.feeders)]
    elif summary["steps"] and len(run.steps):
        findings.append(Finding("Did any limit break?", None, "Not known, as no feeder reported any samples."))
    if (outside := summary["validation"].get("outside_set", {})).get("steps") or _has_forecasts(run):
        findings.append(_coverage(summary, outside, RunFolder(run.path).scenario().uncertainty.coverage))
    if "ac" in summary:
        findings.append(_settled(summary))
    if summary["fallback_steps"]:
        answer = f"No: {summary['fallback_steps']} of {summary['steps']} steps ran on a fallback."
        findings.append(Finding("Was there always an offer?", False, answer))
    return [*findings, _saving(summary)]


def _settled(summary: dict[str, Any]) -> Finding:
    ac, answer = summary["ac"], f"Yes, in all {summary['steps']:,} steps."
    if unsettled := ac["unsettled_steps"]:
        answer = (
            f"No: {unsettled:,} of {summary['steps']:,} steps did not settle, so their feeders were judged at a "
            f"voltage that the system may not give. The first was {ac['first_fault']}."
        )
    if ac["v_min_pu"] is not None:
        answer += (
            f" {'In the others, t' if unsettled else 'T'}ransmission voltages ran from {ac['v_min_pu']:.4f} to "
            f"{ac['v_max_pu']:.4f} p.u., loading reached {ac['loading_max_percent']:.0f}%, and "
            f"{ac['losses_mwh']:,.2f} MWh was lost, which is not in the cost."
        )
    for name, reference in summary["references"].items():
        if steps := reference.get("ac", {}).get("unsettled_steps"):
            answer += f" In the {name} reference, {steps:,} did not settle."
            unsettled += steps
    return Finding("Did the two grids settle in AC?", not unsettled, answer)


def _has_forecasts(run: Run) -> bool:
    chosen = (
        keys.profiles for keys in RunFolder(run.path).scenario().feeders if isinstance(keys.profiles, ProfileKeys)
    )
    return bool(run.summary["steps"]) and any(series.forecast for each in chosen for series in each.series.values())


def _delivery(run: Run, tolerance_mw: float) -> Finding:
    """In the steps inside the set: outside it, the rest of the error reaches the substation by design."""
    question, peaks, steps = "Was the dispatch delivered?", RunFolder(run.path).inventories(), run.steps
    error_mw = np.fmax(steps["tracking_error_max_mw"], (steps["realized_mw"] - steps["dispatch_mw"]).abs())
    if run.summary["validation"]["not_converged"] or error_mw.isna().any():
        return Finding(question, False, "Not known, as some power flows did not converge.")
    inside = steps["inside_set"]
    apart = (
        ""
        if inside.all()
        else f" In the steps outside the set, it was missed by up to {power_text(error_mw[~inside].max())}."
    )
    if not inside.any():
        return Finding(question, False, f"No step was inside the set.{apart}")
    error_mw = (error_mw - steps["reserve_mw"]).clip(lower=0)[inside]
    reserve = steps["reserve_mw"].any()  # it then includes any tolerance
    peak_mw = steps["feeder"][inside].map(lambda name: max(peaks[name].peak_load_mw, 1e-9))
    beyond = (error_mw - tolerance_mw * (not reserve)) / peak_mw
    beyond -= steps["feeder"][inside].map(lambda name: DELIVERED_WITH_BANDS if peaks[name].controls_act else DELIVERED)
    worst, good = beyond.idxmax(), bool(beyond.max() <= 0)
    where = f" at feeder {steps['feeder'][worst]}, the worst for its size" if len(peaks) > 1 else ""
    allowed = f", with a tolerance of {power_text(tolerance_mw)}" if tolerance_mw and not reserve else ""
    size = f"{power_text(error_mw[worst])}{' beyond the reserve that was bought' * bool(reserve)}{where}"
    size += f" ({error_mw[worst] / peak_mw[worst]:.2%} of the peak load{allowed})"
    return Finding(
        question, good, (f"Yes, to within {size}." if good else f"No: it was missed by up to {size}.") + apart
    )


def _coverage(summary: dict[str, Any], outside: dict[str, int], asked: float | None) -> Finding:
    question, steps = "Did reality stay inside the set?", summary["steps"]
    if not outside["steps"]:
        return Finding(question, True, f"Yes, in all {steps:,} steps.")
    broke = ", ".join(f"{outside[key]:,} {text}" for key, text in FAULTS.items() if outside.get(key))
    aim = f", where {100 * asked:g}% was asked for" if asked else ""
    answer = f"In {summary['validation']['coverage']:.1%} of the steps{aim}. Of the {outside['steps']:,} outside it, "
    return Finding(question, False if broke else None, f"{answer}{broke or 'none broke a limit'}.")


def power_text(mw: float) -> str:
    return f"{mw:.4g} MW" if mw >= 1 else f"{1e3 * mw:.4g} kW"


def _limits(run: Run, feeders: Sequence[Feeder]) -> Finding:
    tally, inventories = run.summary["validation"], RunFolder(run.path).inventories()
    found, samples, stated = faults(tally), f"{tally['samples']:,} AC samples", tally.get("outside_stated_limits", 0)
    widened = [keys.name for keys in feeders if inventories[keys.name].no_worse or keys.outside_limits == "no_worse"]
    answer = f"Yes: of {samples}, {found}." if found else f"No, in {samples}."
    if widened and stated:
        worse = tally["voltage_violations"] + tally["loading_violations"]
        answer = f"Yes: {stated:,} of {samples} were outside the stated limits, as the feeder is with its devices off."
        answer += f" The dispatch made that worse in {worse:,}." if worse else " The dispatch did not make it worse."
        answer += f" In all, {found}." * bool(found)
    elif not found and (unseen := _beyond_limits(run, feeders, widened)):
        found = answer = (
            f"Yes: the realized voltages of feeder {unseen} were outside its limits, though it counts none."
        )
    if (outside := tally.get("outside_set", {})).get("steps") and found:
        inside = faults({key: tally[key] - outside.get(key, 0) for key in FAULTS})
        answer += f" Inside the set, {inside or 'none did'}."
    if tally["v_min_pu"] is not None:
        answer += f" Voltages ran from {tally['v_min_pu']:.4f} to {tally['v_max_pu']:.4f} p.u."
    if widened:
        answer += f" In feeder {listed(widened)}, limits are widened to what it reaches with devices off (no_worse)."
    if hunting := tally.get("hunting"):
        answer += f" In {hunting:,} samples a control found no rest, and was judged where it was left."
    unsaid = {name for name, each in inventories.items() if each.columns is None and each.engine == "OpenDSS"}
    if frozen := [
        k.name for k in feeders if k.controls == "frozen" and (inventories[k.name].controls or k.name in unsaid)
    ]:
        answer += (
            f" In feeder {listed(frozen)}, taps and capacitors were frozen, so real ones could give other voltages."
        )
    if (loading := tally["loading_max_percent"] or 0) > 100 and not tally["loading_violations"]:
        unlimited = any(keys.max_loading_percent is None for keys in feeders)
        answer += f" Loading reached {loading:.0f}% of a rating{'; max_loading_percent would limit it' * unlimited}."
    return Finding("Did any limit break?", False if found else None if widened and stated else True, answer)


def _beyond_limits(run: Run, feeders: Sequence[Feeder], widened: Sequence[str]) -> str:
    """The feeders of other makers whose own voltages contradict their counts."""
    folder, named = RunFolder(run.path), []
    external, inventories = folder.scenario().external, folder.inventories()
    for keys in feeders:
        if f"feeder-{slug(keys.name)}" in external and keys.name not in widened and keys.voltage_limits_pu != "network":
            away = inventories[keys.name].distance_km > 0  # a source's own bus has no limits
            reports = (record.feeders[keys.name].report for record in folder.records())
            low, high = keys.voltage_limits_pu
            v_pu = np.concatenate(
                [[low], *(each.v_pu[away | ~away.any()] for each in reports if each.v_pu is not None)]
            )
            named += [keys.name] * bool(v_pu.min() < low or v_pu.max() > high)
    return listed(named)


def faults(tally: dict[str, Any]) -> str:
    return ", ".join(f"{tally[key]:,} {text}" for key, text in FAULTS.items() if tally[key])


def central_fallbacks(summary: dict[str, Any]) -> int:
    return int(summary["references"].get("centralized", {}).get("fallback_steps", 0))


def captured_share(summary: dict[str, Any]) -> float | None:
    """Of central control's saving over no coordination; None where there is no such saving, or it is no optimum."""
    if "saving" in summary:
        return None if (percent := summary["saving"]["share_percent"]) is None else percent / 100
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
    found = summary.get("saving", {})  # a run of the first release has its realized costs alone
    cost, kind = found.get("expected", cost), "is expected to cost" if found else "cost"
    saving = cost["uncoordinated"] - cost["coordinated"]
    both = f"it {kind} {cost['coordinated']:,.2f}, against {cost['uncoordinated']:,.2f} with no coordination."
    answer = f"{saving:z,.2f}: {both}" if saving > -CENT else f"Nothing. Coordination lost {-saving:,.2f}: {both}"
    answer += _parts(found) if found else ""
    if (share := captured_share(summary)) is not None:
        error = f" ± {percent:.1f}" if (percent := found.get("share_error_percent")) else ""
        answer += f" Central control would save {cost['uncoordinated'] - cost['centralized']:,.2f}"
        answer += f"; this is {100 * share:.1f}{error}% of that." if share > 0 else "."
        answer += ABOVE_CENTRAL * (round(100 * share, 1) > 100)
    elif found:
        answer += f" There is no share, since {found['reason']}."
    elif steps := central_fallbacks(summary):
        answer += f" Central control is no yardstick: in {steps} of {summary['steps']} steps it ran on a fallback."
    for name, reference in summary["references"].items():
        if "error" in reference:
            answer += f" The {name} reference has no cost: {reference['error']}."
        if broke := faults(reference.get("validation") or dict.fromkeys(FAULTS)):
            answer += f" Of the {name} reference's samples, {broke}."
    return Finding(question, saving > -CENT, answer)


def _parts(saving: dict[str, Any]) -> str:
    parts = dict(saving["parts"])
    named = {
        "energy": parts.pop("generation") + parts.pop("imbalance"),
        **{PARTS[key]: each for key, each in parts.items()},
    }
    shown = ", ".join(f"{each:,.2f} in {name}" for name, each in named.items() if abs(each) >= CENT)
    text, indoor_c = f" Its parts: {shown}." if shown else "", saving["indoor_c"]
    if indoor_c["coordinated"] is not None and abs(saving["buildings"]) >= CENT:
        text += (
            f" Buildings account for {saving['buildings']:,.2f} of the energy, and averaged "
            f"{indoor_c['coordinated']:.1f} °C indoors against {indoor_c['uncoordinated']:.1f} °C"
        )
        text += "." if parts["comfort"] else "; discomfort_cost would put a price on that."
    return text
