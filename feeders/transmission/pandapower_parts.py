"""What pandapower's conversion for a DC dispatch leaves out: series, DC lines, stored energy, loads and areas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.matpower import columns as col
from tdflex.feeders.transmission.building import terminal_row
from tdflex.feeders.transmission.case import UNLIMITED_MW
from tdflex.feeders.transmission.equipment import DcLine, Store
from tdflex.feeders.transmission.naming import match_generators

FAR_END = "the far end of dcline"  # stands in for a table's name
UNKNOWN_SOC_PERCENT = 50.0  # leaves as much room to charge as to discharge
SOC_ROUNDING = 1e-9  # of a store's capacity, by which its starting energy may pass its limits without a note
_SOURCES = ("ext_grid", "gen", "sgen")


@dataclass(frozen=True)
class Element:
    """A row of one of a pandapower network's tables."""

    table: str
    index: int

    @property
    def label(self) -> str:
        return f"{self.table} {self.index}"

    def flag(self, net: Any, column: str, default: bool) -> bool:
        """The element's value in a boolean column, or `default` if the value or the column is missing."""
        if column not in net[self.table]:
            return default
        value = net[self.table].at[self.index, column]
        return default if pd.isna(value) else bool(value)


def in_service(net: Any, table: str) -> list[int]:
    """The indices of a table's elements that are in service."""
    return list(net[table].index[net[table].in_service.astype(bool)])


def is_adjustable(net: Any, element: Element) -> bool:
    """Whether it is a source whose output the dispatch chooses."""
    if element.table == "ext_grid":  # its `controllable` is about its voltage
        return True
    return element.table in _SOURCES and element.flag(net, "controllable", default=element.table == "gen")


def follow_series(net: Any, series: Sequence[str], source: str, notes: list[str]) -> dict[str, Element]:
    """The generator of each series. Puts it in service in `net`, and lets the dispatch choose its output."""
    if not series:
        return {}
    elements = [Element(table, int(index)) for table in _SOURCES for index in net[table].index]
    names = [_name(net, element) for element in elements]
    labels = [element.label for element in elements]
    positions = match_generators(series, names, labels, source)
    following = {header: elements[position] for header, position in positions.items()}

    out_of_service = [header for header, each in following.items() if not each.flag(net, "in_service", default=True)]
    if out_of_service:
        notes.append(f"out of service in the case, and put in service for their series: {listed(out_of_service)}")
    fixed = [header for header, each in following.items() if not is_adjustable(net, each)]
    if fixed:
        notes.append(f"not controllable in the case, and dispatched from zero up to their series: {listed(fixed)}")

    for header, element in following.items():
        rows = net[element.table]
        rows.at[element.index, "in_service"] = True
        if header in fixed:
            # The whole column is written, since it may be missing or have gaps.
            rows["controllable"] = [is_adjustable(net, Element(element.table, index)) for index in rows.index]
            rows.at[element.index, "controllable"] = True
        if header in fixed or "min_p_mw" not in rows or pd.isna(rows.min_p_mw[element.index]):
            rows.at[element.index, "min_p_mw"] = 0.0
    return following


def _name(net: Any, element: Element) -> str:
    name = net[element.table].name[element.index]
    return "" if pd.isna(name) else str(name)


