"""What runpp_3ph needs and does not check: zero-sequence data, vector groups it can solve, and typed loads."""

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.pandapower.convert import in_service
from tdflex.feeders.pandapower.engine import PHASE_P, PHASE_Q

# A default is a number, or a multiple of another column.
DEFAULTS: dict[str, dict[str, float | tuple[float, str]]] = {
    "ext_grid": {"s_sc_max_mva": 1000.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1},
    "line": {
        "r0_ohm_per_km": (3, "r_ohm_per_km"),
        "x0_ohm_per_km": (3, "x_ohm_per_km"),
        "c0_nf_per_km": (1, "c_nf_per_km"),
    },
    "trafo": {
        "vk0_percent": (1, "vk_percent"),
        "vkr0_percent": (1, "vkr_percent"),
        "mag0_percent": 10_000.0,
        "mag0_rx": 0.0,
        "si0_hv_partial": 0.9,
    },
    "impedance": {f"{part}0_pu": (1, f"{part}_pu") for part in ("rft", "xft", "rtf", "xtf", "gf", "bf", "gt", "bt")},
}
# Each vector group, and the one that runpp_3ph solves in its place.
GROUPS = {"dyn": "Dyn", "ynyn": "YNyn", "yzn": "Yzn", "yyn": "Dyn", "dzn": "Dyn", "ynd": "Yd", "yny": "Yy"}
GROUPS |= {group.lower(): group for group in ("Yy", "Yd", "Dy", "Dd")}
ANCHOR_MVAR = 1e-7
SWITCH_RX = 2.0  # runpp's default


def prepare_sequences(net: pp.pandapowerNet, label: str, notes: list[str]) -> set[int]:
    """Make a network, solved as balanced, fit for runpp_3ph. Returns its ungrounded buses."""
    if len(three_winding := in_service(net.trafo3w)):
        raise InputError(
            f"{label}: trafo3w {listed(three_winding.index)}: runpp_3ph has no three-winding transformers; "
            "use phases: balanced, or replace each with two-winding ones"
        )
    _replace_switch_impedances(net, notes)
    _fill_defaults(net, notes)
    _set_vector_groups(net, label, notes)
    _hold_source_shunts(net, notes)
    ungrounded = _anchor_ungrounded(net, notes)
    _set_connections(net, ungrounded, label, notes)
    _open_dangling_lines(net)
    net["trafo3w"] = net.trafo3w.iloc[:0]
    net["switch"] = net.switch[net.switch.et != "t3"]
    # runpp_3ph stops at a fixed share of this base, too early on a large one. Only its Yzn model depends on the base.
    if not len(net.trafo) or not in_service(net.trafo).vector_group.eq("Yzn").any():
        net["sn_mva"] = 1.0
    return ungrounded


def _replace_switch_impedances(net: pp.pandapowerNet, notes: list[str]) -> None:
    """runpp_3ph gives a bus-bus switch a third of its z_ohm."""
    switches = net.switch[net.switch.et.eq("b") & net.switch.closed & net.switch.z_ohm.gt(0)]
    if len(switches):
        notes.append(f"switch {listed(switches.index)}: has z_ohm, so taken as an impedance")
    for switch in switches.itertuples():
        x_pu = switch.z_ohm / net.bus.vn_kv[switch.bus] ** 2 / np.hypot(SWITCH_RX, 1)
        pp.create_impedance(net, switch.bus, switch.element, SWITCH_RX * x_pu, x_pu, 1.0, name=f"switch {switch.Index}")
    net["switch"] = net.switch.drop(switches.index)


