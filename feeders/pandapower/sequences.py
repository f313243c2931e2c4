"""What runpp_3ph needs and does not check: zero-sequence data, vector groups it can solve, and typed loads."""

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.pandapower.tables import PHASE_P, PHASE_Q, in_service, numbers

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
GROUPS = {
    "dyn": "Dyn",
    "ynyn": "YNyn",
    "yzn": "Yzn",
    "yyn": "Dyn",
    "dzn": "Dyn",
    "ynd": "Yd",
    "yny": "Yy",
    "yy": "Yy",
    "yd": "Yd",
    "dy": "Dy",
    "dd": "Dd",
}
GROUNDING_SHUNT_MVAR = 1e-7  # too small to move a line-to-line voltage
SWITCH_RX = 2.0  # runpp's default


def prepare_sequences(net: pp.pandapowerNet, label: str, notes: list[str]) -> set[int]:
    """Make a network, solved as balanced, fit for runpp_3ph. Returns its ungrounded buses."""
    three_winding = in_service(net.trafo3w)
    if len(three_winding):
        raise InputError(
            f"{label}: trafo3w {listed(three_winding.index)}: runpp_3ph has no three-winding transformers; "
            "use phases: balanced, or replace each with two-winding ones"
        )
    _replace_switch_impedances(net, notes)
    _blank_zero_impedances(net)
    for table in DEFAULTS:
        _fill_defaults(net, table, notes)
    _set_vector_groups(net, label, notes)
    _hold_source_shunts(net, notes)
    ungrounded = _ground_floating_parts(net, notes)
    _set_connections(net, ungrounded, label, notes)
    _open_dangling_lines(net)
    net["trafo3w"] = net.trafo3w.iloc[:0]
    net["switch"] = net.switch[net.switch.et != "t3"]
    # runpp_3ph stops at a fixed share of this base, too early on a large one. Only its Yzn model depends on the base.
    if not len(net.trafo) or not in_service(net.trafo).vector_group.eq("Yzn").any():
        net["sn_mva"] = 1.0
    return ungrounded


def _replace_switch_impedances(net: pp.pandapowerNet, notes: list[str]) -> None:
    """Replace each bus-bus switch that has a z_ohm by an impedance, because runpp_3ph would give it only a third."""
    switches = net.switch[net.switch.et.eq("b") & net.switch.closed & net.switch.z_ohm.gt(0)]
    if len(switches):
        notes.append(f"switch {listed(switches.index)}: has z_ohm, so taken as an impedance")
    for switch in switches.itertuples():
        x_pu = switch.z_ohm / net.bus.vn_kv[switch.bus] ** 2 / np.hypot(SWITCH_RX, 1)
        pp.create_impedance(net, switch.bus, switch.element, SWITCH_RX * x_pu, x_pu, 1.0, name=f"switch {switch.Index}")
    net["switch"] = net.switch.drop(switches.index)


def _open_dangling_lines(net: pp.pandapowerNet) -> None:
    """End each line to an out-of-service bus at an open switch. That means the same, and runpp_3ph can solve it."""
    for end, other_end in (("from_bus", "to_bus"), ("to_bus", "from_bus")):
        lines = in_service(net.line)
        idle_buses = net.bus.index[~net.bus.in_service]
        dangling = lines[end].isin(idle_buses) & ~lines[other_end].isin(idle_buses)
        for index, bus in lines[end][dangling].items():
            stub = pp.create_bus(net, net.bus.vn_kv[bus], name=f"end of line {index}")
            net.line.loc[index, end] = stub
            at_this_end = net.switch.et.eq("l") & net.switch.element.eq(index) & net.switch.bus.eq(bus)
            net["switch"] = net.switch[~at_this_end].copy()
            pp.create_switch(net, stub, index, "l", closed=False)


def _blank_zero_impedances(net: pp.pandapowerNet) -> None:
    """Take a zero-sequence impedance of zero as unknown, which is what some converters mean by it."""
    for table, columns in (("line", ["r0_ohm_per_km", "x0_ohm_per_km"]), ("trafo", ["vk0_percent", "vkr0_percent"])):
        if set(columns) <= set(net[table]):
            is_zero = net[table][columns].eq(0).all(axis=1)
            net[table].loc[is_zero, columns] = np.nan


