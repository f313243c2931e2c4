"""The content of a run's summary.json."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

from tdflex.agents.messages.schema import Inventory
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.saving import (
    Baselines,
    baseline_mismatch,
    cost_basis,
    cost_by_scheme,
    cost_parts_by_scheme,
    ledger_by_scheme,
    samples_show_spread,
    saving,
)

FORMAT = 1
PACKAGES = ("tdflex", "helics", "numpy", "scipy", "cvxpy", "clarabel", "pandapower", "OpenDSSDirect.py")


def make_summary(
    scenario: Scenario, ledger: Ledger, baselines: Baselines, error: str | None, extra: dict[str, Any]
) -> dict[str, Any]:
    """A run's status and totals. The run is complete if `error` is None. The entries of `extra` are added as given."""
    parts = cost_parts_by_scheme(ledger, baselines, "realized")
    has_standard_error = samples_show_spread(scenario)
    summary = {
        "format": FORMAT,
        "status": "failed" if error else "complete",
        "error": error,
        "steps": ledger.steps,
        "fallback_steps": ledger.fallback_steps,
        "cost": cost_by_scheme(parts, baselines),
        "cost_parts": parts,
        "saving": saving(ledger, baselines, has_standard_error, cost_basis(scenario), baseline_mismatch(scenario)),
        "impact": {scheme: each.impact.summary() for scheme, each in ledger_by_scheme(ledger, baselines).items()},
        "validation": ledger.validation,
        **_transmission_entries(ledger),
        "references": {name: _baseline_entry(scenario, name, outcome) for name, outcome in baselines.items()},
        "seconds": dict(ledger.seconds),
    }
    return {**summary, **extra, "versions": _package_versions()}


def _baseline_entry(scenario: Scenario, name: str, outcome: Ledger | str) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"error": outcome}
    entry = {"validation": outcome.validation, "fallback_steps": outcome.fallback_steps}
    if name == "perfect_foresight":
        entry |= perfect_foresight_blocks(scenario, outcome.impact.inventories)
    return entry | _transmission_entries(outcome)


def perfect_foresight_blocks(scenario: Scenario, inventories: Mapping[str, Inventory]) -> dict[str, int]:
    """The entry `block_steps`, which a run that was solved as one program does not have."""
    # This brings in the solvers, which merely reading a run folder should not wait for.
    from tdflex.agents.baselines.perfect_foresight import Blocks

    time = scenario.time
    devices = sum(len(inventory.devices) for inventory in inventories.values())
    blocks = Blocks.of(time.steps, devices, time.horizon)
    return {"block_steps": blocks.horizon} if blocks.commit < time.steps else {}


def _transmission_entries(ledger: Ledger) -> dict[str, Any]:
    """A run with a DC flow has no key `ac` at all, and one in which no branch's loading is known has no `branches`."""
    entries = {"ac": ledger.ac_summary, "branches": ledger.branch_loading.summary()}
    return {key: entry for key, entry in entries.items() if entry is not None}


@cache
def _package_versions() -> dict[str, str]:
    versions = {}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
