"""The verdict's answer to "What was saved?".

The figures are those of `summary["saving"]`, which `federation/store/saving.py` defines. Each is said to be realized or
expected. `summary` is as `current_summary` gives it.
"""

from typing import Any

from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.saving import SCHEME_NAMES, Costs, baseline_mismatch, samples_show_spread, saved_by
from tdflex.report.findings import Finding, faults, paragraph
from tdflex.results.earlier_summaries import derived_saving

QUESTION = "What was saved?"

HALF_CENT = 0.005  # a smaller amount does not show in two decimals
PART_NAMES = {"storage": "stored energy", "reserve": "deviation allowance"}  # the others go by their keys
EARLIER_RELEASE = "An earlier release made these costs; the manual's Upgrading page lists what has been corrected."
BOUND_SHARE = 0.01  # of its saving, by which perfect foresight may fall short through its approximations


def what_was_saved(summary: dict[str, Any], scenario: Scenario, is_of_earlier_release: bool) -> Finding:
    """It is good news unless coordination cost more than none. Where the two cannot be compared, it is neither."""
    if summary["references"] and baseline_mismatch(scenario):
        answer = f"Not known: there is no saving and no share, since {summary['saving']['reason']}."
        return Finding(QUESTION, None, paragraph(answer, _cost_sentence(summary)))

    baseline_sentences = [_baseline_sentences(name, baseline) for name, baseline in summary["references"].items()]
    value = summary["saving"]["value"]
    if value is None:
        answer = paragraph(
            _cost_sentence(summary),
            _baseline_costs_sentence(summary),
            _what_to_run_sentence(summary, scenario),
            _no_bound_sentence(summary) if "centralized" in summary["cost"] else "",
            *baseline_sentences,
        )
        return Finding(QUESTION, None, answer)

    answer = paragraph(
        _share_of_best_sentences(summary),
        _saving_sentence(summary),
        _parts_sentence(summary),
        _other_basis_sentence(summary, scenario),
        _buildings_sentence(summary),
        _no_share_of_best_sentence(summary),
        _bound_passed_sentence(summary, scenario),
        _central_control_sentence(summary),
        _no_bound_sentence(summary),
        *baseline_sentences,
        EARLIER_RELEASE if is_of_earlier_release else "",
    )
    return Finding(QUESTION, not is_loss(value), answer)


def is_loss(saving: float) -> bool:
    return saving <= -HALF_CENT


def compared_costs(summary: dict[str, Any]) -> Costs:
    """The cost of each scheme on the saving's basis."""
    saving = summary["saving"]
    return summary["cost"] if saving["basis"] == "realized" else saving["expected"]


def expected_saving(summary: dict[str, Any]) -> float | None:
    """The saving in expected costs, whatever the basis. A run of the first release has none."""
    saving = summary["saving"]
    return None if saving["value"] is None else saved_by("coordinated", saving["expected"])


def realized_share_of_best_percent(summary: dict[str, Any]) -> float | None:
    """The realized saving over perfect foresight's, whatever the basis. Both are then for one draw of the errors."""
    saving = summary["saving"]
    if saving["share_of_best_percent"] is None:
        return None
    return 100 * saving["realized"] / saved_by("perfect_foresight", summary["cost"])


def differ_in_sign(realized: float, expected: float) -> bool:
    """Whether one is a saving and the other a loss, as they are printed."""
    return is_loss(min(realized, expected)) and max(realized, expected) >= HALF_CENT


def captured_share(summary: dict[str, Any]) -> float | None:
    """The part of central control's saving that coordination keeps, where 1 is all of it, or None if it has none."""
    saving = summary.get("saving") or derived_saving(summary, "realized", mismatch=None)
    percent = saving["share_percent"]
    return None if percent is None else percent / 100


def _cost_sentence(summary: dict[str, Any]) -> str:
    """The coordinated run's own cost, first on the saving's basis."""
    realized = summary["cost"]["coordinated"]
    expected = summary["saving"]["expected"]["coordinated"]
    if expected is None:
        return f"The realized cost was {realized:,.2f}."
    if summary["saving"]["basis"] == "realized":
        return f"The realized cost was {realized:,.2f}, and the expected cost {expected:,.2f}."
    return f"The expected cost was {expected:,.2f}, and the realized cost {realized:,.2f}."


