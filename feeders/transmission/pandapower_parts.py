"""What pandapower's conversion for a DC dispatch leaves out: series, DC lines, stored energy, areas and AC data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pypower.idx_brch import BR_R, BR_X
from pandapower.pypower.makeYbus import branch_vectors

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.transmission.ac_grid import AcGrid
from tdflex.feeders.transmission.case import BS, GEN_BUS, GEN_STATUS, GS, PMAX, PMIN, QD, QG, UNLIMITED_MW, VG
from tdflex.feeders.transmission.equipment import DcLine, Store
from tdflex.feeders.transmission.naming import match

Element = tuple[str, int]

FAR_END = "the far end of dcline"
UNKNOWN_SOC_PERCENT = 50.0  # leaves as much room to charge as to discharge
_SOURCES = ("ext_grid", "gen", "sgen")


def _flag(net: Any, element: Element, column: str, default: bool) -> bool:
    table, index = element
    value = net[table].at[index, column] if column in net[table] else None
    return default if pd.isna(value) else bool(value)


def is_adjustable(net: Any, element: Element) -> bool:
    """Whether the dispatch chooses its output. An ext_grid's `controllable` is about its voltage."""
    table = element[0]
    return table == "ext_grid" or (table in _SOURCES and _flag(net, element, "controllable", table == "gen"))


def follow_series(net: Any, series: Sequence[str], source: str, notes: list[str]) -> dict[str, Element]:
    """The generator of each series. Puts it in service in `net`, and lets the dispatch choose its output."""
    elements = [(table, int(index)) for table in _SOURCES for index in net[table].index if series]
    names = [("" if pd.isna(name := net[table].name[i]) else str(name), f"{table} {i}") for table, i in elements]
    following = {name: elements[k] for name, k in match(series, names, source).items()}
    if idle := [name for name, each in following.items() if not _flag(net, each, "in_service", True)]:
        notes.append(f"out of service in the case, and put in service for their series: {listed(idle)}")
    if held := [name for name, each in following.items() if not is_adjustable(net, each)]:
        notes.append(f"not controllable in the case, and dispatched from zero up to their series: {listed(held)}")
    for name, (table, index) in following.items():
        rows = net[table]
        rows.at[index, "in_service"] = True
        if name in held:
            rows["controllable"] = [i == index or is_adjustable(net, (table, i)) for i in rows.index]
        if name in held or "min_p_mw" not in rows or pd.isna(rows.min_p_mw[index]):
            rows.at[index, "min_p_mw"] = 0.0
    return following


def dc_lines(
    table: Any, row_of: np.ndarray, columns: int, generators: list[Element], source: str, notes: list[str]
) -> tuple[np.ndarray, list[DcLine]]:
    """Two rows of `gen` for each line in service, which are added to `generators`."""
    terminals, lines = [np.zeros((0, columns))], []
    for row in table[table.in_service.astype(bool)].itertuples():
        share, most_mw = row.loss_percent / 100, getattr(row, "max_p_mw", np.nan)
        ends = [(row.from_bus, row.vm_from_pu), (row.to_bus, row.vm_to_pu)]
        elements = [("dcline", int(row.Index)), (FAR_END, int(row.Index))]
        if not np.isfinite(row.p_mw) or most_mw < 0 or not share >= 0:
            raise InputError(f"{source}: dcline {row.Index} needs a p_mw, and no negative max_p_mw or loss_percent")
        if row.p_mw <= 0:
            ends, elements = ends[::-1], elements[::-1]
            notes.append(
                f"as in rundcopp, dcline {row.Index} sends power only from bus {row.to_bus} to bus {row.from_bus}, "
                "since its p_mw is not above 0"
            )
        if pd.isna(most_mw):
            notes.append(f"dcline {row.Index} has no max_p_mw, so it is held at its p_mw")
            sent_mw, arriving_mw, losses = (abs(row.p_mw),) * 2, -np.inf, (row.loss_mw, share)
        else:  # rundcopp takes the percentage of what arrives, and runpp of what is sent
            sent_mw, arriving_mw, losses = (0, most_mw), 0, (row.loss_mw / (1 + share), share / (1 + share))
        terminals.append(np.zeros((2, columns)))
        terminals[-1][:, [GEN_BUS, VG, GEN_STATUS, PMIN, PMAX]] = [
            [row_of[ends[0][0]], ends[0][1], 1, -sent_mw[1], -sent_mw[0]],
            [row_of[ends[1][0]], ends[1][1], 1, arriving_mw, np.inf],
        ]
        lines.append(DcLine(len(generators), len(generators) + 1, float(losses[0]), float(losses[1])))
        generators += elements
    return np.vstack(terminals), lines


