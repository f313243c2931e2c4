"""Runs one reference, and writes its tables. It needs nothing of the coordinated run, so it can go beside that."""

import logging
from collections.abc import Callable

from flexcore.errors import TdflexError
from tdflex.agents.trials.references import CONTROLS, simulate
from tdflex.federation.scenario.inputs import Inputs, make_feeder, offer_rules
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.system_inputs import make_operator
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.records import FeederStep, StepRecord, append_tables, start_tables
from tdflex.federation.store.run_folder import RunFolder

log = logging.getLogger("tdflex")


def wanted_baselines(scenario: Scenario) -> list[str]:
    return list(CONTROLS) if scenario.baselines else []


def run_baseline(name: str, inputs: Inputs, run: RunFolder, progress: Callable[[int], None]) -> Ledger | str:
    """Its ledger, or why it cannot be run: without coordination the system may have no feasible dispatch at all."""
    scenario, folder = inputs.scenario, run.path / "references" / name
    feeders = {key: make_feeder(scenario, read) for key, read in inputs.feeders.items()}
    inventories = {key: feeder.inventory(0) for key, feeder in feeders.items()}
    operator, ledger = make_operator(scenario, inputs.system), Ledger(scenario, inventories)
    start_tables(scenario, folder)
    steps = simulate(CONTROLS[name], operator, feeders, scenario.time.windows(), offer_rules(scenario), scenario.in_ac)
    for step, when in enumerate(scenario.time.stamps(scenario.time.steps)):
        try:
            system, ac, results = next(steps)
        except TdflexError as error:
            log.warning("The %s reference has no cost: %s", name, error)
            return str(error)
        outcomes = {
            key: FeederStep(dispatch_mw=planned_mw, price_per_mwh=price, report=report, fallback=fallback)
            for key, (planned_mw, price, report, fallback) in results.items()
        }
        record = StepRecord(step=step, time=when.isoformat(" "), system=system, ac=ac, feeders=outcomes)
        ledger.add(record)
        append_tables(record, inventories, folder)
        progress(step + 1)
    return ledger
