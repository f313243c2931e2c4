"""What is kept of each step, and the rows that it gives in a run's tables."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field

from flexcore.devices.kinds import KINDS
from tdflex.agents.messages.schema import Dispatch, Inventory, OfferLog, OfferMessage, Record, StepReport, SystemPeriod
from tdflex.federation.store.whole_writes import append_whole, write_whole

COLUMNS = {
    "steps": (
        *("step", "time", "feeder", "dispatch_mw", "realized_mw", "v_min_pu", "v_max_pu", "price_per_mwh", "fallback"),
        *("fallback_kind", "offer_min_mw", "offer_max_mw", "loading_percent", "sampled_v_min_pu", "sampled_v_max_pu"),
        *("voltage_violations", "device_violations", "loading_violations", "not_converged", "tracking_error_max_mw"),
    ),
    "devices": ("step", "time", "feeder", "device", "kind", "p_mw", "state"),
    "system": ("step", "time", *SystemPeriod.model_fields),
}
FALLBACKS = {"last_plan": "the last dispatch", "least_harm": "the schedule of least harm"}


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
        return [*filter(None, [reason]), *self.report.findings]

    def row(self) -> tuple[Any, ...]:
        report, tally = self.report, self.report.tally
        v_pu = (None, None) if report.v_pu is None else (float(report.v_pu.min()), float(report.v_pu.max()))
        outcome = self.dispatch_mw, report.realized_mw, *v_pu, self.price_per_mwh, self.fallback is not None
        offer = self.fallback, *(self.offer_range_mw or (None, None))
        counts = (getattr(tally, column) for column in COLUMNS["steps"][-5:])
        return (*outcome, *offer, report.loading_percent, tally.v_min_pu, tally.v_max_pu, *counts)


class StepRecord(Record):
    step: int
    time: str
    system: SystemPeriod
    feeders: dict[str, FeederStep]
    seconds: dict[str, float] = Field(default_factory=dict)

    def rows(self, inventories: Mapping[str, Inventory], table: str) -> list[tuple[Any, ...]]:
        """This step's part of a table, in the order of COLUMNS."""
        if table == "system":
            rows = [tuple({**self.system.model_dump(), "congested": "; ".join(self.system.congested)}.values())]
        elif table == "steps":
            rows = [(name, *each.row()) for name, each in self.feeders.items()]
        else:
            rows = [
                (name, device["name"], device["kind"], p_mw, state if KINDS[device["kind"]].state_name else None)
                for name, each in self.feeders.items()
                for device, p_mw, state in zip(
                    inventories[name].devices, each.report.p_mw.tolist(), each.report.states.tolist(), strict=True
                )
            ]
        return [(self.step, self.time, *row) for row in rows]


def append_tables(
    record: StepRecord, inventories: Mapping[str, Inventory], folder: Path, pattern: str = "{}.csv"
) -> None:
    for table in COLUMNS:
        append_whole(folder / pattern.format(table), as_csv(record.rows(inventories, table)))


def start_tables(folder: Path, pattern: str = "{}.csv") -> None:
    for table, columns in COLUMNS.items():
        write_whole(folder / pattern.format(table), as_csv([columns]))


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers keep every digit."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def _inert(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return None if cell != cell else cell  # NaN is an empty cell