def _baseline_costs_sentence(summary: dict[str, Any]) -> str:
    costs = [
        f"{summary['cost'][name]:,.2f} with {SCHEME_NAMES[name]}"
        for name in summary["references"]
        if summary["cost"][name] is not None
    ]
    return f"The realized cost was {' and '.join(costs)}." if costs else ""


def _what_to_run_sentence(summary: dict[str, Any], scenario: Scenario) -> str:
    """The baselines are run last, so an unfinished run may lack one that it asks for."""
    if not scenario.baseline_names:
        return "Set baselines: true to compare it."
    if "uncoordinated" not in scenario.baseline_names:
        return "Add uncoordinated to baselines for a saving."
    return "" if summary["references"] else "The baselines have not been run."


def _share_of_best_sentences(summary: dict[str, Any]) -> str:
    """Perfect foresight has only a realized saving, so beside an expected one the realized share is given too."""
    saving = summary["saving"]
    percent = saving["share_of_best_percent"]
    best_saving = saved_by("perfect_foresight", summary["cost"])
    if percent is None or best_saving is None:
        return ""

    share = f"{percent:z.1f}%"
    realized_share = f"{realized_share_of_best_percent(summary):z.1f}%"
    shares = f"{share} ({saving['basis']})"
    if realized_share != share:
        shares += f", or {realized_share} (realized),"
    block_steps = summary["references"]["perfect_foresight"].get("block_steps")
    blocks = f", solved in overlapping blocks of {block_steps:,} steps" if block_steps else ""
    return (
        f"{shares} of the best saving, which is perfect foresight's {best_saving:,.2f} (realized). "
        f"That is the optimum within the linear model's limits{blocks}."
    )


def _bound_passed_sentence(summary: dict[str, Any], scenario: Scenario) -> str:
    """Says so, with the likely cause, if another scheme really cost less than perfect foresight."""
    cost = summary["cost"]
    if cost.get("perfect_foresight") is None or summary["references"]["perfect_foresight"]["fallback_steps"]:
        return ""
    best_saving = cost["uncoordinated"] - cost["perfect_foresight"]
    least_cost = cost["perfect_foresight"] - max(BOUND_SHARE * abs(best_saving), HALF_CENT)
    cheaper = [
        name for name in ("coordinated", "centralized") if cost.get(name) is not None and cost[name] < least_cost
    ]
    if not cheaper:
        return ""

    tallies = {"coordinated": summary["validation"]}
    tallies |= {name: baseline.get("validation") for name, baseline in summary["references"].items()}
    if any(faults(tallies[name]) for name in cheaper):
        cause = "limits were broken that perfect foresight had to keep"
    elif scenario.transmission.prices is None:
        cause = "forecast errors are paid for at the dispatch's price, which is too little where they would raise it"
    else:
        cause = "its model of the limits and of the batteries' losses is on the safe side"
    names = " and ".join(SCHEME_NAMES[name] for name in cheaper)
    return f"Perfect foresight is no bound here: {names} cost less as realized. A likely cause: {cause}."


def _no_share_of_best_sentence(summary: dict[str, Any]) -> str:
    """A baseline that failed has a sentence of its own."""
    reason = summary["saving"]["best_reason"]
    if not reason or summary["cost"].get("perfect_foresight") is None:
        return ""
    return f"There is no share of the best saving, since {reason}."


def _saving_sentence(summary: dict[str, Any]) -> str:
    saving = summary["saving"]
    value = saving["value"]
    basis = saving["basis"]
    cost = compared_costs(summary)
    verb = "cost" if basis == "realized" else "is expected to cost"
    comparison = f"it {verb} {cost['coordinated']:,.2f}, against {cost['uncoordinated']:,.2f} with no coordination."

    opens_the_answer = saving["share_of_best_percent"] is None
    if is_loss(value):
        return paragraph(
            "Nothing." if opens_the_answer else "", f"Coordination lost {-value:,.2f} ({basis}):", comparison
        )
    return paragraph("" if opens_the_answer else "Coordination saved", f"{value:z,.2f} ({basis}):", comparison)


