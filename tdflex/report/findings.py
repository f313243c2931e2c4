"""What the parts of the verdict share: a finding, the kinds of fault, and how counts and powers are written."""

from dataclasses import dataclass
from typing import Any

# The counts of a validation tally, each with what is said of the samples that it counts.
FAULTS = {
    "voltage_violations": "broke a voltage limit",
    "device_violations": "broke a device limit",
    "loading_violations": "broke a loading limit",
    "not_converged": "did not converge",
}


@dataclass(frozen=True)
class Finding:
    """A question about a run, and its answer. `good` is None where the answer is neither good nor bad news."""

    question: str
    good: bool | None
    answer: str


def faults(tally: dict[str, Any]) -> str:
    """List a tally's faults, as in "3 broke a voltage limit, 1 did not converge". The text is empty if it has none."""
    return ", ".join(f"{tally[key]:,} {text}" for key, text in FAULTS.items() if tally[key])


def power_text(mw: float) -> str:
    """Write a power to four digits, in MW or, below 1 MW, in kW."""
    return f"{mw:.4g} MW" if mw >= 1 else f"{1e3 * mw:.4g} kW"


def paragraph(*sentences: str) -> str:
    """Join sentences. One that does not apply to a run is empty, and is left out."""
    return " ".join(sentence for sentence in sentences if sentence)