def _fill_defaults(net: pp.pandapowerNet, table: str, notes: list[str]) -> None:
    rows = net[table]
    assumed_by_names: dict[str, list[str]] = {}
    for column, default in DEFAULTS[table].items():
        if isinstance(default, tuple):
            factor, other_column = default
            value = factor * rows[other_column]
            text = other_column if factor == 1 else f"{factor} x {other_column}"
        else:
            value = default
            text = f"{default:g}"
        given = numbers(rows, column)
        rows[column] = given.fillna(value)
        blank = in_service(rows[given.isna()]).index
        if len(blank):
            assumed_by_names.setdefault(listed(blank), []).append(f"{column} = {text}")
    for names, texts in assumed_by_names.items():
        notes.append(f"{table} {names}: no sequence data, so {', '.join(texts)}")


def _set_vector_groups(net: pp.pandapowerNet, label: str, notes: list[str]) -> None:
    trafo = net.trafo
    given = trafo.get("vector_group", pd.Series("", trafo.index)).astype(object).fillna("").astype(str)
    # The clock number is dropped because pandapower takes the shift from shift_degree alone.
    groups = given.str.lower().str.replace(r"[\d\s]+", "", regex=True).replace(["nan", "none"], "")
    blank = trafo.index[trafo.in_service & groups.eq("")]
    if len(blank):
        notes.append(f"trafo {listed(blank)}: no vector group, so Dyn")
    groups = groups.where(trafo.in_service & groups.ne(""), "dyn")
    unknown = [f"{index} ({given[index]})" for index in trafo.index[~groups.isin(GROUPS)]]
    if unknown:
        raise InputError(
            f"{label}: trafo {listed(unknown)}: runpp_3ph cannot solve this vector group; "
            "use Dyn, YNyn, Yzn, Yyn, Dzn, YNd, YNy, Yy, Yd, Dy or Dd, or phases: balanced"
        )
    trafo["vector_group"] = groups.map(GROUPS).astype(object)

    opened = trafo.index[groups.isin(["ynd", "yny"])]
    if len(opened):
        notes.append(f"trafo {listed(opened)}: runpp_3ph cannot ground the high-voltage star alone, so it is left open")
    as_dyn = trafo.index[groups.isin(["yyn", "dzn"])]
    if len(as_dyn):
        notes.append(f"trafo {listed(as_dyn)}: Yyn or Dzn, solved as a Dyn of the same zero-sequence impedance")
    if groups.eq("yyn").any():
        _set_yyn_impedance(trafo, groups.eq("yyn"))


def _set_yyn_impedance(trafo: pd.DataFrame, is_yyn: pd.Series) -> None:
    """Give the Dyn transformers that stand for Yyn ones the zero-sequence impedance of those.

    With no path on the high-voltage side, zero-sequence current returns through the magnetising branch:

        z0 = (1 - si0_hv_partial) z_leakage + z_magnetising.
    """
    yyn = trafo[is_yyn]
    leakage = yyn.vkr0_percent + 1j * np.sqrt(yyn.vk0_percent**2 - yyn.vkr0_percent**2)
    magnetising = yyn.vk0_percent * yyn.mag0_percent / 100 * (yyn.mag0_rx + 1j) / np.hypot(yyn.mag0_rx, 1)
    z0_percent = ((1 - yyn.si0_hv_partial) * leakage + magnetising).to_numpy()
    trafo.loc[yyn.index, "vk0_percent"] = np.abs(z0_percent)
    trafo.loc[yyn.index, "vkr0_percent"] = np.maximum(z0_percent.real, 1e-6)  # zero would mean vkr_percent
    trafo.loc[yyn.index, "si0_hv_partial"] = 1e-9  # all of it is on the low-voltage side


