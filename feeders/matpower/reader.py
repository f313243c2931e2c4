"""A MATPOWER case as a feeder: the same network in pandapower's tables, for its reader.

Buses keep their numbers. A line or transformer has the number of its row in mpc.branch, counted from 1.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, refuse
from tdflex.feeders.grid.network import Network
from tdflex.feeders.matpower.case_file import CaseFile, parse_case
from tdflex.feeders.pandapower import reader
from tdflex.feeders.pandapower.opening import quiet

# The leading columns of each matrix.
COLUMNS = {
    "bus": "number type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
}
NEEDED = {"bus": "Pd Qd Gs Bs Va baseKV", "gen": "Pg Qg Vg", "branch": "r x b ratio angle"}
PV, REFERENCE, ISOLATED = 2, 3, 4
MAX_BUS_NUMBER = 10_000_000  # pandapower makes arrays as long as the largest
SHORT_PU_PER_MVA = 1e-9  # less impedance stands for a closed switch, and would drown the flow in rounding
LEAST_X_PER_R = 1e-9  # stands for none: pandapower starts from a DC flow, which divides by the reactance


def read(source: str | Path, label: str, unbalanced: bool) -> Network:
    if unbalanced:
        raise InputError(f"{label}: a MATPOWER case has no data for each phase; set phases: balanced")
    case = parse_case(source)
    if "dcline" in case.fields and case.matrix("dcline", 3)[:, 2].any():
        raise InputError(
            f"{case.source}, line {case.fields['dcline'][0]}: DC lines (mpc.dcline) are not supported in a feeder; "
            "set their status to 0, and add their power to the load at each end"
        )
    notes = list(case.notes)
    with quiet():
        net = to_pandapower(case, notes)
    network = reader.read(net, label, unbalanced)
    return replace(network, notes=(*notes, *network.notes))


def to_pandapower(case: CaseFile, notes: list[str]) -> pp.pandapowerNet:
    bus, gen, branch = _tables(case)
    if len(unknown := bus.index[bus.baseKV <= 0]):
        notes.append(f"bus {listed(unknown)}: no baseKV, so taken as 1 kV, which changes no per-unit result")
        bus.loc[unknown, "baseKV"] = 1.0
    net = pp.create_empty_network(sn_mva=case.base_mva)
    limits = {"min_vm_pu": bus.Vmin.to_numpy(), "max_vm_pu": bus.Vmax.to_numpy()}
    live = (bus.type != ISOLATED).to_numpy()
    pp.create_buses(net, len(bus), bus.baseKV.to_numpy(), index=bus.index, in_service=live, **limits)
    if len(lost := bus.index[~live]):
        notes.append(f"bus {listed(lost)}: isolated (type 4), so left out with its load")
    bus = bus[live]
    _add_loads(net, bus, notes)
    _add_generators(net, bus, gen[(gen.status > 0) & gen.bus.isin(bus.index)], case.source)
    closed = (branch.status > 0) & branch.fbus.isin(bus.index) & branch.tbus.isin(bus.index)
    _add_branches(net, branch[closed], notes)
    return net


def _tables(case: CaseFile) -> list[pd.DataFrame]:
    tables, problems = [], []
    for name, header in COLUMNS.items():
        matrix, columns = getattr(case, name), header.split()
        table = pd.DataFrame(matrix[:, : len(columns)], index=range(1, len(matrix) + 1), columns=columns)
        problems += [
            f"mpc.{name}, row {listed(rows)}: {column} is not a finite number; correct it"
            for column in NEEDED[name].split()
            if len(rows := table.index[~np.isfinite(table[column])])
        ]
        tables.append(table)
    bus, gen, branch = tables
    if len(odd := bus.number[~bus.number.between(0, MAX_BUS_NUMBER)]):
        problems.append(f"bus {listed(map(int, odd))}: number a feeder's buses from 0 to {MAX_BUS_NUMBER:,}")
    if len(rows := bus.index[~bus.type.isin(range(1, ISOLATED + 1))]):
        problems.append(f"mpc.bus, row {listed(rows)}: type must be 1, 2, 3 or 4")
    if len(rows := branch.index[(branch.ratio < 0) | ~(branch.rateA >= 0)]):
        problems.append(f"mpc.branch, row {listed(rows)}: ratio and rateA must be positive, or 0 for none")
    refuse([f"{case.source}: {problem}" for problem in problems])
    bus.index = pd.Index(bus.number.to_numpy(dtype=int))
    return [bus, gen.astype({"bus": int}), branch.astype({"fbus": int, "tbus": int})]


def _add_loads(net: pp.pandapowerNet, bus: pd.DataFrame, notes: list[str]) -> None:
    if len(loads := bus[(bus.Pd > 0) | ((bus.Pd == 0) & (bus.Qd != 0))]):
        pp.create_loads(net, loads.index, loads.Pd.to_numpy(), loads.Qd.to_numpy(), index=loads.index)
    if len(negative := bus[bus.Pd < 0]):
        notes.append(f"bus {listed(negative.index)}: a negative load, so taken as a generator of fixed power")
        pp.create_sgens(net, negative.index, -negative.Pd.to_numpy(), -negative.Qd.to_numpy())
    for shunt in bus[(bus.Gs != 0) | (bus.Bs != 0)].itertuples():
        pp.create_shunt(net, shunt.Index, q_mvar=-shunt.Bs, p_mw=shunt.Gs)


def _add_generators(net: pp.pandapowerNet, bus: pd.DataFrame, gen: pd.DataFrame, source: str) -> None:
    """As in MATPOWER's power flow, a generator sets the voltage only on a bus of type 2 or 3."""
    kind, vm_pu = gen.bus.map(bus.type), gen.groupby("bus").Vg.last()
    substations = bus.index[bus.type == REFERENCE]
    if not len(substations) or not substations.isin(gen.bus).all():
        raise InputError(f"{source}: give the substation's bus type 3 and a generator in service, whose Vg it holds")
    for number in substations:
        pp.create_ext_grid(net, number, vm_pu[number], bus.Va[number])
    for each in gen[kind == PV].itertuples():
        pp.create_gen(net, each.bus, each.Pg, vm_pu[each.bus], index=each.Index)
    for each in gen[kind < PV].itertuples():
        pp.create_sgen(net, each.bus, each.Pg, each.Qg)


