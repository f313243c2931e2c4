"""The verdict's answer to "What was saved?".

With the costs of the coordinated run and of its two baselines,

    saving = uncoordinated - coordinated,
    share  = saving / (uncoordinated - centralized).

The costs are expected ones, from `summary["saving"]`, which `federation/store/saving.py` computes along with the share.
A run of the first release has no such entry, and its realized costs stand in.
"""

from typing import Any

from tdflex.report.findings import Finding, faults, paragraph

QUESTION = "What was saved?"

HALF_CENT = 0.005  # a smaller amount does not show in two decimals
NEGLIGIBLE_SAVING = 1e-7  # as a share of the cost: what the solvers' tolerances could account for
PART_NAMES = {"storage": "stored energy", "reserve": "reserve", "wear": "wear", "comfort": "comfort"}


def what_was_saved(summary: dict[str, Any]) -> Finding:
    """It is good news unless coordination cost more than none. Without that baseline, it is neither."""
    if summary["cost"].get("uncoordinated") is None:
        return Finding(QUESTION, None, _cost_alone_sentences(summary))

    cost = compared_costs(summary)
    saving = cost["uncoordinated"] - cost["coordinated"]
    lost_nothing = saving > -HALF_CENT
    answer = paragraph(
        _saving_sentence(summary, saving, lost_nothing),
        _parts_sentence(summary),
        _buildings_sentence(summary),
        _share_sentence(summary),
        _above_central_control_sentence(summary),
        *(_baseline_sentences(name, baseline) for name, baseline in summary["references"].items()),
    )
    return Finding(QUESTION, lost_nothing, answer)


def compared_costs(summary: dict[str, Any]) -> dict[str, Any]:
    """The cost of each scheme, by its name, from which savings are taken. It is None for a baseline that failed."""
    return summary["saving"]["expected"] if "saving" in summary else summary["cost"]


def captured_share(summary: dict[str, Any]) -> float | None:
    """The part of central control's saving that coordination keeps, where 1 is all of it.

    It is None where central control saved nothing, or ran on a fallback and so is no optimum.
    """
    if "saving" not in summary:
        return _share_of_realized_costs(summary)
    percent = summary["saving"]["share_percent"]
    return None if percent is None else percent / 100


def central_fallbacks(summary: dict[str, Any]) -> int:
    """The number of steps in which central control ran on a fallback."""
    return int(summary["references"].get("centralized", {}).get("fallback_steps", 0))


def _share_of_realized_costs(summary: dict[str, Any]) -> float | None:
    coordinated = summary["cost"].get("coordinated")
    uncoordinated = summary["cost"].get("uncoordinated")
    centralized = summary["cost"].get("centralized")
    if central_fallbacks(summary) or coordinated is None or uncoordinated is None or centralized is None:
        return None
    central_saving = uncoordinated - centralized
    if central_saving <= NEGLIGIBLE_SAVING * abs(uncoordinated):
        return None
    return (uncoordinated - coordinated) / central_saving


def _cost_alone_sentences(summary: dict[str, Any]) -> str:
    """State the realized cost, and why there is no uncoordinated one to compare it with."""
    cost_sentence = f"The cost was {summary['cost']['coordinated']:,.2f}."
    if "uncoordinated" not in summary["cost"]:
        return f"{cost_sentence} Set baselines: true to compare it."
    return f"{cost_sentence} Without coordination, {summary['references']['uncoordinated']['error']}."


def _saving_sentence(summary: dict[str, Any], saving: float, lost_nothing: bool) -> str:
    cost = compared_costs(summary)
    verb = "is expected to cost" if "saving" in summary else "cost"
    comparison = f"it {verb} {cost['coordinated']:,.2f}, against {cost['uncoordinated']:,.2f} with no coordination."
    if lost_nothing:
        return f"{saving:z,.2f}: {comparison}"
    return f"Nothing. Coordination lost {-saving:,.2f}: {comparison}"


def _parts_sentence(summary: dict[str, Any]) -> str:
    """Split the saving by the parts of the cost, with generation and imbalance together as energy."""
    if "saving" not in summary:
        return ""
    parts = dict(summary["saving"]["parts"])
    amounts = {"energy": parts.pop("generation") + parts.pop("imbalance")}
    for key, amount in parts.items():
        amounts[PART_NAMES[key]] = amount
    shown = [f"{amount:,.2f} in {name}" for name, amount in amounts.items() if abs(amount) >= HALF_CENT]
    if not shown:
        return ""
    return f"Its parts: {', '.join(shown)}."


def _buildings_sentence(summary: dict[str, Any]) -> str:
    """Buildings can save energy by being less comfortable, so their part comes with the indoor temperatures."""
    if "saving" not in summary:
        return ""
    saving = summary["saving"]
    indoor_c = saving["indoor_c"]
    if indoor_c["coordinated"] is None or abs(saving["buildings"]) < HALF_CENT:
        return ""
    statement = (
        f"Buildings account for {saving['buildings']:,.2f} of the energy, and averaged "
        f"{indoor_c['coordinated']:.1f} °C indoors against {indoor_c['uncoordinated']:.1f} °C"
    )
    if saving["parts"]["comfort"]:
        return f"{statement}."
    return f"{statement}; discomfort_cost would put a price on that."


def _share_sentence(summary: dict[str, Any]) -> str:
    share = captured_share(summary)
    if share is None:
        return _no_share_sentence(summary)

    cost = compared_costs(summary)
    statement = f"Central control would save {cost['uncoordinated'] - cost['centralized']:,.2f}"
    if share <= 0:
        return f"{statement}."
    standard_error_percent = summary.get("saving", {}).get("share_error_percent")
    if standard_error_percent:
        return f"{statement}; this is {100 * share:.1f} ± {standard_error_percent:.1f}% of that."
    return f"{statement}; this is {100 * share:.1f}% of that."


def _no_share_sentence(summary: dict[str, Any]) -> str:
    if "saving" in summary:
        return f"There is no share, since {summary['saving']['reason']}."
    fallback_steps = central_fallbacks(summary)
    if not fallback_steps:
        return ""
    return f"Central control is no fair baseline: in {fallback_steps} of {summary['steps']} steps it ran on a fallback."


def _above_central_control_sentence(summary: dict[str, Any]) -> str:
    """Explain a share that is above 100% as it is printed."""
    share = captured_share(summary)
    if share is None or round(100 * share, 1) <= 100:
        return ""
    return (
        "A share can pass 100% because central control is the optimum of one window in the linear model: "
        "it sees neither later windows nor the curve of the losses."
    )


def _baseline_sentences(name: str, baseline: dict[str, Any]) -> str:
    """Say if a baseline failed, or if its cost comes with broken limits."""
    its_faults = faults(baseline["validation"]) if baseline.get("validation") else ""
    return paragraph(
        f"The {name} baseline has no cost: {baseline['error']}." if "error" in baseline else "",
        f"Of the {name} baseline's samples, {its_faults}." if its_faults else "",
    )
