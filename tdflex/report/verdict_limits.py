"""The verdict's answer to "Did any limit break?".

`tally` is the `validation` of a run's summary: its counts of AC samples, and the extremes over them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdflex.agents.messages.schema import Inventory
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.store.run_folder import RunFolder
from tdflex.federation.store.saving import external_feeders
from tdflex.feeders.files.error_text import listed
from tdflex.report.findings import FAULTS, Finding, faults, paragraph
from tdflex.report.verdict_transmission import overload_sentence

LIMITS_QUESTION = "Did any limit break?"


def did_any_limit_break(
    summary: dict[str, Any], scenario: Scenario, inventories: Mapping[str, Inventory], folder: RunFolder
) -> Finding:
    """A transmission branch above its rating is bad news, whatever the feeders' samples show."""
    in_feeders = _in_the_feeders(summary["validation"], scenario, inventories, folder)
    branch_sentence = overload_sentence(summary)
    if not branch_sentence:
        return in_feeders
    feeder_sentences = in_feeders.answer[0].lower() + in_feeders.answer[1:]
    return Finding(LIMITS_QUESTION, False, f"Yes. {branch_sentence} In the feeders, {feeder_sentences}")


def _in_the_feeders(
    tally: dict[str, Any], scenario: Scenario, inventories: Mapping[str, Inventory], folder: RunFolder
) -> Finding:
    """Any fault is bad news. Samples that break only limits that the idle feeder breaks too are neither."""
    if not tally["samples"]:
        return Finding(LIMITS_QUESTION, None, "Not known, as no feeder reported any samples.")

    feeders = scenario.feeders
    widened = [feeder.name for feeder in feeders if has_widened_limits(feeder, inventories[feeder.name])]
    has_faults = bool(faults(tally))
    if (
        not widened
        and tally.get("outside_stated_limits", 0) > tally["voltage_violations"] + tally["loading_violations"]
    ):
        # Some period was widened that the inventories did not foresee, as they look only at a run's extreme periods.
        widened = [feeder.name for feeder in feeders if feeder.outside_limits == "auto"]

    good: bool | None
    if widened and tally.get("outside_stated_limits"):
        good = False if has_faults else None
        opening = _outside_stated_limits_sentences(tally)
    elif has_faults:
        good = False
        opening = f"Yes: of {tally['samples']:,} AC samples, {faults(tally)}."
    else:
        uncounted_sentence = _uncounted_violations_sentence(scenario, inventories, folder, widened)
        good = not uncounted_sentence
        opening = uncounted_sentence or f"No, in {tally['samples']:,} AC samples."

    answer = paragraph(
        opening,
        _inside_the_set_sentence(tally) if good is False else "",
        _voltage_range_sentence(tally),
        _widened_limits_sentence(widened),
        _hunting_sentence(tally),
        _frozen_controls_sentence(feeders, inventories),
        _loading_sentence(tally, feeders),
    )
    return Finding(LIMITS_QUESTION, good, answer)


def has_widened_limits(feeder: Feeder, inventory: Inventory) -> bool:
    """Whether the feeder's limits are widened to what it reaches with its devices off."""
    return inventory.no_worse or feeder.outside_limits == "no_worse"


def voltage_limits_pu(feeder: Feeder, inventory: Inventory) -> Sequence[float]:
    """The limits that the feeder reported, or else the scenario's, or none if those are the network's own."""
    if inventory.v_limits_pu:
        return inventory.v_limits_pu
    if isinstance(feeder.voltage_limits_pu, str):
        return ()
    return feeder.voltage_limits_pu


def _outside_stated_limits_sentences(tally: dict[str, Any]) -> str:
    """With widened limits, a violation means that the dispatch made things worse than the idle feeder has them."""
    made_worse = tally["voltage_violations"] + tally["loading_violations"]
    all_faults = faults(tally)
    return paragraph(
        f"Yes: {tally['outside_stated_limits']:,} of {tally['samples']:,} AC samples were outside the stated limits, "
        "as the feeder is with its devices off.",
        f"The dispatch made that worse in {made_worse:,}." if made_worse else "The dispatch did not make it worse.",
        f"In all, {all_faults}." if all_faults else "",
    )


