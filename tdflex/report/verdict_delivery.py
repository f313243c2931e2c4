"""The verdict's answer to "Was the dispatch delivered?"."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tdflex.agents.messages.schema import Inventory
from tdflex.report.findings import Finding, paragraph, power_text
from tdflex.results import Run

QUESTION = "Was the dispatch delivered?"

# The tracking error up to which a dispatch counts as delivered, as a share of the feeder's peak load.
DELIVERED = 0.005
# Where regulators or capacitors act, loads follow a voltage that may rest anywhere in a dead band, so more is allowed.
DELIVERED_WITH_CONTROLS = 0.01
SMALLEST_PEAK_MW = 1e-9  # so that a feeder without load divides by something


@dataclass(frozen=True)
class WorstMiss:
    """The step and feeder whose tracking error is largest against what that feeder is allowed.

    `error_mw` is what remains beyond any reserve, and `delivered` says whether even this miss is allowed.
    """

    feeder: str
    error_mw: float
    peak_load_mw: float
    delivered: bool


def was_the_dispatch_delivered(run: Run, inventories: Mapping[str, Inventory], tolerance_mw: float) -> Finding:
    """Only steps inside the uncertainty set count: outside it, error reaches the substation by design."""
    steps = run.steps
    error_mw = _tracking_error_mw(steps)
    if run.summary["validation"]["not_converged"] or error_mw.isna().any():
        return Finding(QUESTION, False, "Not known, as some power flows did not converge.")

    inside = steps["inside_set"]
    outside_sentence = _outside_the_set_sentence(error_mw[~inside])
    if not inside.any():
        return Finding(QUESTION, False, paragraph("No step was inside the uncertainty set.", outside_sentence))

    has_reserve = bool(steps["reserve_mw"].any())
    if has_reserve:
        tolerance_mw = 0.0  # the reserve includes it
    worst = _worst_miss(steps[inside], error_mw[inside], inventories, tolerance_mw)
    delivery_sentence = _delivery_sentence(worst, has_reserve, tolerance_mw, several_feeders=len(inventories) > 1)
    return Finding(QUESTION, worst.delivered, paragraph(delivery_sentence, outside_sentence))


def _tracking_error_mw(steps: pd.DataFrame) -> pd.Series:
    """For each step and feeder, the largest |substation power - dispatch| of the samples and the realized flow."""
    realized_error_mw = (steps["realized_mw"] - steps["dispatch_mw"]).abs()
    return np.fmax(steps["tracking_error_max_mw"], realized_error_mw)


def _worst_miss(
    steps: pd.DataFrame, error_mw: pd.Series, inventories: Mapping[str, Inventory], tolerance_mw: float
) -> WorstMiss:
    """Find the row of `steps` with the largest

        excess = (max(error - reserve, 0) - tolerance) / peak load - allowed share.

    The dispatch is delivered if no excess is above zero.
    """
    feeders = steps["feeder"]
    peak_load_mw = feeders.map({name: max(each.peak_load_mw, SMALLEST_PEAK_MW) for name, each in inventories.items()})
    allowed_share = feeders.map({name: _allowed_share(each) for name, each in inventories.items()})

    beyond_reserve_mw = (error_mw - steps["reserve_mw"]).clip(lower=0)
    excess = (beyond_reserve_mw - tolerance_mw) / peak_load_mw - allowed_share
    row = excess.idxmax()
    return WorstMiss(feeders[row], beyond_reserve_mw[row], peak_load_mw[row], delivered=bool(excess[row] <= 0))


def _allowed_share(inventory: Inventory) -> float:
    return DELIVERED_WITH_CONTROLS if inventory.controls_act else DELIVERED


def _delivery_sentence(worst: WorstMiss, has_reserve: bool, tolerance_mw: float, several_feeders: bool) -> str:
    size = power_text(worst.error_mw)
    if has_reserve:
        size += " beyond the deviation allowance (reserve_mw)"
    if several_feeders:
        size += f" at feeder {worst.feeder}, the worst for its size"

    relative_size = f"{worst.error_mw / worst.peak_load_mw:.2%} of the peak load"
    if tolerance_mw:
        relative_size += f", with a tolerance of {power_text(tolerance_mw)}"

    if worst.delivered:
        return f"Yes, to within {size} ({relative_size})."
    return f"No: it was missed by up to {size} ({relative_size})."


def _outside_the_set_sentence(error_outside_mw: pd.Series) -> str:
    if error_outside_mw.empty:
        return ""
    return f"In the steps outside the uncertainty set, it was missed by up to {power_text(error_outside_mw.max())}."