def _open_dangling_lines(net: pp.pandapowerNet) -> None:
    """A line to a bus that is out of service makes runpp_3ph return NaN, and an open switch says the same thing."""
    for end, other in (("from_bus", "to_bus"), ("to_bus", "from_bus")):
        lines, idle = in_service(net.line), net.bus.index[~net.bus.in_service]
        for index, bus in lines[end][lines[end].isin(idle) & ~lines[other].isin(idle)].items():
            net.line.loc[index, end] = stub = pp.create_bus(net, net.bus.vn_kv[bus], name=f"end of line {index}")
            own = net.switch.et.eq("l") & net.switch.element.eq(index) & net.switch.bus.eq(bus)
            net["switch"] = net.switch[~own].copy()
            pp.create_switch(net, stub, index, "l", closed=False)


def _fill_defaults(net: pp.pandapowerNet, notes: list[str]) -> None:
    # An impedance of zero is how some converters write "unknown".
    for table, columns in (("line", ["r0_ohm_per_km", "x0_ohm_per_km"]), ("trafo", ["vk0_percent", "vkr0_percent"])):
        if set(columns) <= set(net[table]):
            net[table].loc[net[table][columns].eq(0).all(axis=1), columns] = np.nan
    for table, defaults in DEFAULTS.items():
        rows = net[table]
        assumed: dict[str, list[str]] = {}
        for column, default in defaults.items():
            given = pd.to_numeric(rows.get(column, pd.Series(np.nan, rows.index)), errors="coerce").astype(float)
            if isinstance(default, tuple):
                value, text = default[0] * rows[default[1]], f"{default[0]} x {default[1]}".removeprefix("1 x ")
            else:
                value, text = default, f"{default:g}"
            rows[column] = given.fillna(value)
            if len(blank := in_service(rows[given.isna()]).index):
                assumed.setdefault(listed(blank), []).append(f"{column} = {text}")
        notes += [f"{table} {names}: no sequence data, so {', '.join(texts)}" for names, texts in assumed.items()]


def _set_vector_groups(net: pp.pandapowerNet, label: str, notes: list[str]) -> None:
    trafo = net.trafo
    given = trafo.get("vector_group", pd.Series("", trafo.index)).astype(object).fillna("").astype(str)
    # The clock number is dropped because pandapower takes the shift from shift_degree alone.
    groups = given.str.lower().str.replace(r"[\d\s]+", "", regex=True).replace(["nan", "none"], "")
    used = trafo.in_service
    if len(blank := trafo.index[used & groups.eq("")]):
        notes.append(f"trafo {listed(blank)}: no vector group, so Dyn")
    groups = groups.where(used & groups.ne(""), "dyn")
    if len(unknown := trafo.index[~groups.isin(GROUPS)]):
        raise InputError(
            f"{label}: trafo {listed(f'{index} ({given[index]})' for index in unknown)}: runpp_3ph cannot solve this "
            "vector group; use Dyn, YNyn, Yzn, Yyn, Dzn, YNd, YNy, Yy, Yd, Dy or Dd, or phases: balanced"
        )
    trafo["vector_group"] = groups.map(GROUPS).astype(object)
    if len(rows := trafo.index[groups.isin(["ynd", "yny"])]):
        notes.append(f"trafo {listed(rows)}: runpp_3ph cannot ground the high-voltage star alone, so it is left open")
    if len(rows := trafo.index[groups.isin(["yyn", "dzn"])]):
        notes.append(f"trafo {listed(rows)}: Yyn or Dzn, solved as a Dyn of the same zero-sequence impedance")
    if len(yyn := trafo[groups.eq("yyn")]):
        # With no path on the high-voltage side, zero-sequence current returns through the magnetising branch.
        leakage = yyn.vkr0_percent + 1j * np.sqrt(yyn.vk0_percent**2 - yyn.vkr0_percent**2)
        magnetising = yyn.vk0_percent * yyn.mag0_percent / 100 * (yyn.mag0_rx + 1j) / np.hypot(yyn.mag0_rx, 1)
        z0_percent = ((1 - yyn.si0_hv_partial) * leakage + magnetising).to_numpy()
        trafo.loc[yyn.index, "vk0_percent"] = np.abs(z0_percent)
        trafo.loc[yyn.index, "vkr0_percent"] = np.maximum(z0_percent.real, 1e-6)  # zero would mean vkr_percent
        trafo.loc[yyn.index, "si0_hv_partial"] = 1e-9