def _add_branches(net: pp.pandapowerNet, branch: pd.DataFrame, notes: list[str]) -> None:
    branch = branch.assign(
        from_kv=branch.fbus.map(net.bus.vn_kv),
        to_kv=branch.tbus.map(net.bus.vn_kv),
        x=branch.x.where(branch.x != 0, LEAST_X_PER_R * branch.r.abs()),
        ratio=branch.ratio.replace(0, 1),
        rating_mva=branch.rateA.replace([0, np.inf], np.nan),
    )
    plain = (branch.from_kv == branch.to_kv) & (branch.ratio == 1) & (branch.angle == 0)
    short = plain & (np.hypot(branch.r, branch.x) < SHORT_PU_PER_MVA * net.sn_mva) & (branch.b == 0)
    if short.any():
        notes.append(f"branch {listed(branch.index[short])}: next to no impedance, so taken as a closed switch")
        pp.create_switches(net, branch.fbus[short].to_numpy(), branch.tbus[short].to_numpy(), "b")
    if len(lines := branch[plain & ~short]):
        notes.append("a MATPOWER case has no lengths, so distances count each line as 1 km")
        base_ohm = lines.to_kv**2 / net.sn_mva
        values = {
            "from_buses": lines.fbus,
            "to_buses": lines.tbus,
            "r_ohm_per_km": lines.r * base_ohm,
            "x_ohm_per_km": lines.x * base_ohm,
            "c_nf_per_km": 1e9 * lines.b / base_ohm / (2 * np.pi * net.f_hz),
            "max_i_ka": lines.rating_mva / (np.sqrt(3) * lines.to_kv),
        }
        arrays = {name: column.to_numpy() for name, column in values.items()}
        pp.create_lines_from_parameters(net, length_km=1.0, index=lines.index, **arrays)
    for each in branch[~plain].itertuples():
        # MATPOWER's ratio is at the from end and its impedance at the other, like pandapower's hv and lv sides.
        rated = np.isfinite(each.rating_mva)
        sn_mva = each.rating_mva if rated else net.sn_mva
        percent = 100 * sn_mva / net.sn_mva
        pp.create_transformer_from_parameters(
            net,
            each.fbus,
            each.tbus,
            sn_mva,
            vn_hv_kv=each.ratio * each.from_kv,
            vn_lv_kv=each.to_kv,
            vkr_percent=percent * each.r,
            vk_percent=percent * np.copysign(np.hypot(each.r, each.x), each.x),
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=each.angle,
            df=1.0 if rated else np.nan,  # the share of sn_mva that it may carry
            index=each.Index,
        )
        for end, ratio in ((each.fbus, each.ratio), (each.tbus, 1.0)) if each.b else ():
            pp.create_shunt(net, end, q_mvar=-net.sn_mva * each.b / 2 / ratio**2)
