"""What is kept of each step, and the rows that it gives in a run's tables."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field

from flexcore.devices.kinds import KINDS
from tdflex.agents.messages.coupling import AcReport
from tdflex.agents.messages.schema import (
    Dispatch,
    Inventory,
    OfferLog,
    OfferMessage,
    Record,
    SeriesRow,
    StepReport,
    SystemPeriod,
)
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.store.atomic_writes import append_atomically, write_atomically

COLUMNS = {
    "steps": (
        *("step", "time", "feeder", "dispatch_mw", "realized_mw", "v_min_pu", "v_max_pu", "price_per_mwh", "fallback"),
        *("fallback_kind", "offer_min_mw", "offer_max_mw", "loading_percent", "sampled_v_min_pu", "sampled_v_max_pu"),
        *("voltage_violations", "device_violations", "loading_violations", "not_converged", "tracking_error_max_mw"),
        *("tap_operations", "inside_set", "reserve_mw", "realized_mvar", "source_v_pu"),
    ),
    "devices": ("step", "time", "feeder", "device", "kind", "p_mw", "state", "q_mvar"),
    "system": ("step", "time", *SystemPeriod.model_fields),
    "series": ("step", "time", "feeder", *SeriesRow.model_fields),
}
AC_COLUMNS = ("v_min_pu", "v_max_pu", "losses_mw", "ac_loading_max_percent", "ac_settled", "ac_rounds")
FALLBACKS = {"last_plan": "the last dispatch", "least_harm": "the schedule of least harm"}


def columns(scenario: Scenario, table: str) -> tuple[str, ...]:
    return COLUMNS[table] + AC_COLUMNS * (table == "system" and scenario.in_ac)


class WindowRecord(Record):
    offer: OfferMessage
    log: OfferLog
    dispatch: Dispatch


class FeederStep(Record):
    """`window` is there in a window's first step."""

    dispatch_mw: float
    price_per_mwh: float
    report: StepReport
    fallback: str | None = None
    offer_range_mw: tuple[float, float] | None = None
    window: WindowRecord | None = None

    @classmethod
    def of(cls, window: WindowRecord, t: int, report: StepReport) -> Self:
        low, high = window.offer.region.extent()
        return cls(
            dispatch_mw=window.dispatch.p0_mw[t],
            price_per_mwh=window.dispatch.price_per_mwh[t],
            report=report,
            fallback=window.log.fallback,
            offer_range_mw=(low[t], high[t]),
            window=None if t else window,
        )

    def notices(self) -> list[str]:
        """Fallbacks and violations, in words."""
        reason = self.window.log.reason if self.window else ""
        if reason and self.fallback:
            reason = f"no offer, so it falls back on {FALLBACKS[self.fallback]}, because {reason}"
        outside = "" if self.report.inside_set else " while the realized error was outside the set"
        return [*filter(None, [reason]), *(finding + outside for finding in self.report.findings)]

    def row(self) -> tuple[Any, ...]:
        report, tally = self.report, self.report.tally
        v_pu = (None, None) if report.v_pu is None else (float(report.v_pu.min()), float(report.v_pu.max()))
        outcome = self.dispatch_mw, report.realized_mw, *v_pu, self.price_per_mwh, self.fallback is not None
        offer = self.fallback, *(self.offer_range_mw or (None, None))
        counts = tally.voltage_violations, tally.device_violations, tally.loading_violations, tally.not_converged
        sampled = tally.v_min_pu, tally.v_max_pu, *counts, tally.tracking_error_max_mw
        later = report.tap_operations, report.inside_set, report.reserve_mw, report.realized_mvar, report.source_v_pu
        return (*outcome, *offer, report.loading_percent, *sampled, *later)

    def device_rows(self, inventory: Inventory) -> list[tuple[Any, ...]]:
        report, rows = self.report, []
        ordered = np.zeros(len(report.p_mw)) if report.q_mvar is None else report.q_mvar
        for keys, p_mw, state, q_mvar in zip(
            inventory.devices, report.p_mw.tolist(), report.states.tolist(), ordered.tolist(), strict=True
        ):
            kind, factor = KINDS[keys["kind"]], keys.get("power_factor", 1.0)
            q_mvar += kind.injects * p_mw * math.sqrt(1 - factor**2) / factor
            rows.append((keys["name"], keys["kind"], p_mw, state if kind.state_name else None, q_mvar))
        return rows


class StepRecord(Record):
    step: int
    time: str
    system: SystemPeriod
    feeders: dict[str, FeederStep]
    seconds: dict[str, float] = Field(default_factory=dict)
    ac: AcReport | None = None

    def rows(self, inventories: Mapping[str, Inventory], table: str) -> list[tuple[Any, ...]]:
        """This step's part of a table, in the order of its `columns`."""
        if table == "system":
            rows = [tuple({**self.system.model_dump(), "congested": "; ".join(self.system.congested)}.values())]
            if ac := self.ac:
                rows[0] += ac.v_min_pu, ac.v_max_pu, ac.losses_mw, ac.loading_max_percent, not ac.fault, ac.rounds
        elif table == "steps":
            rows = [(name, *each.row()) for name, each in self.feeders.items()]
        elif table == "series":
            unknown = dict.fromkeys(SeriesRow.model_fields)
            rows = [(name, *dict(each.report.series or unknown).values()) for name, each in self.feeders.items()]
        else:
            rows = [(name, *row) for name, each in self.feeders.items() for row in each.device_rows(inventories[name])]
        return [(self.step, self.time, *row) for row in rows]


def append_tables(
    record: StepRecord, inventories: Mapping[str, Inventory], folder: Path, pattern: str = "{}.csv"
) -> None:
    for table in COLUMNS:
        append_atomically(folder / pattern.format(table), as_csv(record.rows(inventories, table)))


def start_tables(scenario: Scenario, folder: Path, pattern: str = "{}.csv") -> None:
    for table in COLUMNS:
        write_atomically(folder / pattern.format(table), as_csv([columns(scenario, table)]))


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers keep every digit."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def _inert(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return None if cell != cell else cell  # NaN is an empty cell
