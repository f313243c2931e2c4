"""The record that is kept of each step, and the rows that it gives in a run's four tables."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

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

Row = tuple[Any, ...]


class StepsRow(NamedTuple):
    """A row of steps.csv: one feeder in one step."""

    step: int
    time: str
    feeder: str
    dispatch_mw: float
    realized_mw: float | None
    v_min_pu: float | None
    v_max_pu: float | None
    price_per_mwh: float
    fallback: bool
    fallback_kind: str | None
    offer_min_mw: float | None
    offer_max_mw: float | None
    loading_percent: float | None
    sampled_v_min_pu: float | None
    sampled_v_max_pu: float | None
    voltage_violations: int
    device_violations: int
    loading_violations: int
    not_converged: int
    tracking_error_max_mw: float | None
    tap_operations: int
    inside_set: bool
    reserve_mw: float
    realized_mvar: float | None
    source_v_pu: float | None


class DevicesRow(NamedTuple):
    """A row of devices.csv: one device in one step."""

    step: int
    time: str
    feeder: str
    device: str
    kind: str
    p_mw: float
    state: float | None
    q_mvar: float


class AcCells(NamedTuple):
    """What an AC transmission flow adds to a row of system.csv."""

    v_min_pu: float | None
    v_max_pu: float | None
    losses_mw: float | None
    ac_loading_max_percent: float | None
    ac_settled: bool
    ac_rounds: int


_NOT_TABULATED = ("watched", "unwatched_margin_mw")
COLUMNS: dict[str, tuple[str, ...]] = {
    "steps": StepsRow._fields,
    "devices": DevicesRow._fields,
    "system": ("step", "time", *(field for field in SystemPeriod.model_fields if field not in _NOT_TABULATED)),
    "series": ("step", "time", "feeder", *SeriesRow.model_fields),
}
FALLBACK_DESCRIPTIONS = {"last_plan": "the last dispatch", "least_harm": "the schedule of least harm"}


def columns(scenario: Scenario, table: str) -> tuple[str, ...]:
    """The header of one of the tables in COLUMNS, for this scenario."""
    if table == "system" and scenario.in_ac:
        return COLUMNS[table] + AcCells._fields
    return COLUMNS[table]


class WindowRecord(Record):
    """A feeder's offer for one window, and the dispatch that the operator chose in it."""

    offer: OfferMessage
    log: OfferLog
    dispatch: Dispatch


class FeederStep(Record):
    """One feeder in one step. Only the first step of a window holds the `window`."""

    dispatch_mw: float
    price_per_mwh: float
    report: StepReport
    fallback: str | None = None
    offer_range_mw: tuple[float, float] | None = None
    window: WindowRecord | None = None

    @classmethod
    def of(cls, window: WindowRecord, t: int, report: StepReport) -> Self:
        """The record of period `t` of a window, counted from 0."""
        low_mw, high_mw = window.offer.region.extent()
        return cls(
            dispatch_mw=window.dispatch.p0_mw[t],
            price_per_mwh=window.dispatch.price_per_mwh[t],
            report=report,
            fallback=window.log.fallback,
            offer_range_mw=(low_mw[t], high_mw[t]),
            window=window if t == 0 else None,
        )

    def notices(self) -> list[str]:
        """The step's fallback and violations, as warnings for the user."""
        notices = []
        reason = self.window.log.reason if self.window else ""
        if reason and self.fallback:
            notices.append(f"no offer, so it falls back on {FALLBACK_DESCRIPTIONS[self.fallback]}, because {reason}")
        elif reason:
            notices.append(reason)
        suffix = "" if self.report.inside_set else " while the realized error was outside the uncertainty set"
        notices += [finding + suffix for finding in self.report.findings]
        return notices


