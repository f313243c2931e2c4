"""The summary, the verdict, the report and a sweep, on runs whose steps are made up so that they add up by hand."""

import json
import re

import pandas as pd
import pytest

import tdflex
from tdflex.agents.messages.schema import Account, Accounts, Inventory, StepReport, SystemPeriod, Tally
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.records import FeederStep, StepRecord
from tdflex.federation.store.run_folder import Journal, RunFolder
from tdflex.federation.store.saving import cost_basis, samples_show_spread
from tdflex.report import verdict_limits
from tdflex.report.page import write_report
from tdflex.report.page_tables import cost_groups, impact_rows
from tdflex.report.verdict import verdict
from tdflex.results.earlier_summaries import current_summary
from tdflex.studies.sweeps import outputs
from tdflex.studies.sweeps.cases import Case
from tdflex.studies.sweeps.measures import measures

SAVED = "What was saved?"
GRID = "What did it do to the grid?"
MEASURED = {"file": "a.csv", "column": "a", "forecast": "b"}
MEASURED_SUN = {"feeders.0.profiles": {"pv": MEASURED}}
INVENTORY = Inventory(
    step=0,
    devices=[{"name": "roof", "kind": "pv"}],
    initial_states=[0.0],
    nodes=["source", "near", "far"],
    distance_km=[0, 0, 1],
    source_nodes=[0],
    peak_load_mw=4,
    engine="none",
)


def scenario_with(overrides):
    feeder = {"name": "west", "bus": 1, "network": "a.m", "devices": {"pv": 1}}
    keys = {"time": {"steps": 2, "step_minutes": 30}, "transmission": {"network": "a.m"}, "feeders": [feeder]}
    return load_scenario(keys, overrides)


def account(p0_mw=0.0):
    return Account(gained_mwh=0, wear=0, comfort=0, p0_mw=p0_mw, buildings_mw=0)


def steps(mw, expected_mw=0.0, fallback=None, **first_step):
    """Two half-hours at a price of 10 with no dispatch, so a scheme costs 10 times its power on either basis."""
    accounts = Accounts(realized=account(mw), expected=account(expected_mw), error=account(), spread=account())
    usual = {
        **dict.fromkeys(("zeta", "load_levels", "states"), (0.0,)),
        **dict.fromkeys(("v_low_pu", "v_high_pu")),
        "realized_mw": mw,
        "v_pu": [1.06, 1.0, 0.99],
        "loading_percent": 50,
        "p_mw": [1.0],
        "pv_available_mw": 1.0,
        "tally": Tally(samples=5, tracking_error_max_mw=0),
        "accounts": accounts,
    }
    records = []
    for step, changes in enumerate((first_step, {})):
        report = StepReport(step=step, **usual | changes)
        feeders = {"west": FeederStep(dispatch_mw=0, price_per_mwh=10, report=report, fallback=fallback)}
        time = f"2026-07-15 08:{30 * step:02}:00"
        records.append(StepRecord(step=step, time=time, system=SystemPeriod(cost_per_hour=0), feeders=feeders))
    return records


def stored_run(path, coordinated, overrides=None, **baselines):
    """Each baseline is given by its steps, or by its error."""
    scenario = scenario_with({"baselines": list(baselines), **(overrides or {})})
    folder = RunFolder(path)
    path.mkdir(exist_ok=True)
    folder.create(scenario, {}, overwrite=True)
    journal = Journal(folder, scenario)
    journal.begin({"west": INVENTORY})
    journal.replay(tables=True)
    for record in coordinated:
        journal.add(record)

    outcomes = {}
    for name, records in baselines.items():
        outcomes[name] = records
        if not isinstance(records, str):
            outcomes[name] = Ledger(scenario, {"west": INVENTORY})
            for record in records:
                outcomes[name].add(record)
    journal.summarise(None, outcomes)
    return tdflex.load(path)


def opposed_run(path, overrides=None, **more):
    """Coordination saves 5 of central control's 20 in expected costs, and loses 10 against its 40 in realized ones."""
    return stored_run(path, steps(7, 4.5), overrides, uncoordinated=steps(6, 5), centralized=steps(2, 3), **more)


def finding(run, question):
    (found,) = [each for each in verdict(run) if each.question == question]
    return found


