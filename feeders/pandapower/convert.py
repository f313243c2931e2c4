"""Reducing a pandapower network to sources, branches, shunts, loads and fixed injections, noting each change."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.pandapower.generators import GeneratorRow
from tdflex.feeders.pandapower.solving import ZipLoads, run_balanced
from tdflex.feeders.pandapower.tables import (
    LOAD_TABLES,
    PHASE_P,
    PHASE_Q,
    SGEN_TABLES,
    ZIP_COLUMNS,
    in_service,
    numbers,
)


@dataclass(frozen=True)
class Terminal:
    """The columns of an element's bus and of its results there, and the sign that makes those an injection."""

    bus: str = "bus"
    p_mw: str | None = "p_mw"
    q_mvar: str = "q_mvar"
    sign: int = -1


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
# The elements that become fixed injections, and their terminals.
HELD = {
    "gen": [Terminal(sign=1)],
    "storage": [Terminal()],
    "motor": [Terminal()],
    "ward": [Terminal()],
    "xward": [Terminal()],
    "svc": [Terminal(p_mw=None)],
    "ssc": [Terminal(p_mw=None)],
    "dcline": [Terminal("from_bus", "p_from_mw", "q_from_mvar"), Terminal("to_bus", "p_to_mw", "q_to_mvar")],
}
REFUSED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "source_dc", "load_dc")
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
TAP_NEEDS = ["tap_changer_type", "tap_neutral", "tap_side", "tap_step_percent"]
LEAST_X_PER_R = 1e-9  # stands for no reactance
MAX_SHIFT_PU = 1e-6  # by which the conversion may move a voltage of the base flow
# Saved power-flow options that describe the network. The others describe a solver, or a different question.
MODEL_OPTIONS = {
    "calculate_voltage_angles",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_model",
}


def check_tables(net: pp.pandapowerNet, label: str) -> None:
    """Raise an InputError that names everything that pandapower would crash on, or turn into NaN.

    It also gives the columns that it checks their proper types.
    """
    errors = []
    for table in REFUSED:
        if table in net and len(in_service(net[table])):
            names = listed(in_service(net[table]).index)
            errors.append(f"{table} {names}: not supported; replace with static generators or impedances")
    for table in dict.fromkeys((*KEPT, *HELD)):
        errors += _check_table(net, table)
    if not errors:
        errors = _check_circuit(net)
    if errors:
        raise InputError(*(f"{label}: {error}" for error in errors))


def _check_table(net: pp.pandapowerNet, table: str) -> list[str]:
    rows = net[table]
    if rows.index.has_duplicates:
        return [f"{table} {listed(rows.index[rows.index.duplicated()])}: the index repeats; renumber them"]
    if "in_service" in rows:
        rows["in_service"] = rows.in_service.astype(bool)
    if not len(rows):
        return []

    errors = []
    for column in rows.columns.intersection(BUS_COLUMNS):
        stray = rows.index[~rows[column].isin(net.bus.index)]
        if len(stray):
            errors.append(f"{table} {listed(stray)}: {column} is not in the bus table; correct it")
    for column in REQUIRED.get(table, []):
        values = numbers(rows, column)
        blank = in_service(rows[~np.isfinite(values)]).index
        if len(blank):
            errors.append(f"{table} {listed(blank)}: {column} is not a number; fill it in")
        if table in (*LOAD_TABLES, *SGEN_TABLES, "storage"):
            # pandapower multiplies an idle element's power by zero, which does not get rid of NaN.
            values = values.fillna(0.0)
        rows[column] = values
    return errors


def _check_circuit(net: pp.pandapowerNet) -> list[str]:
    errors = []
    lines = in_service(net.line)
    shorted = lines.index[lines.length_km * np.hypot(lines.r_ohm_per_km, lines.x_ohm_per_km) == 0]
    if len(shorted):
        errors.append(f"line {listed(shorted)}: the impedance is zero; use a bus-bus switch instead")
    if not (len(in_service(net.ext_grid)) or in_service(net.gen).slack.any()):
        errors.append("no external grid or slack generator is in service; add one at the substation")
    return errors