def _hold_source_shunts(net: pp.pandapowerNet, notes: list[str]) -> None:
    """In runpp_3ph, a shunt on a source's bus overwrites the source's own zero-sequence admittance."""
    lookup = net._pd2ppc_lookups["bus"]
    at_source = np.isin(lookup[net.shunt.bus.to_numpy(dtype=int)], lookup[net.ext_grid.bus.to_numpy(dtype=int)])
    if len(shunts := in_service(net.shunt[at_source])):
        notes.append(f"shunt {listed(shunts.index)}: on a source's bus, so held at the power of the base flow")
        for index, bus in shunts.bus.items():
            p_mw, q_mvar = net.res_shunt.loc[index, ["p_mw", "q_mvar"]]
            pp.create_sgen(net, bus, -p_mw, -q_mvar, name=f"shunt {index}", type="wye")
    net["shunt"] = net.shunt[~at_source].copy()


def _anchor_ungrounded(net: pp.pandapowerNet, notes: list[str]) -> set[int]:
    """Find the parts that no source or winding grounds. A tiny shunt on each keeps runpp_3ph from returning NaN."""
    case, lookup = net._ppc, net._pd2ppc_lookups
    ends = case["branch"][:, :2].real.astype(np.int32)
    closed = case["internal"]["branch_is"].copy()
    grounds = list(lookup["bus"][net.ext_grid.bus.to_numpy(dtype=int)])
    if "trafo" in lookup["branch"]:
        trafos = slice(*lookup["branch"]["trafo"])
        grounds += list(ends[trafos][closed[trafos] & net.trafo.vector_group.isin(["Dyn", "Yzn"]).to_numpy(), 1])
        closed[trafos] &= net.trafo.vector_group.eq("YNyn").to_numpy()
    graph = sparse.coo_array((np.ones(closed.sum()), ends[closed].T), shape=(len(case["bus"]),) * 2)
    zones = connected_components(graph, directed=False)[1]
    live = net.res_bus.vm_pu.dropna().index
    zone = pd.Series(zones[lookup["bus"][live]], live)
    floating = zone[~zone.isin(zones[grounds])]
    if len(floating):
        notes.append(f"bus {listed(floating.index)}: ungrounded, so voltages and devices there are line to line")
    for bus in floating.drop_duplicates().index:
        pp.create_shunt(net, bus, ANCHOR_MVAR, name="zero-sequence anchor")
    return set(floating.index)


def _set_connections(net: pp.pandapowerNet, ungrounded: set[int], label: str, notes: list[str]) -> None:
    """runpp_3ph skips any load or generator whose type is not exactly wye or delta."""
    problems = []
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        rows = net[table]
        kind = rows.get("type", pd.Series("", rows.index)).astype(str).str.strip().str.lower()
        floating = rows.bus.isin(ungrounded) & kind.ne("delta")
        if table.startswith("asymmetric"):
            uneven = rows[PHASE_P].nunique(axis=1).gt(1) | rows[PHASE_Q].nunique(axis=1).gt(1)
            if len(stranded := in_service(rows[floating & uneven]).index):
                problems.append(
                    f"{label}: {table} {listed(stranded)}: wye-connected on an ungrounded bus; make its type delta, "
                    "or give the transformer that feeds it a grounded vector group such as Dyn"
                )
        if len(untyped := in_service(rows[~kind.isin(["wye", "delta"]) & ~floating]).index):
            notes.append(f"{table} {listed(untyped)}: type is neither wye nor delta, so wye")
        if len(moved := in_service(rows[floating]).index):
            notes.append(f"{table} {listed(moved)}: on an ungrounded bus, so delta")
        rows["type"] = np.where(floating | kind.eq("delta"), "delta", "wye").astype(object)
    if problems:
        raise InputError(*problems)