def _hold_source_shunts(net: pp.pandapowerNet, notes: list[str]) -> None:
    """Make each shunt on a source's bus a fixed injection, or runpp_3ph puts it in place of the source's admittance."""
    lookup = net._pd2ppc_lookups["bus"]
    at_source = np.isin(lookup[net.shunt.bus.to_numpy(dtype=int)], lookup[net.ext_grid.bus.to_numpy(dtype=int)])
    shunts = in_service(net.shunt[at_source])
    if len(shunts):
        notes.append(f"shunt {listed(shunts.index)}: on a source's bus, so held at the power of the base flow")
        for index, bus in shunts.bus.items():
            p_mw, q_mvar = net.res_shunt.loc[index, ["p_mw", "q_mvar"]]
            pp.create_sgen(net, bus, -p_mw, -q_mvar, name=f"shunt {index}", type="wye")
    net["shunt"] = net.shunt[~at_source].copy()


def _ground_floating_parts(net: pp.pandapowerNet, notes: list[str]) -> set[int]:
    """Put a tiny shunt on each ungrounded part, without which runpp_3ph returns NaN. Returns the parts' buses."""
    part_of_bus = _ungrounded_parts(net)
    if len(part_of_bus):
        notes.append(f"bus {listed(part_of_bus.index)}: ungrounded, so voltages and devices there are line to line")
    for bus in part_of_bus.drop_duplicates().index:
        pp.create_shunt(net, bus, GROUNDING_SHUNT_MVAR, name="zero-sequence anchor")
    return set(part_of_bus.index)


def _ungrounded_parts(net: pp.pandapowerNet) -> pd.Series:
    """For each live bus that no source or winding grounds, the number of its part of the zero-sequence network."""
    case = net._ppc
    row_of_bus = net._pd2ppc_lookups["bus"]
    spans = net._pd2ppc_lookups["branch"]
    ends = case["branch"][:, :2].real.astype(np.int32)
    conducts = case["internal"]["branch_is"].copy()
    grounds = list(row_of_bus[net.ext_grid.bus.to_numpy(dtype=int)])
    if "trafo" in spans:
        # A Dyn or Yzn grounds its low-voltage side. Only a YNyn passes zero-sequence current through.
        trafos = slice(*spans["trafo"])
        is_grounding = conducts[trafos] & net.trafo.vector_group.isin(["Dyn", "Yzn"]).to_numpy()
        grounds += list(ends[trafos][is_grounding, 1])
        conducts[trafos] &= net.trafo.vector_group.eq("YNyn").to_numpy()

    n = len(case["bus"])
    graph = sparse.coo_array((np.ones(conducts.sum()), ends[conducts].T), shape=(n, n))
    _, part_of_row = connected_components(graph, directed=False)
    live = net.res_bus.vm_pu.dropna().index
    part_of_bus = pd.Series(part_of_row[row_of_bus[live]], live)
    return part_of_bus[~part_of_bus.isin(part_of_row[grounds])]


def _set_connections(net: pp.pandapowerNet, ungrounded: set[int], label: str, notes: list[str]) -> None:
    """Make the type of every load and generator exactly wye or delta, because runpp_3ph skips any other."""
    errors = []
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        rows = net[table]
        kind = rows.get("type", pd.Series("", rows.index)).astype(str).str.strip().str.lower()
        needs_delta = rows.bus.isin(ungrounded) & kind.ne("delta")
        if table.startswith("asymmetric"):
            uneven = rows[PHASE_P].nunique(axis=1).gt(1) | rows[PHASE_Q].nunique(axis=1).gt(1)
            no_return_path = in_service(rows[needs_delta & uneven]).index
            if len(no_return_path):
                errors.append(
                    f"{label}: {table} {listed(no_return_path)}: wye-connected on an ungrounded bus; make its type "
                    "delta, or give the transformer that feeds it a grounded vector group such as Dyn"
                )
        made_wye = in_service(rows[~kind.isin(["wye", "delta"]) & ~needs_delta]).index
        if len(made_wye):
            notes.append(f"{table} {listed(made_wye)}: type is neither wye nor delta, so wye")
        made_delta = in_service(rows[needs_delta]).index
        if len(made_delta):
            notes.append(f"{table} {listed(made_delta)}: on an ungrounded bus, so delta")
        rows["type"] = np.where(needs_delta | kind.eq("delta"), "delta", "wye").astype(object)
    if errors:
        raise InputError(*errors)