def _uncounted_violations_sentence(
    scenario: Scenario, inventories: Mapping[str, Inventory], folder: RunFolder, widened: Sequence[str]
) -> str:
    """An external feeder federate counts its own violations, so its voltages are checked against its counts."""
    external = external_feeders(scenario)
    names = []
    for feeder in scenario.feeders:
        if feeder.name not in external or feeder.name in widened or feeder.voltage_limits_pu == "network":
            continue
        low_pu, high_pu = feeder.voltage_limits_pu
        v_pu = _realized_voltages_pu(feeder.name, inventories[feeder.name], folder)
        if v_pu.size and (v_pu.min() < low_pu or v_pu.max() > high_pu):
            names.append(feeder.name)
    if not names:
        return ""
    return f"Yes: the realized voltages of feeder {listed(names)} were outside its limits, though it counts none."


def _realized_voltages_pu(feeder: str, inventory: Inventory, folder: RunFolder) -> np.ndarray:
    """Every voltage that a feeder reported, but those at its source's bus, which has no limits."""
    limited = inventory.distance_km > 0
    if not limited.any():  # without distances, the source cannot be told from the other nodes
        limited = np.ones_like(limited)
    reported_pu = [np.empty(0)]
    for record in folder.records():
        v_pu = record.feeders[feeder].report.v_pu
        if v_pu is not None:
            reported_pu.append(v_pu[limited])
    return np.concatenate(reported_pu)


def _inside_the_set_sentence(tally: dict[str, Any]) -> str:
    """An offer guarantees nothing outside the uncertainty set, so the faults inside it are stated on their own."""
    outside = tally.get("outside_set", {})
    if not outside.get("steps"):
        return ""
    inside = {key: tally[key] - outside.get(key, 0) for key in FAULTS}
    return f"Inside the uncertainty set, {faults(inside) or 'none did'}."


def _voltage_range_sentence(tally: dict[str, Any]) -> str:
    if tally["v_min_pu"] is None:
        return ""
    return f"Voltages ran from {tally['v_min_pu']:.4f} to {tally['v_max_pu']:.4f} p.u. in the samples."


def _widened_limits_sentence(widened: Sequence[str]) -> str:
    if not widened:
        return ""
    return f"In feeder {listed(widened)}, limits are widened to what it reaches with devices off (no_worse)."


def _hunting_sentence(tally: dict[str, Any]) -> str:
    if not tally.get("hunting"):
        return ""
    return f"In {tally['hunting']:,} samples a control was hunting, and they were validated where it was left."


def _frozen_controls_sentence(feeders: Sequence[Feeder], inventories: Mapping[str, Inventory]) -> str:
    frozen = [
        feeder.name
        for feeder in feeders
        if feeder.controls == "frozen" and _may_have_controls(inventories[feeder.name])
    ]
    if not frozen:
        return ""
    return f"In feeder {listed(frozen)}, taps and capacitors were frozen, so real ones could give other voltages."


def _may_have_controls(inventory: Inventory) -> bool:
    """An inventory of the first release has no `columns`, and does not list an OpenDSS feeder's controls."""
    controls_unknown = inventory.columns is None and inventory.engine == "OpenDSS"
    return bool(inventory.controls) or controls_unknown


def _loading_sentence(tally: dict[str, Any], feeders: Sequence[Feeder]) -> str:
    """Loading above a rating is mentioned even where no limit makes it a violation."""
    loading_percent = tally["loading_max_percent"] or 0
    if loading_percent <= 100 or tally["loading_violations"]:
        return ""
    if any(feeder.max_loading_percent is None for feeder in feeders):
        return f"Loading reached {loading_percent:.0f}% of a rating; max_loading_percent would limit it."
    return f"Loading reached {loading_percent:.0f}% of a rating."
