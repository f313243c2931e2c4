"""The verdict on a run: a few questions, answered in words for the terminal and the report.

Each question has a function that returns its `Finding`. Those with long answers have modules of their own:
`verdict_delivery`, `verdict_limits`, `verdict_impact` and `verdict_saving`. A function for one sentence returns an
empty text where the sentence does not apply.
"""

from dataclasses import replace
from typing import Any

from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.series.keys import ProfileKeys
from tdflex.report.findings import FAULTS, Finding, faults, paragraph
from tdflex.report.verdict_delivery import DELIVERED, was_the_dispatch_delivered
from tdflex.report.verdict_impact import figures_sentences, what_it_did_to_the_grid
from tdflex.report.verdict_limits import did_any_limit_break
from tdflex.report.verdict_saving import captured_share, what_was_saved
from tdflex.results import Run
from tdflex.results.earlier_summaries import current_summary, is_of_earlier_release

__all__ = ["DELIVERED", "Finding", "captured_share", "faults", "verdict"]


def verdict(run: Run) -> list[Finding]:
    """Answer the questions that apply to a run, finished or not, in the order in which they are shown."""
    summary = current_summary(run)
    validation = summary["validation"]
    folder = RunFolder(run.path)
    scenario = folder.scenario()
    inventories = folder.inventories()
    has_baseline = len(summary["impact"]) > 1

    findings = []
    if summary["status"] != "complete":
        findings.append(_did_it_finish(summary))

    if validation["samples"]:
        findings.append(was_the_dispatch_delivered(run, inventories, scenario.offer.tolerance_mw))
    has_feeder_steps = summary["steps"] and inventories
    if has_feeder_steps:
        limits = did_any_limit_break(summary, scenario, inventories, folder)
        if not has_baseline:  # with nothing to compare them with, the figures need no question of their own
            limits = replace(limits, answer=paragraph(limits.answer, figures_sentences(summary["impact"])))
        findings.append(limits)

    # Errors that are drawn lie inside the uncertainty set, so the question is for measured ones.
    left_the_set = validation.get("outside_set", {}).get("steps")
    if left_the_set or (summary["steps"] and _has_measured_errors(scenario)):
        findings.append(_did_reality_stay_inside_the_set(summary, scenario.uncertainty.coverage))

    if "ac" in summary:
        findings.append(_did_the_grids_settle(summary))
    if summary["fallback_steps"]:
        findings.append(_was_there_always_an_offer(summary))
    if has_feeder_steps and has_baseline:
        findings.append(what_it_did_to_the_grid(summary, scenario, inventories))
    findings.append(what_was_saved(summary, scenario, is_of_earlier_release(run.summary)))
    return findings


def _did_it_finish(summary: dict[str, Any]) -> Finding:
    return Finding("Did it finish?", False, f"No, after {summary['steps']} steps: {summary['error']}")


def _was_there_always_an_offer(summary: dict[str, Any]) -> Finding:
    answer = f"No: {summary['fallback_steps']} of {summary['steps']} steps ran on a fallback."
    return Finding("Was there always an offer?", False, answer)


def _has_measured_errors(scenario: Scenario) -> bool:
    """Whether any feeder has a series with both a forecast and an outcome."""
    for feeder in scenario.feeders:
        profiles = feeder.profiles
        if isinstance(profiles, ProfileKeys) and any(series.forecast for series in profiles.series.values()):
            return True
    return False


def _did_reality_stay_inside_the_set(summary: dict[str, Any], target_coverage: float | None) -> Finding:
    """Steps outside the uncertainty set are bad news only if a sample in them had a fault."""
    question = "Did reality stay inside the uncertainty set?"
    validation = summary["validation"]
    outside = validation["outside_set"]
    if not outside["steps"]:
        answer = paragraph(f"Yes, in all {summary['steps']:,} steps.", _pv_shortfall_sentence(validation))
        return Finding(question, True, answer)

    faults_outside = faults({key: outside.get(key, 0) for key in FAULTS})
    answer = paragraph(
        _coverage_sentence(validation["coverage"], target_coverage),
        f"Of the {outside['steps']:,} outside it, {faults_outside or 'none broke a limit'}.",
        _pv_shortfall_sentence(validation),
    )
    return Finding(question, False if faults_outside else None, answer)


def _pv_shortfall_sentence(validation: dict[str, Any]) -> str:
    """PV that has less sun than its set-point needs gives what it has, and the rest reaches the substation."""
    samples = validation.get("pv_shortfalls")
    if not samples:
        return ""
    amounts = []
    if validation["outside_set"].get("pv_shortfalls"):
        amounts.append(f"{validation['outside_set']['pv_shortfalls']:,} of them realized outside the set")
    if validation.get("pv_shortfall_mwh"):
        amounts.append(f"{validation['pv_shortfall_mwh']:,.3f} MWh short as realized")
    details = f" ({', '.join(amounts)})" if amounts else ""
    return (
        f"In {samples:,} samples PV had less than its set-point and gave what it had{details}, which is no violation."
    )


def _coverage_sentence(coverage: float, target_coverage: float | None) -> str:
    if target_coverage:
        return f"In {coverage:.1%} of the steps, where {100 * target_coverage:g}% was asked for."
    return f"In {coverage:.1%} of the steps."


def _did_the_grids_settle(summary: dict[str, Any]) -> Finding:
    """Whether the boundary iteration with the AC transmission flow converged in every step, in the baselines too."""
    ac = summary["ac"]
    sentences = [_settling_sentence(ac, summary["steps"]), _transmission_sentence(ac)]
    all_settled = not ac["unsettled_steps"]
    for name, baseline in summary["references"].items():
        unsettled_steps = baseline.get("ac", {}).get("unsettled_steps")
        if unsettled_steps:
            sentences.append(f"In the {name} baseline, {unsettled_steps:,} did not converge.")
            all_settled = False
    return Finding("Did the two grids converge in AC?", all_settled, paragraph(*sentences))


def _settling_sentence(ac: dict[str, Any], steps: int) -> str:
    if not ac["unsettled_steps"]:
        return f"Yes, in all {steps:,} steps."
    return (
        f"No: {ac['unsettled_steps']:,} of {steps:,} steps did not converge, so their feeders were validated at a "
        f"voltage that the system may not give. The first was {ac['first_fault']}."
    )


def _transmission_sentence(ac: dict[str, Any]) -> str:
    """The figures cover the steps that converged, of which there may be none."""
    if ac["v_min_pu"] is None:
        return ""
    subject = "In the others, transmission voltages" if ac["unsettled_steps"] else "Transmission voltages"
    return (
        f"{subject} ran from {ac['v_min_pu']:.4f} to {ac['v_max_pu']:.4f} p.u., loading reached "
        f"{ac['loading_max_percent']:.0f}%, and {ac['losses_mwh']:,.2f} MWh was lost, which is not in the cost."
    )
