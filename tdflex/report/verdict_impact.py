"""The verdict's answer to "What did it do to the grid?".

The figures are those of `summary["impact"]`, which are all realized. `summary` is as `current_summary` gives it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tdflex.agents.messages.schema import Inventory
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.store.impact import FIGURES, Figures
from tdflex.federation.store.saving import SCHEME_NAMES, external_feeders
from tdflex.feeders.files.error_text import listed
from tdflex.report.findings import Finding, paragraph, power_text
from tdflex.report.verdict_limits import voltage_limits_pu
from tdflex.report.verdict_saving import is_loss

QUESTION = "What did it do to the grid?"

ROUNDING = 1e-9  # as a share of a limit: a figure this little beyond it is no violation
DECIMALS = 6  # of a MW or MWh, so that the solvers' noise is written as nothing
# Smaller changes are not remarked on.
NOTABLE_PEAK = 0.005  # as a share of the feeder's peak load
NOTABLE_LOADING_PERCENT = 0.5
NOTABLE_VOLTAGE_PU = 1e-4
RELIEFS = ("removed", "eased")
HARMS = ("caused", "worsened")


@dataclass(frozen=True)
class Change:
    """What coordination did to one figure of one feeder, as in "removed" "an overload".

    `size` ranks the changes of one kind, and `detail` gives the figure without and with coordination.
    """

    verb: str
    what: str
    feeder: str
    size: float
    detail: str


def what_it_did_to_the_grid(
    summary: dict[str, Any], scenario: Scenario, inventories: Mapping[str, Inventory]
) -> Finding:
    """Causing or worsening a violation is bad news, and otherwise removing one is good. A higher peak is neither."""
    changes = list(_changes(summary["impact"], scenario, inventories))
    verbs = {change.verb for change in changes}
    good = None
    if verbs.intersection(HARMS):
        good = False
    elif "removed" in verbs:
        good = True

    unlike = external_feeders(scenario)
    answer = paragraph(
        *_change_sentences([change for change in changes if change.verb in RELIEFS]),
        _cost_of_relief_sentence(summary["saving"]) if verbs.intersection(RELIEFS) else "",
        *_change_sentences([change for change in changes if change.verb not in RELIEFS]),
        figures_sentences(summary["impact"]),
        f"Feeder {listed(unlike)} is external, so the baselines ran on another." if unlike else "",
    )
    return Finding(QUESTION, good, answer)


def figures_sentences(impact: Mapping[str, Mapping[str, Figures]]) -> str:
    """Give each scheme's figures. Of several feeders, they are the extremes, and the total of the curtailment."""
    opening = "Realized extremes over the feeders, with" if len(impact["coordinated"]) > 1 else "As realized, with"
    sentences = []
    for scheme, by_feeder in impact.items():
        text = _figures_text(_over_feeders(list(by_feeder.values())), several_feeders=len(by_feeder) > 1)
        if text:
            sentences.append(f"{opening} {SCHEME_NAMES[scheme]}: {text}.")
            opening = "With"
    return paragraph(*sentences)


def _over_feeders(feeders: Sequence[Figures]) -> dict[str, float]:
    """A figure that no feeder has is left out, and so is a total that some feeder's part is missing from."""
    combined = {}
    for name in FIGURES:
        values = [figures[name] for figures in feeders]
        known = [value for value in values if value is not None]
        if not known:
            continue
        if name == "v_min_pu":
            combined[name] = min(known)
        elif name != "curtailed_mwh":
            combined[name] = max(known)
        elif len(known) == len(values):
            combined[name] = sum(known)
    return combined


def _figures_text(figures: Mapping[str, float], several_feeders: bool) -> str:
    texts = []
    if "peak_import_mw" in figures:
        texts += [_peak_text("import", figures["peak_import_mw"]), _peak_text("export", figures["peak_export_mw"])]
    if "loading_max_percent" in figures:
        texts.append(f"loading {figures['loading_max_percent']:.0f}%")
    if "v_min_pu" in figures:
        texts.append(f"{figures['v_min_pu']:.4f} to {figures['v_max_pu']:.4f} p.u.")
    if "curtailed_mwh" in figures:
        texts.append(_curtailment_text(figures["curtailed_mwh"], several_feeders))
    return ", ".join(texts).removesuffix(".")


def _peak_text(direction: str, mw: float) -> str:
    return f"peak {direction} {_power(mw)}" if round(mw, DECIMALS) else f"no {direction}"


def _curtailment_text(mwh: float, several_feeders: bool) -> str:
    if not round(mwh, DECIMALS):
        return "no curtailment"
    amount = f"{mwh:,.2f} MWh" if mwh >= 1 else f"{1e3 * mwh:.4g} kWh"
    return f"{amount} curtailed in all" if several_feeders else f"{amount} curtailed"


def _power(mw: float) -> str:
    return power_text(round(mw, DECIMALS))