def stores(net: Any, generators: list[Element], gen: np.ndarray, notes: list[str]) -> list[Store]:
    found = []
    table = net.storage.reindex(columns=["soc_percent", "min_e_mwh", "max_e_mwh"]).astype(float)
    for row, (kind, index) in enumerate(generators):
        if kind != "storage":
            continue
        soc_percent, min_mwh, max_mwh = table.loc[index].fillna({"min_e_mwh": 0}).tolist()
        if not np.nan_to_num(min_mwh) <= max_mwh < UNLIMITED_MW:
            notes.append(f"storage {index} has no usable max_e_mwh, so its energy is not limited; give it one")
            continue
        if gen[row, PMIN] > 0 or gen[row, PMAX] < 0:
            notes.append(f"storage {index} cannot stand still, so its energy is not limited; let its power reach 0")
            continue
        if np.isnan(soc_percent):
            soc_percent = UNKNOWN_SOC_PERCENT
            notes.append(f"storage {index} has no soc_percent, so it starts at {soc_percent:g}%")
        start_mwh = float(np.clip(stated_mwh := soc_percent / 100 * max_mwh, min_mwh, max_mwh))
        if abs(start_mwh - stated_mwh) > 1e-9 * max_mwh:
            notes.append(f"the soc_percent of storage {index} is outside its limits, so it starts at {start_mwh:g} MWh")
        found.append(Store(row, start_mwh, min_mwh, max_mwh))
    fixed = net.storage[net._is_elements["storage"]] if len(net.storage) else net.storage
    if running := list(fixed.index[fixed.p_mw * fixed.scaling != 0]):
        notes.append(
            f"storage {listed(running)} is not controllable, so it keeps its p_mw for the whole run, whatever energy "
            "that takes; make it controllable to have its energy limited"
        )
    return found


def areas(net: Any, buses: int) -> list[str]:
    """Each bus's zone. Where switches join buses, a bus with a load decides."""
    names = [""] * buses
    zones = net.bus.zone.dropna() if "zone" in net.bus else pd.Series()
    for index, zone in (*zones.items(), *zones[zones.index.isin(net.load.bus)].items()):
        names[net._pd2ppc_lookups["bus"][index]] = f"{zone:.12g}" if isinstance(zone, float) else str(zone)
    return names


def ac_grid(net: Any, ppc: Any, generators: list[Element], gen: np.ndarray, rating_mva: np.ndarray) -> AcGrid:
    """As `runpp` sees the network with its default options."""
    bus, branch, load = ppc["bus"].real, ppc["branch"].copy(), net.load[net._is_elements["load"]]
    # A switch's impedance is split in the ratio 1:2 for the dispatch, and 2:1 by runpp.
    switches = slice(*net._pd2ppc_lookups["branch"].get("switch", (0, 0)))
    branch[switches, [BR_R, BR_X]] = branch[switches, [BR_X, BR_R]]
    try:
        to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
        branch_mva = ppc["baseMVA"] * np.column_stack([from_from, from_to, to_from, to_to])
    except FloatingPointError:
        branch_mva = np.full((len(branch), 4), np.nan)
    at = net._pd2ppc_lookups["bus"][load.bus.to_numpy(int)]
    load_mvar = np.bincount(at, (load.q_mvar * load.scaling).to_numpy(float), len(bus))
    holds = [table not in ("sgen", "load", "storage") for table, _ in generators]
    slack_rad = np.full(len(gen), np.nan)
    for row, (table, index) in enumerate(generators):
        if table == "ext_grid":
            slack_rad[row] = np.radians(np.nan_to_num(net.ext_grid.va_degree[index]))
        elif table == "gen" and _flag(net, (table, index), "slack", False):
            slack_rad[row] = 0
    problems = [
        f"{table} {listed(list(net[table].index[on]))} is not modelled in the AC flow; replace each with a gen"
        for table in ("svc", "ssc")
        if table in net and (on := net[table].in_service.astype(bool)).any()
    ]
    shares = net.load[net.load.in_service.astype(bool)].filter(regex="^const_[zi]_").fillna(0)
    if varying := list(shares.index[shares.any(axis=1)]):
        problems.append(f"load {listed(varying)} depends on the voltage; set its const_z and const_i shares to 0")
    controlled = "controller" in net and len(net.controller)
    return AcGrid(
        branch_mva=branch_mva,
        rating_mva=rating_mva,
        rates_current=True,
        shunt_mva=bus[:, GS] + 1j * bus[:, BS],
        load_mvar=load_mvar.astype(float),
        fixed_mvar=bus[:, QD] - load_mvar,
        gen_mvar=gen[:, QG],
        held_pu=np.where(holds, np.nan_to_num(gen[:, VG]), np.nan),
        slack_rad=slack_rad,
        problems=tuple(problems),
        notes=("its controllers do not act, so taps stay where they are",) if controlled else (),
    )