def _parts_sentence(summary: dict[str, Any]) -> str:
    """Split the saving by the parts of the cost, with generation and imbalance together as energy."""
    parts = dict(summary["saving"]["parts"])
    amounts = {"energy": parts.pop("generation") + parts.pop("imbalance")}
    for key, amount in parts.items():
        amounts[PART_NAMES.get(key, key)] = amount
    shown = [f"{amount:,.2f} in {name}" for name, amount in amounts.items() if abs(amount) >= HALF_CENT]
    if not shown:
        return ""
    return f"The saving's parts: {', '.join(shown)}."


def _other_basis_sentence(summary: dict[str, Any], scenario: Scenario) -> str:
    """Give the saving on the basis that is not the headline's."""
    realized = summary["saving"]["realized"]
    expected = expected_saving(summary)
    if expected is None:
        return ""
    if not samples_show_spread(scenario):
        return "With one sample in each step, the expected figures are only the realized ones."
    if abs(realized - expected) < HALF_CENT:
        return "The realized and the expected result are the same."

    if summary["saving"]["basis"] == "realized":
        subject = "The expected result, which ignores the measured errors,"
        other = expected
    else:
        subject = "The realized result, under one draw of the errors,"
        other = realized
    result = f"a loss of {-other:,.2f}" if is_loss(other) else f"a saving of {other:z,.2f}"
    if differ_in_sign(realized, expected):
        return f"{subject} differs in sign: it is {result}."
    return f"{subject} is {result}."


def _buildings_sentence(summary: dict[str, Any]) -> str:
    """Buildings can save energy by being less comfortable, so their part comes with the indoor temperatures."""
    saving = summary["saving"]
    indoor_c = saving.get("indoor_c", {})
    if indoor_c.get("coordinated") is None or abs(saving["buildings"]) < HALF_CENT:
        return ""
    statement = (
        f"Buildings account for {saving['buildings']:,.2f} of the expected saving in energy, and averaged "
        f"{indoor_c['coordinated']:.1f} °C indoors against {indoor_c['uncoordinated']:.1f} °C"
    )
    if saving["parts"]["comfort"]:
        return f"{statement}."
    return f"{statement}; discomfort_cost would put a price on that."


def _central_control_sentence(summary: dict[str, Any]) -> str:
    saving = summary["saving"]
    central_saving = saved_by("centralized", compared_costs(summary))
    if central_saving is None:
        return ""
    share = captured_share(summary)
    if share is None:
        return f"There is no share of the central saving, since {saving['reason']}."

    statement = f"Central control saved {central_saving:,.2f} ({saving['basis']})"
    if share <= 0:
        return f"{statement}."
    standard_error = f" ± {saving['share_error_percent']:.1f}" if saving["share_error_percent"] else ""
    return f"{statement}, and coordination {100 * share:.1f}{standard_error}% of that."


def _no_bound_sentence(summary: dict[str, Any]) -> str:
    """Beside a share of the best saving, it is needed only to explain a share above 100% as that is printed."""
    statement = "Rolling central control is no bound, as it sees one window at a time"
    if "perfect_foresight" not in summary["cost"]:
        return f"{statement}; for a bound, run the perfect_foresight baseline."
    saving = summary["saving"]
    if saving["share_percent"] is None:
        return ""
    if saving["share_of_best_percent"] is None or round(saving["share_percent"], 1) > 100:
        return f"{statement}."
    return ""


def _baseline_sentences(name: str, baseline: dict[str, Any]) -> str:
    """Say if a baseline failed, or if its cost comes with broken limits."""
    its_faults = faults(baseline["validation"]) if baseline.get("validation") else ""
    return paragraph(
        f"The {name} baseline has no cost: {baseline['error']}." if "error" in baseline else "",
        f"Of the {name} baseline's samples, {its_faults}." if its_faults else "",
    )