def savings_in_table(run):
    rows = [row for group in cost_groups(current_summary(run)) for row in group.rows]
    return [(row.name, row.amounts["total"]) for row in rows if row.name.endswith("saving")]


@pytest.mark.parametrize(
    ("overrides", "basis"),
    [
        (MEASURED_SUN, "realized"),
        ({"feeders.0.profiles": {"commercial": MEASURED}}, "realized"),
        ({"transmission.prices": MEASURED}, "realized"),
        ({"transmission.load_profile": MEASURED}, "expected"),
        ({"feeders.0.profiles": {"outdoor_c": MEASURED, "load": {"file": "a.csv"}}}, "expected"),
        ({"transmission.prices": "a.csv"}, "expected"),
    ],
)
def test_the_basis_is_realized_where_load_pv_or_prices_are_measured(overrides, basis):
    assert cost_basis(scenario_with(overrides)) == basis


@pytest.mark.parametrize("key", ["delta=0.1", "pv_delta=0.1", "source_pu=0.01", "coverage=0.9"])
def test_one_sample_shows_no_spread_of_any_error(key):
    certain = ["uncertainty.samples=1", "uncertainty.delta=0"]
    assert samples_show_spread(scenario_with(certain))
    assert not samples_show_spread(scenario_with([*certain, f"uncertainty.{key}"]))


@pytest.mark.parametrize(
    ("overrides", "basis", "value", "share_percent", "opening", "other"),
    [
        ({}, "expected", 5, 25, "5.00 (expected)", "a loss of 10.00"),
        (MEASURED_SUN, "realized", -10, -25, "Nothing. Coordination lost 10.00 (realized)", "a saving of 5.00"),
    ],
)
def test_every_output_follows_the_basis(tmp_path, overrides, basis, value, share_percent, opening, other):
    run = opposed_run(tmp_path, overrides)
    saving = run.summary["saving"]
    assert (saving["basis"], saving["value"], saving["realized"]) == (basis, value, -10)
    assert (saving["share_percent"], saving["parts"]["imbalance"]) == (share_percent, value)
    assert (saving["share_error_percent"] is None) == (basis == "realized")

    said = finding(run, SAVED)
    assert said.answer.startswith(opening) and f"differs in sign: it is {other}" in said.answer
    assert said.good == (value > 0)
    assert "central control is no bound" in said.answer and "perfect_foresight" in said.answer

    assert savings_in_table(run)[0] == (f"{basis} saving", value)
    assert dict(savings_in_table(run)) == {"realized saving": -10, "expected saving": 5}

    row = measures(run)
    assert (row["saving_basis"], row["saving"], row["share_percent"]) == (basis, value, share_percent)
    assert (row["saving_realized"], row["saving_expected"]) == (-10, 5)


@pytest.mark.parametrize(
    ("overrides", "percent", "opening"),
    [({}, 10, "10.0% (expected), or -20.0% (realized), of the best"), (MEASURED_SUN, -20, "-20.0% (realized) of the")],
)
def test_the_verdict_leads_with_the_share_of_perfect_foresights_realized_saving(tmp_path, overrides, percent, opening):
    run = opposed_run(tmp_path, overrides, perfect_foresight=steps(1, 99))
    assert run.summary["saving"]["share_of_best_percent"] == measures(run)["share_of_best_percent"] == percent
    assert run.summary["saving"]["expected"]["perfect_foresight"] is None
    answer = finding(run, SAVED).answer
    assert answer.startswith(opening) and "50.00 (realized)" in answer and "blocks" not in answer
    run.summary["references"]["perfect_foresight"]["block_steps"] = 168
    assert "overlapping blocks of 168 steps" in finding(run, SAVED).answer


@pytest.mark.parametrize(
    ("best", "reason"),
    [(steps(6), "saved nothing"), (steps(1, fallback="least_harm"), "in 2 of 2 steps"), ("no dispatch", "has no cost")],
)
def test_perfect_foresight_may_give_no_share(tmp_path, best, reason):
    run = opposed_run(tmp_path, perfect_foresight=best)
    assert run.summary["saving"]["share_of_best_percent"] is None and reason in run.summary["saving"]["best_reason"]
    answer = finding(run, SAVED).answer
    assert answer.startswith("5.00 (expected)") and reason in answer and "no bound" in answer