def drop_options(net: pp.pandapowerNet, unbalanced: bool, notes: list[str]) -> None:
    """Keep only those saved power-flow options that describe the network."""
    options = net.get("user_pf_options") or {}
    kept = {"enforce_q_lims", "voltage_depend_loads"}
    if not unbalanced:
        kept |= MODEL_OPTIONS
    ignored = sorted(options.keys() - kept)
    if ignored:
        notes.append(f"saved power-flow options {listed(ignored)}: ignored")
    net["user_pf_options"] = {key: value for key, value in options.items() if key in kept}


def note_idle_taps(net: pp.pandapowerNet, notes: list[str]) -> None:
    """Note the taps that are off neutral and yet have no effect.

    pandapower applies no tap whose description has a blank, and SimBench leaves tap_changer_type blank.
    """
    columns = ["tap_pos", *TAP_NEEDS, "tap_step_degree", "tap_dependency_table"]
    for table in ("trafo", "trafo3w"):
        rows = in_service(net[table]).reindex(columns=columns)
        blank = rows[TAP_NEEDS].isna() | rows[TAP_NEEDS].astype(str).isin(["", "nan", "None"])
        blank["tap_step_percent"] &= rows.tap_step_degree.astype(float).fillna(0).eq(0)  # a phase shifter needs none
        position = rows.tap_pos.astype(float)
        off_neutral = position.notna() & position.ne(rows.tap_neutral.astype(float).fillna(0))
        is_tabulated = rows.tap_dependency_table.isin([True])
        idle = rows.index[off_neutral & ~is_tabulated & blank.any(axis=1)]
        if len(idle):
            empty = [column for column in TAP_NEEDS if blank.loc[idle, column].any()]
            notes.append(
                f"{table} {listed(idle)}: tap_pos is off neutral but has no effect, here as in pandapower, because "
                f"{listed(empty)} is empty; fill it in (an ordinary tap_changer_type is Ratio) to apply the tap"
            )


def give_reactance(net: pp.pandapowerNet) -> None:
    """Give every branch some reactance, because pandapower starts from a DC flow, which divides by it."""
    for rows, r, x in (
        (net.line, "r_ohm_per_km", "x_ohm_per_km"),
        (net.impedance, "rft_pu", "xft_pu"),
        (net.impedance, "rtf_pu", "xtf_pu"),
    ):
        rows[x] = rows[x].where(rows[x] != 0, LEAST_X_PER_R * rows[r].abs())
    resistive = net.trafo.vk_percent == net.trafo.vkr_percent
    net.trafo.loc[resistive, "vk_percent"] *= 1 + LEAST_X_PER_R


def take_zip_loads(net: pp.pandapowerNet, unbalanced: bool, notes: list[str]) -> ZipLoads:
    """Move the loads' voltage dependence out of the network, where runpp would apply it to whole buses."""
    enabled = bool(net.user_pf_options.pop("voltage_depend_loads", True))
    shares = in_service(net.load).reindex(columns=ZIP_COLUMNS).astype(float).fillna(0) / 100
    shares = shares[shares.ne(0).any(axis=1) & enabled]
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


