"""The content of a run's summary.json."""

from contextlib import suppress
from functools import cache
from importlib import metadata
from typing import Any

from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.saving import Baselines, cost_by_scheme, cost_parts_by_scheme, saving

FORMAT = 1
PACKAGES = ("tdflex", "helics", "numpy", "scipy", "cvxpy", "clarabel", "pandapower", "OpenDSSDirect.py")


def make_summary(
    scenario: Scenario, ledger: Ledger, baselines: Baselines, error: str | None, extra: dict[str, Any]
) -> dict[str, Any]:
    """A run's status and totals. The run is complete if `error` is None. The entries of `extra` are added as given."""
    parts = cost_parts_by_scheme(ledger, baselines, "realized")
    # The realized error alone says nothing of the spread, unless the loads are certain.
    has_standard_error = scenario.uncertainty.samples > 1 or not scenario.uncertainty.delta
    summary = {
        "format": FORMAT,
        "status": "failed" if error else "complete",
        "error": error,
        "steps": ledger.steps,
        "fallback_steps": ledger.fallback_steps,
        "cost": cost_by_scheme(parts, baselines),
        "cost_parts": parts,
        "saving": saving(ledger, baselines, has_standard_error),
        "validation": ledger.validation,
        **_ac_entry(ledger),
        "references": {name: _baseline_entry(outcome) for name, outcome in baselines.items()},
        "seconds": dict(ledger.seconds),
    }
    return {**summary, **extra, "versions": _package_versions()}


def _baseline_entry(outcome: Ledger | str) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"error": outcome}
    return {"validation": outcome.validation, "fallback_steps": outcome.fallback_steps, **_ac_entry(outcome)}


def _ac_entry(ledger: Ledger) -> dict[str, Any]:
    """A run with a DC transmission flow has no key `ac` at all."""
    ac = ledger.ac_summary
    return {"ac": ac} if ac else {}


@cache
def _package_versions() -> dict[str, str]:
    versions = {}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