@pytest.mark.parametrize(
    ("names", "value", "share_of_best_percent", "said"),
    [
        ("", None, None, "Set baselines: true"),
        ("uncoordinated", 5, None, "run the perfect_foresight baseline"),
        ("centralized", None, None, "20.00 with central control. Add uncoordinated"),
        ("perfect_foresight", None, None, "10.00 with perfect foresight. Add uncoordinated"),
        ("centralized perfect_foresight", None, None, "20.00 with central control and 10.00 with perfect foresight"),
        ("uncoordinated perfect_foresight", 5, 10, "Coordination saved 5.00 (expected)"),
    ],
)
def test_any_subset_of_the_baselines_is_reported(tmp_path, names, value, share_of_best_percent, said):
    every = {"uncoordinated": steps(6, 5), "centralized": steps(2, 3), "perfect_foresight": steps(1)}
    run = stored_run(tmp_path, steps(7, 4.5), **{name: every[name] for name in names.split()})
    row = measures(run)
    assert (row["saving"], row["share_percent"], row["share_of_best_percent"]) == (value, None, share_of_best_percent)
    assert said in finding(run, SAVED).answer
    assert "peak import 7 MW" in " ".join(each.answer for each in verdict(run))
    assert [scheme for _, scheme, _ in impact_rows(run.summary)] == ["coordinated", *names.split()]


@pytest.mark.parametrize(
    ("federate", "reason"), [("transmission", "another operator"), ("feeder-west", "another feeder")]
)
def test_baselines_of_another_system_give_no_saving(tmp_path, federate, reason):
    run = opposed_run(tmp_path, {"external": [federate]}, perfect_foresight=steps(1))
    saving = run.summary["saving"]
    assert [saving[key] for key in ("value", "realized", "share_percent", "share_of_best_percent")] == [None] * 4
    row = measures(run)
    assert [row[key] for key in ("saving", "saving_expected", "share_percent")] == [None] * 3
    said = finding(run, SAVED)
    assert said.good is None and all(reason in text for text in (said.answer, saving["reason"], row["no_share_reason"]))
    assert savings_in_table(run) == []
    assert ("raised the peak" in finding(run, GRID).answer) == (federate == "transmission")


def test_an_external_aggregator_is_compared_with_the_baselines(tmp_path):
    assert opposed_run(tmp_path, {"external": ["aggregator-west"]}).summary["saving"]["value"] == 5


@pytest.mark.parametrize(
    ("overrides", "has_expected_costs", "value", "share_percent", "opening"),
    [
        ({}, True, 5, 25, "5.00 (expected)"),
        (MEASURED_SUN, True, -10, -25, "Nothing. Coordination lost 10.00 (realized)"),
        ({}, False, -10, -25, "Nothing. Coordination lost 10.00 (realized)"),
        ({"external": ["transmission"]}, True, None, None, "Not known"),
        ({"external": ["transmission"]}, False, None, None, "Not known"),
    ],
)
def test_an_earlier_releases_run_gets_a_true_verdict(
    tmp_path, overrides, has_expected_costs, value, share_percent, opening
):
    summary = opposed_run(tmp_path).summary
    del summary["impact"]
    saving = summary.pop("saving")
    if has_expected_costs:
        keys = ("expected", "share_percent", "share_error_percent", "reason", "parts", "buildings", "indoor_c")
        summary["saving"] = {key: saving[key] for key in keys}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    RunFolder(tmp_path).describe(scenario_with({"baselines": True, **overrides}))

    run = tdflex.load(tmp_path)
    assert finding(run, SAVED).answer.startswith(opening)
    assert (measures(run)["saving"], measures(run)["share_percent"]) == (value, share_percent)
    assert impact_rows(current_summary(run))[0][2] == ["7.0000", "0.0000", "50.0", *["unknown"] * 3]
    assert run.summary == summary