def hold_injections(net: pp.pandapowerNet, zip_loads: ZipLoads, label: str, notes: list[str]) -> list[GeneratorRow]:
    """Replace each element in HELD by what it injects in the balanced base flow, and slack generators by grids.

    Returns the network's own generators and storage, and leaves it solved.
    """
    run_balanced(net, zip_loads)
    before_pu = net.res_bus.vm_pu.copy()
    live = before_pu.dropna().index
    _leave_out_unsupplied(net, live, notes)
    _replace_slack_generators(net, notes)

    generators = []
    for table in SGEN_TABLES:
        for index, stated in in_service(net[table]).to_dict("index").items():
            generators.append(GeneratorRow(table, index, stated, sgen_index=index))
    for table in HELD:
        generators += _add_fixed_injections(net, table, notes)
    for table in (*HELD, *REFUSED):
        if table in net:
            net[table] = net[table].iloc[:0]
    net.user_pf_options.pop("enforce_q_lims", None)
    _keep_one_grid_per_bus(net, live, notes)

    run_balanced(net, zip_loads)
    gap_pu = (net.res_bus.vm_pu - before_pu)[live].abs().fillna(np.inf)
    if gap_pu.max() > MAX_SHIFT_PU:
        raise InputError(
            f"{label}: holding its generators at fixed power moves bus {gap_pu.idxmax()} by {gap_pu.max():.2g} p.u.; "
            "a network that relies on their voltage control cannot be a feeder, so replace them with static generators"
        )
    return generators


def _leave_out_unsupplied(net: pp.pandapowerNet, live: pd.Index, notes: list[str]) -> None:
    dead = in_service(net.bus).index.difference(live)
    if len(dead):
        notes.append(f"bus {listed(dead)}: no supply, so left out")
    for table in (*LOAD_TABLES, *SGEN_TABLES, *HELD):
        rows = in_service(net[table])
        buses = rows[rows.columns.intersection(BUS_COLUMNS)]
        unsupplied = rows.index[~buses.isin(live).all(axis=1)]
        if len(unsupplied):
            notes.append(f"{table} {listed(unsupplied)}: on a bus with no supply, so left out")
            net[table].loc[unsupplied, "in_service"] = False


def _replace_slack_generators(net: pp.pandapowerNet, notes: list[str]) -> None:
    generators = in_service(net.gen)
    slack = generators[generators.slack.astype(bool)]
    if not len(slack):
        return
    notes.append(f"gen {listed(slack.index)}: slack, so taken as an external grid")
    for index, bus in slack.bus.items():
        pp.create_ext_grid(net, bus, net.res_bus.vm_pu[bus], net.res_bus.va_degree[bus], name=f"gen {index}")
    net["gen"] = net.gen.drop(slack.index)


def _add_fixed_injections(net: pp.pandapowerNet, table: str, notes: list[str]) -> list[GeneratorRow]:
    """Add a static generator for each terminal of a table's elements. Returns the generators and stores among them."""
    rows = in_service(net[table])
    if not len(rows):
        return []
    if table == "gen":
        notes.append(f"gen {listed(rows.index)}: holds no voltage, and has the base flow's reactive power")
    elif table != "storage":
        notes.append(f"{table} {listed(rows.index)}: held at the real and reactive power of the base flow")

    results = net[f"res_{table}"].loc[rows.index]
    names = [f"{table} {index}" for index in rows.index]
    generators = []
    for terminal in HELD[table]:
        p_mw = terminal.sign * results[terminal.p_mw].to_numpy() if terminal.p_mw else 0.0
        q_mvar = terminal.sign * results[terminal.q_mvar].to_numpy()
        created = pp.create_sgens(net, rows[terminal.bus].to_numpy(), p_mw, q_mvar, name=names, type="wye")
        if table in ("gen", "storage"):
            for (index, stated), sgen_index in zip(rows.to_dict("index").items(), created, strict=True):
                generators.append(GeneratorRow(table, index, stated, int(sgen_index)))
    return generators


def _keep_one_grid_per_bus(net: pp.pandapowerNet, live: pd.Index, notes: list[str]) -> None:
    """runpp_3ph would count the power of a bus once for each grid on it, and mislays grids that are out of service."""
    grids = in_service(net.ext_grid)
    grids = grids[grids.bus.isin(live)]
    internal_buses = net._pd2ppc_lookups["bus"][grids.bus.to_numpy(dtype=int)]  # closed switches fuse buses
    repeated = pd.Index(internal_buses).duplicated()
    if repeated.any():
        notes.append(f"ext_grid {listed(grids.index[repeated])}: on the same bus as another, so left out")
    net["ext_grid"] = grids[~repeated].copy()
