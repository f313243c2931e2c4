"""The verdict on the transmission branches under the feeders' realized power.

`branches` is that entry of a run's summary, which `federation/store/branch_loading.py` describes.
"""

from typing import Any

from tdflex.agents.operator.branch_watch import OVERLOADED_PERCENT
from tdflex.report.findings import paragraph

MOST_NAMED = 3


def overload_sentence(summary: dict[str, Any]) -> str:
    """What passed its rating in the coordinated run; empty if nothing did."""
    branches = summary.get("branches")
    if not branches:
        return _highest_ac_loading_sentence(summary)
    if not branches["overloaded_steps"]:
        return ""
    return paragraph(
        _overloads_sentence(branches, summary["steps"]),
        _cause_sentence(branches),
        _partly_checked_sentence(branches),
    )


def _highest_ac_loading_sentence(summary: dict[str, Any]) -> str:
    """Earlier releases kept only the AC flow's highest loading."""
    percent = summary.get("ac", {}).get("loading_max_percent") or 0
    if percent <= OVERLOADED_PERCENT:
        return ""
    return f"In the AC flow, a transmission branch was above its rating, at up to {percent:.1f}%."


def _overloads_sentence(branches: dict[str, Any], run_steps: int) -> str:
    steps = branches["overloaded_steps"]
    percent = branches["loading_max_percent"]
    if branches["steps"] == run_steps:
        when = f"in {steps:,} of {run_steps:,} steps"
    else:
        when = f"in {steps:,} of the {branches['steps']:,} steps whose flows are known"

    named = branches["overloaded"][:MOST_NAMED]
    # A step that an earlier release solved in AC has an overload with no name.
    is_one_branch = branches["overloaded_branches"] == 1 and named[0]["steps"] == steps
    if is_one_branch:
        return f"In the transmission system, {named[0]['branch']} was above its rating {when}, at up to {percent:.1f}%."

    statement = f"A transmission branch was above its rating {when}, at up to {percent:.1f}%"
    if not named:
        return f"{statement}."
    each = [f"{one['branch']} in {one['steps']:,} of them, up to {one['loading_max_percent']:.1f}%" for one in named]
    unnamed = branches["overloaded_branches"] - len(named)
    if unnamed:
        each.append(f"and {unnamed:,} more")
    return f"{statement}: {'; '.join(each)}."


def _cause_sentence(branches: dict[str, Any]) -> str:
    if branches["ac_steps"]:
        return "The DC dispatch leaves no room on a branch for reactive power, losses or the feeders' deviations."
    return "The dispatch leaves no room on a branch for the feeders' deviations from it."


def _partly_checked_sentence(branches: dict[str, Any]) -> str:
    if not branches["partly_checked_steps"]:
        return ""
    return f"In {branches['partly_checked_steps']:,} of the steps, branches that were not watched may have been too."