def test_the_impact_is_as_realized_and_leaves_out_the_sources_voltage(tmp_path):
    sunny = {"realized_mw": -1.5, "v_pu": [1.06, 1.02, 1.03], "loading_percent": 70, "pv_available_mw": 1.6}
    run = stored_run(tmp_path, steps(3, **sunny), uncoordinated=steps(2, pv_available_mw=None))
    by_hand = {
        "peak_import_mw": 3,
        "peak_export_mw": 1.5,
        "loading_max_percent": 70,
        "v_min_pu": 0.99,
        "v_max_pu": 1.03,
        "curtailed_mwh": 0.5 * 0.6,
    }
    assert run.summary["impact"]["coordinated"]["west"] == pytest.approx(by_hand)
    assert run.summary["impact"]["uncoordinated"]["west"]["curtailed_mwh"] is None
    assert measures(run)["impact.coordinated.west.peak_export_mw"] == 1.5
    page_text = re.sub(r"(<[^>]*>|\s)+", " ", write_report(run).read_text(encoding="utf-8").split("<footer>")[0])
    assert "west coordinated 3.0000 1.5000 70.0 0.9900 1.0300 0.300" in page_text
    assert "realized saving -10.00" in page_text
    answer = finding(run, GRID).answer
    assert "peak import in feeder west: from 2 MW to 3 MW" in answer and "from 0 kW to 1.5 MW" in answer


@pytest.mark.parametrize(
    ("before", "after", "good", "said"),
    [
        ({"loading_percent": 120}, {"loading_percent": 90}, True, "removed an overload .* 120% to 90% .* cost of 5.00"),
        ({"loading_percent": 120}, {"loading_percent": 95}, None, "eased an overload .* against a limit of 90%"),
        ({}, {"loading_percent": 104}, False, "caused an overload .* 50% to 104%"),
        ({"v_pu": [1, 1, 0.93]}, {}, True, "removed a voltage violation .* lowest voltage from 0.9300 to 0.9900"),
        ({"v_pu": [1, 1, 1.06]}, {"v_pu": [1, 1, 1.07]}, False, "worsened a voltage violation .* limit of 1.05"),
        ({}, {"loading_percent": 80}, None, "^As realized"),
    ],
)
def test_the_verdict_says_what_coordination_did_to_a_violation(tmp_path, before, after, good, said):
    limit = {"feeders.0.max_loading_percent": 90}
    run = stored_run(tmp_path, steps(2, 2.5, **after), limit, uncoordinated=steps(2, 2, **before))
    found = finding(run, GRID)
    assert found.good is good and re.search(said, found.answer) and "raised" not in found.answer


def test_a_transmission_overload_breaks_a_limit(tmp_path, monkeypatch):
    run = opposed_run(tmp_path)
    assert finding(run, "Did any limit break?").good
    monkeypatch.setattr(verdict_limits, "overload_sentence", lambda summary: "A line reached 105%.")
    found = finding(run, "Did any limit break?")
    assert found.good is False and found.answer.startswith("Yes. A line reached 105%. In the feeders, no, in 10 AC")


def test_a_pv_shortfall_is_no_violation(tmp_path):
    run = stored_run(tmp_path, steps(2, inside_set=False), MEASURED_SUN)
    run.summary["validation"] |= {"pv_shortfalls": 1, "pv_shortfall_mwh": 0.25}
    found = finding(run, "Did reality stay inside the uncertainty set?")
    assert found.good is None and "0.250 MWh" in found.answer and "no violation" in found.answer


def test_a_sweep_keeps_and_labels_cases_of_both_bases(tmp_path, monkeypatch):
    opposed_run(tmp_path / "drawn")
    opposed_run(tmp_path / "measured", MEASURED_SUN, perfect_foresight=steps(1))
    cases = [Case({"sun": name, "seed": "1"}, RunFolder(tmp_path / name)) for name in ("drawn", "measured")]
    for case in cases:
        case.scenario = case.folder.scenario()
    titles = {}
    monkeypatch.setattr(outputs, "draw_sweep", lambda table, means, keys, shown, stem: titles.update(shown))
    result = outputs.write_outputs(cases, ["sun", "seed"], tmp_path, ran=2)

    for name in ("sweep.csv", "means.csv"):
        table = pd.read_csv(tmp_path / name)
        assert table[["saving", "saving_basis"]].to_numpy().tolist() == [[5, "expected"], [-10, "realized"]]
        assert table["impact.perfect_foresight.west.peak_import_mw"].fillna(0).tolist() == [0, 1]
    assert "realized or expected" in titles["saving"] and titles["cost_coordinated"] == "Realized cost"
    assert "saving_basis" in result.lines[0]
    assert "realized in some cases" in " ".join(result.warnings) and "differ in sign" in " ".join(result.warnings)
