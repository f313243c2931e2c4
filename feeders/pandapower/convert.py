"""Reducing a pandapower network to sources, branches, shunts, loads and fixed injections, noting each change."""

import numpy as np
import pandapower as pp
import pandas as pd

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.pandapower.engine import PHASE_P, PHASE_Q, ZIP_COLUMNS, ZipLoads, run_balanced
from tdflex.feeders.pandapower.generators import Own

# The numbers that each table's rows need.
REQUIRED = {
    "bus": ["vn_kv"],
    "ext_grid": ["vm_pu", "va_degree"],
    "line": ["length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"],
    "trafo": ["sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "parallel"],
    "load": ["p_mw", "q_mvar", "scaling"],
    "sgen": ["p_mw", "q_mvar", "scaling"],
    "storage": ["p_mw", "q_mvar", "scaling"],
    "asymmetric_load": [*PHASE_P, *PHASE_Q, "scaling"],
    "asymmetric_sgen": [*PHASE_P, *PHASE_Q, "scaling"],
}
KEPT = (*REQUIRED, "trafo3w", "impedance", "switch", "shunt")
# Elements that become fixed injections: for each terminal its bus, P and Q columns, and the sign that makes it inject.
HELD = {
    "gen": [("bus", "p_mw", "q_mvar", 1)],
    "storage": [("bus", "p_mw", "q_mvar", -1)],
    "motor": [("bus", "p_mw", "q_mvar", -1)],
    "ward": [("bus", "p_mw", "q_mvar", -1)],
    "xward": [("bus", "p_mw", "q_mvar", -1)],
    "svc": [("bus", "", "q_mvar", -1)],
    "ssc": [("bus", "", "q_mvar", -1)],
    "dcline": [("from_bus", "p_from_mw", "q_from_mvar", -1), ("to_bus", "p_to_mw", "q_to_mvar", -1)],
}
REFUSED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "source_dc", "load_dc")
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
TAP_NEEDS = ["tap_changer_type", "tap_neutral", "tap_side", "tap_step_percent"]
LEAST_X_PER_R = 1e-9  # stands for none
# Saved power-flow options that describe the network. The others describe a solver, or a different question.
MODEL_OPTIONS = {
    "calculate_voltage_angles",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_model",
}


def in_service(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.in_service.astype(bool)] if "in_service" in table else table


def check_tables(net: pp.pandapowerNet, label: str) -> None:
    """Name everything that pandapower would crash on, or turn into NaN."""
    problems = [
        f"{table} {listed(in_service(net[table]).index)}: not supported; replace with static generators or impedances"
        for table in REFUSED
        if table in net and len(in_service(net[table]))
    ]
    for table in dict.fromkeys((*KEPT, *HELD)):
        rows = net[table]
        if rows.index.has_duplicates:
            problems.append(f"{table} {listed(rows.index[rows.index.duplicated()])}: the index repeats; renumber them")
            continue
        if "in_service" in rows:
            rows["in_service"] = rows.in_service.astype(bool)
        for column in rows.columns.intersection(BUS_COLUMNS):
            if len(lost := rows.index[~rows[column].isin(net.bus.index)]):
                problems.append(f"{table} {listed(lost)}: {column} is not in the bus table; correct it")
        for column in REQUIRED.get(table, []) if len(rows) else []:
            values = pd.to_numeric(rows.get(column, pd.Series(np.nan, rows.index)), errors="coerce").astype(float)
            if len(blank := in_service(rows[~np.isfinite(values)]).index):
                problems.append(f"{table} {listed(blank)}: {column} is not a number; fill it in")
            # pandapower multiplies an idle element's power by zero, which does not get rid of NaN.
            rows[column] = values.fillna(0.0) if table.endswith(("load", "sgen", "storage")) else values
    if not problems:
        lines = in_service(net.line)
        if len(short := lines.index[lines.length_km * np.hypot(lines.r_ohm_per_km, lines.x_ohm_per_km) == 0]):
            problems.append(f"line {listed(short)}: the impedance is zero; use a bus-bus switch instead")
        if not (len(in_service(net.ext_grid)) or in_service(net.gen).slack.any()):
            problems.append("no external grid or slack generator is in service; add one at the substation")
    if problems:
        raise InputError(*(f"{label}: {problem}" for problem in problems))


def drop_options(net: pp.pandapowerNet, unbalanced: bool, notes: list[str]) -> None:
    options = net.get("user_pf_options") or {}
    kept = {"enforce_q_lims", "voltage_depend_loads"} | (set() if unbalanced else MODEL_OPTIONS)
    if ignored := sorted(options.keys() - kept):
        notes.append(f"saved power-flow options {listed(ignored)}: ignored")
    net["user_pf_options"] = {key: value for key, value in options.items() if key in kept}


def note_idle_taps(net: pp.pandapowerNet, notes: list[str]) -> None:
    """pandapower applies no tap whose description has a blank, and SimBench leaves tap_changer_type blank."""
    for table in ("trafo", "trafo3w"):
        rows = in_service(net[table]).reindex(
            columns=["tap_pos", *TAP_NEEDS, "tap_step_degree", "tap_dependency_table"]
        )
        blank = rows[TAP_NEEDS].isna() | rows[TAP_NEEDS].astype(str).isin(["", "nan", "None"])
        blank["tap_step_percent"] &= rows.tap_step_degree.astype(float).fillna(0).eq(0)
        position, neutral = (rows[column].astype(float) for column in ("tap_pos", "tap_neutral"))
        off_neutral = position.notna() & position.ne(neutral.fillna(0)) & ~rows.tap_dependency_table.isin([True])
        if len(idle := rows.index[off_neutral & blank.any(axis=1)]):
            columns = [column for column in TAP_NEEDS if blank.loc[idle, column].any()]
            notes.append(
                f"{table} {listed(idle)}: tap_pos is off neutral but has no effect, here as in pandapower, because "
                f"{listed(columns)} is empty; fill it in (an ordinary tap_changer_type is Ratio) to apply the tap"
            )


