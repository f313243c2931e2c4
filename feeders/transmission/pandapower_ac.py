"""The AC data of a pandapower network, as `runpp` sees it with its default options."""

from typing import Any

import numpy as np
from pandapower.pypower.makeYbus import branch_vectors

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.matpower import columns as col
from tdflex.feeders.transmission.ac_grid import AcGrid
from tdflex.feeders.transmission.pandapower_parts import Element, bus_loads, in_service

_FIXED_REACTIVE_POWER = ("sgen", "load", "storage")  # the tables whose elements hold no voltage


def ac_grid(net: Any, ppc: Any, generators: list[Element], gen: np.ndarray, rating_mva: np.ndarray) -> AcGrid:
    """`ppc` is the converted network. `gen` is its matrix of that name, with a row for each of `generators`."""
    bus = ppc["bus"].real
    load_mvar = bus_loads(net, "q_mvar", len(bus))
    holds_voltage = [element.table not in _FIXED_REACTIVE_POWER for element in generators]
    has_controllers = "controller" in net and len(net.controller)
    return AcGrid(
        branch_mva=_branch_admittances_mva(net, ppc),
        rating_mva=rating_mva,
        rates_current=True,
        shunt_mva=bus[:, col.GS] + 1j * bus[:, col.BS],
        load_mvar=load_mvar,
        fixed_mvar=bus[:, col.QD] - load_mvar,
        gen_mvar=gen[:, col.QG],
        held_pu=np.where(holds_voltage, np.nan_to_num(gen[:, col.VG]), np.nan),
        slack_rad=np.array([_slack_rad(net, element) for element in generators], float),
        errors=tuple(_unmodelled(net)),
        notes=("its controllers do not act, so taps stay where they are",) if has_controllers else (),
    )


def _branch_admittances_mva(net: Any, ppc: Any) -> np.ndarray:
    branch = ppc["branch"].copy()
    # A switch's impedance is split in the ratio 1:2 for the dispatch, and 2:1 by runpp.
    first, end = net._pd2ppc_lookups["branch"].get("switch", (0, 0))
    branch[first:end, [col.BR_R, col.BR_X]] = branch[first:end, [col.BR_X, col.BR_R]]
    try:
        y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
        return ppc["baseMVA"] * np.column_stack([y_ff, y_ft, y_tf, y_tt])
    except FloatingPointError:
        return np.full((len(branch), 4), np.nan)


def _slack_rad(net: Any, element: Element) -> float:
    """The angle at which a generator holds its bus, or NaN."""
    if element.table == "ext_grid":
        return np.radians(np.nan_to_num(net.ext_grid.va_degree[element.index]))
    if element.table == "gen" and element.flag(net, "slack", default=False):
        return 0.0
    return np.nan


def _unmodelled(net: Any) -> list[str]:
    """An error for each kind of element that the AC flow would get wrong."""
    errors = []
    for table in ("svc", "ssc"):
        running = in_service(net, table) if table in net else []
        if running:
            errors.append(f"{table} {listed(running)} is not modelled in the AC flow; replace each with a gen")
    shares = net.load[net.load.in_service.astype(bool)].filter(regex="^const_[zi]_").fillna(0)
    voltage_dependent = shares.index[shares.any(axis=1)]
    if len(voltage_dependent):
        errors.append(
            f"load {listed(voltage_dependent)} depends on the voltage; set its const_z and const_i shares to 0"
        )
    return errors