class StepRecord(Record):
    """Everything that is kept of one step. It is the content of a file in `steps/`."""

    step: int
    time: str
    system: SystemPeriod
    feeders: dict[str, FeederStep]
    seconds: dict[str, float] = Field(default_factory=dict)
    ac: AcReport | None = None

    def rows(self, inventories: Mapping[str, Inventory], table: str) -> list[Row]:
        """This step's rows of a table, in the order of its `columns`. `inventories` are by the feeder's name."""
        if table == "system":
            return [self._system_row()]
        if table == "steps":
            return [self._steps_row(feeder) for feeder in self.feeders]
        if table == "series":
            return [self._series_row(feeder) for feeder in self.feeders]
        rows: list[Row] = []
        for feeder in self.feeders:
            rows += self._devices_rows(feeder, inventories[feeder])
        return rows

    def _system_row(self) -> Row:
        cells = {"step": self.step, "time": self.time, **self.system.model_dump()}
        cells["congested"] = "; ".join(self.system.congested)
        row = tuple(cells[column] for column in COLUMNS["system"])
        if self.ac is None:
            return row
        return row + AcCells(
            v_min_pu=self.ac.v_min_pu,
            v_max_pu=self.ac.v_max_pu,
            losses_mw=self.ac.losses_mw,
            ac_loading_max_percent=self.ac.loading_max_percent,
            ac_settled=not self.ac.fault,
            ac_rounds=self.ac.rounds,
        )

    def _steps_row(self, feeder: str) -> StepsRow:
        feeder_step = self.feeders[feeder]
        report = feeder_step.report
        tally = report.tally
        offer_min_mw, offer_max_mw = feeder_step.offer_range_mw or (None, None)
        return StepsRow(
            step=self.step,
            time=self.time,
            feeder=feeder,
            dispatch_mw=feeder_step.dispatch_mw,
            realized_mw=report.realized_mw,
            v_min_pu=None if report.v_pu is None else float(report.v_pu.min()),
            v_max_pu=None if report.v_pu is None else float(report.v_pu.max()),
            price_per_mwh=feeder_step.price_per_mwh,
            fallback=feeder_step.fallback is not None,
            fallback_kind=feeder_step.fallback,
            offer_min_mw=offer_min_mw,
            offer_max_mw=offer_max_mw,
            loading_percent=report.loading_percent,
            sampled_v_min_pu=tally.v_min_pu,
            sampled_v_max_pu=tally.v_max_pu,
            voltage_violations=tally.voltage_violations,
            device_violations=tally.device_violations,
            loading_violations=tally.loading_violations,
            not_converged=tally.not_converged,
            tracking_error_max_mw=tally.tracking_error_max_mw,
            tap_operations=report.tap_operations,
            inside_set=report.inside_set,
            reserve_mw=report.reserve_mw,
            realized_mvar=report.realized_mvar,
            source_v_pu=report.source_v_pu,
        )

    def _series_row(self, feeder: str) -> Row:
        """A feeder that reports no series has empty cells."""
        series = self.feeders[feeder].report.series
        cells = {"step": self.step, "time": self.time, "feeder": feeder}
        if series is not None:
            cells.update(series)
        return tuple(cells.get(column) for column in COLUMNS["series"])

    def _devices_rows(self, feeder: str, inventory: Inventory) -> list[DevicesRow]:
        """A device injects its controlled reactive power, plus p tan(arccos(power factor)) for an injection p."""
        report = self.feeders[feeder].report
        controlled_mvar = np.zeros(len(report.p_mw)) if report.q_mvar is None else report.q_mvar
        by_device = zip(
            inventory.devices, report.p_mw.tolist(), report.states.tolist(), controlled_mvar.tolist(), strict=True
        )
        rows = []
        for device, p_mw, state, q_mvar in by_device:
            kind = KINDS[device["kind"]]
            power_factor = device.get("power_factor", 1.0)
            fixed_mvar = kind.injects * p_mw * math.sqrt(1 - power_factor**2) / power_factor
            row = DevicesRow(
                step=self.step,
                time=self.time,
                feeder=feeder,
                device=device["name"],
                kind=device["kind"],
                p_mw=p_mw,
                state=state if kind.state_name else None,
                q_mvar=q_mvar + fixed_mvar,
            )
            rows.append(row)
        return rows


def start_tables(scenario: Scenario, folder: Path, pattern: str = "{}.csv") -> None:
    """Write the header of each table, to the file that `pattern` gives for the table's name."""
    for table in COLUMNS:
        write_atomically(folder / pattern.format(table), as_csv([columns(scenario, table)]))


def append_tables(
    record: StepRecord, inventories: Mapping[str, Inventory], folder: Path, pattern: str = "{}.csv"
) -> None:
    """Append a step's rows to the files that `start_tables` began."""
    for table in COLUMNS:
        append_atomically(folder / pattern.format(table), as_csv(record.rows(inventories, table)))


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV text. Numbers keep every digit."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow([_csv_cell(cell) for cell in row])
    return text.getvalue()


def _csv_cell(cell: Any) -> Any:
    """NaN becomes an empty cell. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    is_nan = cell != cell
    return None if is_nan else cell