def give_reactance(net: pp.pandapowerNet) -> None:
    """pandapower starts from a DC flow, which divides by each branch's reactance."""
    for table, r, x in (
        ("line", "r_ohm_per_km", "x_ohm_per_km"),
        *(("impedance", f"r{e}_pu", f"x{e}_pu") for e in ("ft", "tf")),
    ):
        net[table][x] = net[table][x].where(net[table][x] != 0, LEAST_X_PER_R * net[table][r].abs())
    resistive = net.trafo.vk_percent == net.trafo.vkr_percent
    net.trafo.loc[resistive, "vk_percent"] *= 1 + LEAST_X_PER_R


def take_zip_loads(net: pp.pandapowerNet, unbalanced: bool, notes: list[str]) -> ZipLoads:
    """Move the loads' voltage dependence out of the network, where runpp would apply it to whole buses."""
    shares = in_service(net.load).reindex(columns=ZIP_COLUMNS).astype(float).fillna(0) / 100
    shares = shares[shares.ne(0).any(axis=1) & bool(net.user_pf_options.pop("voltage_depend_loads", True))]
    net.load[ZIP_COLUMNS] = 0.0
    if len(shares) and unbalanced:
        notes.append(f"load {listed(shares.index)}: voltage-dependent, but taken as constant power, as runpp_3ph does")
        shares = shares.iloc[:0]
    elif len(shares):
        notes.append(
            f"load {listed(shares.index)}: each follows its own ZIP law, whereas plain runpp averages the laws at a "
            "bus and applies them to its generators too"
        )
    stated = net.load.loc[shares.index, ["p_mw", "q_mvar"]]
    return ZipLoads(shares.index.to_numpy(), stated.to_numpy(dtype=float), shares.to_numpy())


def hold_injections(net: pp.pandapowerNet, zip_loads: ZipLoads, label: str, notes: list[str]) -> list[Own]:
    """Replace each element in HELD by what it injects in the balanced base flow, and slack generators by grids.

    Returns the network's own generators and storage.
    """
    run_balanced(net, zip_loads)
    before = net.res_bus.vm_pu.copy()
    live = before.dropna().index
    if len(dead := in_service(net.bus).index.difference(live)):
        notes.append(f"bus {listed(dead)}: no supply, so left out")
    for table in ("load", "asymmetric_load", "sgen", "asymmetric_sgen", *HELD):
        rows = in_service(net[table])
        if len(lost := rows.index[~rows[rows.columns.intersection(BUS_COLUMNS)].isin(live).all(axis=1)]):
            notes.append(f"{table} {listed(lost)}: on a bus with no supply, so left out")
            net[table].loc[lost, "in_service"] = False

    generators = in_service(net.gen)
    if len(slack := generators[generators.slack.astype(bool)]):
        notes.append(f"gen {listed(slack.index)}: slack, so taken as an external grid")
        for index, bus in slack.bus.items():
            pp.create_ext_grid(net, bus, before[bus], net.res_bus.va_degree[bus], name=f"gen {index}")
        net["gen"] = net.gen.drop(slack.index)
    owns = [
        Own(table, index, row, index)
        for table in ("sgen", "asymmetric_sgen")
        for index, row in in_service(net[table]).to_dict("index").items()
    ]
    for table, terminals in HELD.items():
        if len(rows := in_service(net[table])):
            if table == "gen":
                notes.append(f"gen {listed(rows.index)}: holds no voltage, and has the base flow's reactive power")
            elif table != "storage":
                notes.append(f"{table} {listed(rows.index)}: held at the real and reactive power of the base flow")
            result = net[f"res_{table}"].loc[rows.index]
            for bus, p, q, sign in terminals:
                names = [f"{table} {index}" for index in rows.index]
                p_mw = sign * result[p].to_numpy() if p else 0.0
                made = pp.create_sgens(
                    net, rows[bus].to_numpy(), p_mw, sign * result[q].to_numpy(), name=names, type="wye"
                )
                if table in ("gen", "storage"):
                    stated = rows.to_dict("index").items()
                    owns += [Own(table, index, row, int(new)) for (index, row), new in zip(stated, made, strict=True)]
    for table in (*HELD, *REFUSED):
        if table in net:
            net[table] = net[table].iloc[:0]
    net.user_pf_options.pop("enforce_q_lims", None)

    # runpp_3ph would count the power of a bus once for each grid on it, and mislays grids that are out of service.
    grids = in_service(net.ext_grid)
    grids = grids[grids.bus.isin(live)]
    repeated = pd.Index(net._pd2ppc_lookups["bus"][grids.bus.to_numpy(dtype=int)]).duplicated()
    if repeated.any():
        notes.append(f"ext_grid {listed(grids.index[repeated])}: on the same bus as another, so left out")
    net["ext_grid"] = grids[~repeated].copy()

    run_balanced(net, zip_loads)
    gap_pu = (net.res_bus.vm_pu - before)[live].abs().fillna(np.inf)
    if gap_pu.max() > 1e-6:
        raise InputError(
            f"{label}: holding its generators at fixed power moves bus {gap_pu.idxmax()} by {gap_pu.max():.2g} p.u.; "
            "a network that relies on their voltage control cannot be a feeder, so replace them with static generators"
        )
    return owns