def add_dc_lines(
    dcline: Any, bus_row: np.ndarray, gen: np.ndarray, generators: list[Element], source: str, notes: list[str]
) -> tuple[np.ndarray, list[DcLine]]:
    """`gen` with two more rows for each DC line in service, and those lines. Adds their ends to `generators`."""
    width = gen.shape[1]
    lines = []
    for row in dcline[dcline.in_service.astype(bool)].itertuples():
        loss_share = row.loss_percent / 100
        max_mw = getattr(row, "max_p_mw", np.nan)
        if not np.isfinite(row.p_mw) or max_mw < 0 or not loss_share >= 0:
            raise InputError(f"{source}: dcline {row.Index} needs a p_mw, and no negative max_p_mw or loss_percent")

        # Each list has the sending end first.
        buses = [bus_row[row.from_bus], bus_row[row.to_bus]]
        v_pu = [row.vm_from_pu, row.vm_to_pu]
        elements = [Element("dcline", int(row.Index)), Element(FAR_END, int(row.Index))]
        if row.p_mw <= 0:
            buses.reverse()
            v_pu.reverse()
            elements.reverse()
            notes.append(
                f"as in rundcopp, dcline {row.Index} sends power only from bus {row.to_bus} to bus {row.from_bus}, "
                "since its p_mw is not above 0"
            )

        loss_mw = row.loss_mw
        if pd.isna(max_mw):
            notes.append(f"dcline {row.Index} has no max_p_mw, so it is held at its p_mw")
            sender = terminal_row(width, buses[0], v_pu[0], -abs(row.p_mw), -abs(row.p_mw))
            receiver = terminal_row(width, buses[1], v_pu[1], -np.inf, np.inf)
        else:
            sender = terminal_row(width, buses[0], v_pu[0], -max_mw, 0)
            receiver = terminal_row(width, buses[1], v_pu[1], 0, np.inf)
            # rundcopp takes the percentage of what arrives, and runpp and `DcLine` of what is sent.
            loss_mw = loss_mw / (1 + loss_share)
            loss_share = loss_share / (1 + loss_share)
        lines.append(DcLine(len(gen), len(gen) + 1, float(loss_mw), float(loss_share)))
        gen = np.vstack([gen, sender, receiver])
        generators += elements
    return gen, lines


def stores(net: Any, generators: list[Element], gen: np.ndarray, notes: list[str]) -> list[Store]:
    """The controllable storage whose energy can be tracked. A note says why that of any other is not."""
    energy = net.storage.reindex(columns=["soc_percent", "min_e_mwh", "max_e_mwh"]).astype(float)
    found = []
    for row, element in enumerate(generators):
        if element.table != "storage":
            continue
        soc_percent, min_mwh, max_mwh = energy.loc[element.index].fillna({"min_e_mwh": 0}).tolist()
        if not np.nan_to_num(min_mwh) <= max_mwh < UNLIMITED_MW:
            notes.append(f"{element.label} has no usable max_e_mwh, so its energy is not limited; give it one")
        elif gen[row, col.PMIN] > 0 or gen[row, col.PMAX] < 0:
            notes.append(f"{element.label} cannot stand still, so its energy is not limited; let its power reach 0")
        else:
            start_mwh = _start_mwh(element.label, soc_percent, min_mwh, max_mwh, notes)
            found.append(Store(row, start_mwh, min_mwh, max_mwh))

    fixed = net.storage[net._is_elements["storage"]] if len(net.storage) else net.storage
    running = fixed.index[fixed.p_mw * fixed.scaling != 0]
    if len(running):
        notes.append(
            f"storage {listed(running)} is not controllable, so it keeps its p_mw for the whole run, whatever energy "
            "that takes; make it controllable to have its energy limited"
        )
    return found


def _start_mwh(label: str, soc_percent: float, min_mwh: float, max_mwh: float, notes: list[str]) -> float:
    if np.isnan(soc_percent):
        soc_percent = UNKNOWN_SOC_PERCENT
        notes.append(f"{label} has no soc_percent, so it starts at {soc_percent:g}%")
    stated_mwh = soc_percent / 100 * max_mwh
    start_mwh = float(np.clip(stated_mwh, min_mwh, max_mwh))
    if abs(start_mwh - stated_mwh) > SOC_ROUNDING * max_mwh:
        notes.append(f"the soc_percent of {label} is outside its limits, so it starts at {start_mwh:g} MWh")
    return start_mwh


def bus_loads(net: Any, column: str, buses: int) -> np.ndarray:
    """The "p_mw" or "q_mvar" of the loads that are not dispatched, added up for each bus of the converted network."""
    load = net.load[net._is_elements["load"]]
    rows = net._pd2ppc_lookups["bus"][load.bus.to_numpy(int)]
    power = (load[column] * load.scaling).to_numpy(float)
    return np.bincount(rows, power, buses).astype(float)


def areas(net: Any, buses: int) -> list[str]:
    """Each bus's zone. Where switches join buses, a bus with a load decides."""
    names = [""] * buses
    if "zone" not in net.bus:
        return names
    zones = net.bus.zone.dropna()
    zones_with_load = zones[zones.index.isin(net.load.bus)]
    for index, zone in (*zones.items(), *zones_with_load.items()):
        row = net._pd2ppc_lookups["bus"][index]
        names[row] = f"{zone:.12g}" if isinstance(zone, float) else str(zone)
    return names