def _changes(
    impact: Mapping[str, Mapping[str, Figures]], scenario: Scenario, inventories: Mapping[str, Inventory]
) -> Iterator[Change]:
    """Compare coordination with none, in each feeder that the baseline also ran on."""
    unlike = external_feeders(scenario)
    for feeder in scenario.feeders:
        before = impact.get("uncoordinated", {}).get(feeder.name)
        if before is None or feeder.name in unlike:
            continue
        after = impact["coordinated"][feeder.name]
        inventory = inventories[feeder.name]
        yield from _loading_changes(feeder, before, after)
        yield from _voltage_changes(feeder.name, voltage_limits_pu(feeder, inventory), before, after)
        yield from _peak_changes(feeder.name, inventory.peak_load_mw, before, after)


def _loading_changes(feeder: Feeder, before: Figures, after: Figures) -> Iterator[Change]:
    """An overload is a loading above `max_loading_percent`, or above the rating where that is not set."""
    before_percent = before["loading_max_percent"]
    after_percent = after["loading_max_percent"]
    if before_percent is None or after_percent is None:
        return
    limit_percent = feeder.max_loading_percent or 100.0
    allowed_percent = limit_percent * (1 + ROUNDING)
    verb = _verb(before_percent - allowed_percent, after_percent - allowed_percent, NOTABLE_LOADING_PERCENT)
    if not verb:
        return
    size = abs(after_percent - before_percent)
    decimals = 0 if size >= 2 else 2
    detail = (
        f"it took the most loaded line or transformer from {before_percent:.{decimals}f}% to "
        f"{after_percent:.{decimals}f}% of its rating"
    )
    if limit_percent != 100:
        detail += f", against a limit of {limit_percent:g}%"
    yield Change(verb, "an overload", feeder.name, size, detail)


def _voltage_changes(feeder: str, limits_pu: Sequence[float], before: Figures, after: Figures) -> Iterator[Change]:
    sides = (("v_min_pu", "lowest", -1), ("v_max_pu", "highest", 1))
    for (figure, extreme, outwards), limit_pu in zip(sides, limits_pu, strict=False):  # there may be no limits
        before_pu = before[figure]
        after_pu = after[figure]
        if before_pu is None or after_pu is None:
            continue
        allowed_pu = limit_pu + outwards * ROUNDING
        verb = _verb(outwards * (before_pu - allowed_pu), outwards * (after_pu - allowed_pu), NOTABLE_VOLTAGE_PU)
        if verb:
            detail = (
                f"it took the {extreme} voltage from {before_pu:.4f} to {after_pu:.4f} p.u., "
                f"against a limit of {limit_pu:g}"
            )
            yield Change(verb, "a voltage violation", feeder, abs(after_pu - before_pu), detail)


def _verb(excess_before: float, excess_after: float, notable: float) -> str:
    """What coordination did to a violation, from how far a figure is beyond its limit. It is empty if nothing."""
    if excess_before <= 0:
        return "caused" if excess_after > 0 else ""
    if excess_after <= 0:
        return "removed"
    if abs(excess_after - excess_before) < notable:
        return ""
    return "eased" if excess_after < excess_before else "worsened"


def _peak_changes(feeder: str, peak_load_mw: float, before: Figures, after: Figures) -> Iterator[Change]:
    for figure, what in (("peak_import_mw", "the peak import"), ("peak_export_mw", "the peak export")):
        before_mw = before[figure]
        after_mw = after[figure]
        if before_mw is None or after_mw is None:
            continue
        if after_mw - before_mw > NOTABLE_PEAK * max(peak_load_mw, before_mw):
            yield Change(
                "raised", what, feeder, after_mw - before_mw, f"from {_power(before_mw)} to {_power(after_mw)}"
            )


def _change_sentences(changes: Sequence[Change]) -> list[str]:
    """A sentence for each kind of change. It describes the largest, and names the other feeders that have one."""
    by_kind: dict[tuple[str, str], list[Change]] = {}
    for change in changes:
        by_kind.setdefault((change.verb, change.what), []).append(change)

    sentences = []
    for (verb, what), alike in by_kind.items():
        largest = max(alike, key=lambda change: change.size)
        others = dict.fromkeys(change.feeder for change in alike if change.feeder != largest.feeder)
        elsewhere = f" (and in {listed(others, most=3)})" if others else ""
        details = "; ".join(change.detail for change in alike if change.feeder == largest.feeder)
        sentences.append(f"Coordination {verb} {what} in feeder {largest.feeder}: {details}{elsewhere}.")
    return sentences


def _cost_of_relief_sentence(saving: Mapping[str, Any]) -> str:
    value = saving["value"]
    if value is None:
        return ""
    if is_loss(value):
        return f"That came at a cost of {-value:,.2f} ({saving['basis']})."
    return f"That came at no cost, but with a saving of {value:z,.2f} ({saving['basis']})."
