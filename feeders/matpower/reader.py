"""A MATPOWER case as a feeder: the same network in pandapower's tables, for its reader.

Buses keep their numbers. A line or transformer has the number of its row in mpc.branch, counted from 1.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, refuse
from tdflex.feeders.grid.network import Network
from tdflex.feeders.matpower.case_file import CaseFile, parse_case
from tdflex.feeders.matpower.columns import ISOLATED, PQ, PV, REFERENCE
from tdflex.feeders.pandapower import reader
from tdflex.feeders.pandapower.opening import quiet

# The leading columns of each matrix.
COLUMNS = {
    "bus": "number type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
}
# The columns that the power flow uses.
MUST_BE_FINITE = {"bus": "Pd Qd Gs Bs Va baseKV", "gen": "Pg Qg Vg", "branch": "r x b ratio angle"}
MAX_BUS_NUMBER = 10_000_000  # pandapower makes arrays as long as the largest
SHORT_PU_PER_MVA = 1e-9  # less impedance stands for a closed switch, and would drown the flow in rounding
LEAST_X_PER_R = 1e-9  # stands for none: pandapower starts from a DC flow, which divides by the reactance


def read(source: str | Path, label: str, unbalanced: bool) -> Network:
    """The feeder in the MATPOWER file `source`, which messages call `label`. It cannot be `unbalanced`."""
    if unbalanced:
        raise InputError(f"{label}: a MATPOWER case has no data for each phase; set phases: balanced")
    case = parse_case(source)
    if case.has_dc_lines():
        raise InputError(
            f"{case.place_of('dcline')}: DC lines (mpc.dcline) are not supported in a feeder; set their status to 0, "
            "and add their power to the load at each end"
        )
    notes = list(case.notes)
    with quiet():
        net = to_pandapower(case, notes)
    network = reader.read(net, label, unbalanced)
    return replace(network, notes=(*notes, *network.notes))


def to_pandapower(case: CaseFile, notes: list[str]) -> pp.pandapowerNet:
    """The pandapower network with the same power flow. Adds to `notes` what was assumed or left out."""
    bus = _table(case.bus, "bus")
    gen = _table(case.gen, "gen")
    branch = _table(case.branch, "branch")
    refuse([f"{case.source}: {error}" for error in _table_errors(bus, gen, branch)])
    bus.index = pd.Index(bus.number.to_numpy(dtype=int))
    gen = gen.astype({"bus": int})
    branch = branch.astype({"fbus": int, "tbus": int})

    net = pp.create_empty_network(sn_mva=case.base_mva)
    _add_buses(net, bus, notes)
    bus = bus[bus.type != ISOLATED]
    _add_loads(net, bus, notes)
    running = (gen.status > 0) & gen.bus.isin(bus.index)
    _add_generators(net, bus, gen[running], case.source)
    closed = (branch.status > 0) & branch.fbus.isin(bus.index) & branch.tbus.isin(bus.index)
    _add_branches(net, branch[closed], notes)
    return net


def _table(matrix: np.ndarray, name: str) -> pd.DataFrame:
    """A matrix's leading columns by name, with its rows counted from 1."""
    columns = COLUMNS[name].split()
    return pd.DataFrame(matrix[:, : len(columns)], index=range(1, len(matrix) + 1), columns=columns)


def _table_errors(bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame) -> list[str]:
    errors = []
    for name, table in {"bus": bus, "gen": gen, "branch": branch}.items():
        for column in MUST_BE_FINITE[name].split():
            rows = table.index[~np.isfinite(table[column])]
            if len(rows):
                errors.append(f"mpc.{name}, row {listed(rows)}: {column} is not a finite number; correct it")

    numbers = bus.number[~bus.number.between(0, MAX_BUS_NUMBER)]
    if len(numbers):
        errors.append(f"bus {listed(map(int, numbers))}: number a feeder's buses from 0 to {MAX_BUS_NUMBER:,}")

    rows = bus.index[~bus.type.isin([PQ, PV, REFERENCE, ISOLATED])]
    if len(rows):
        errors.append(f"mpc.bus, row {listed(rows)}: type must be 1, 2, 3 or 4")

    rows = branch.index[(branch.ratio < 0) | ~(branch.rateA >= 0)]
    if len(rows):
        errors.append(f"mpc.branch, row {listed(rows)}: ratio and rateA must be positive, or 0 for none")
    return errors


def _add_buses(net: pp.pandapowerNet, bus: pd.DataFrame, notes: list[str]) -> None:
    no_base = bus.baseKV <= 0
    if no_base.any():
        notes.append(f"bus {listed(bus.index[no_base])}: no baseKV, so taken as 1 kV, which changes no per-unit result")
    isolated = bus.type == ISOLATED
    if isolated.any():
        notes.append(f"bus {listed(bus.index[isolated])}: isolated (type 4), so left out with its load")
    pp.create_buses(
        net,
        len(bus),
        vn_kv=np.where(no_base, 1.0, bus.baseKV),
        index=bus.index,
        in_service=~isolated.to_numpy(),
        min_vm_pu=bus.Vmin.to_numpy(),
        max_vm_pu=bus.Vmax.to_numpy(),
    )


def _add_loads(net: pp.pandapowerNet, bus: pd.DataFrame, notes: list[str]) -> None:
    """Each bus's load and shunt."""
    loads = bus[(bus.Pd > 0) | ((bus.Pd == 0) & (bus.Qd != 0))]
    if len(loads):
        pp.create_loads(net, loads.index, loads.Pd.to_numpy(), loads.Qd.to_numpy(), index=loads.index)
    negative = bus[bus.Pd < 0]
    if len(negative):
        notes.append(f"bus {listed(negative.index)}: a negative load, so taken as a generator of fixed power")
        pp.create_sgens(net, negative.index, -negative.Pd.to_numpy(), -negative.Qd.to_numpy())
    for shunt in bus[(bus.Gs != 0) | (bus.Bs != 0)].itertuples():
        pp.create_shunt(net, shunt.Index, q_mvar=-shunt.Bs, p_mw=shunt.Gs)


def _add_generators(net: pp.pandapowerNet, bus: pd.DataFrame, gen: pd.DataFrame, source: str) -> None:
    """As in MATPOWER's power flow, a generator sets the voltage only on a bus of type 2 or 3."""
    substations = bus.index[bus.type == REFERENCE]
    if not len(substations) or not substations.isin(gen.bus).all():
        raise InputError(f"{source}: give the substation's bus type 3 and a generator in service, whose Vg it holds")
    bus_type = gen.bus.map(bus.type)
    vm_pu = gen.groupby("bus").Vg.last()
    for number in substations:
        pp.create_ext_grid(net, number, vm_pu[number], bus.Va[number])
    for each in gen[bus_type == PV].itertuples():
        pp.create_gen(net, each.bus, each.Pg, vm_pu[each.bus], index=each.Index)
    for each in gen[bus_type == PQ].itertuples():
        pp.create_sgen(net, each.bus, each.Pg, each.Qg)


def _add_branches(net: pp.pandapowerNet, branch: pd.DataFrame, notes: list[str]) -> None:
    """Each branch as a closed switch, a line or a transformer."""
    branch = branch.assign(
        from_kv=branch.fbus.map(net.bus.vn_kv),
        to_kv=branch.tbus.map(net.bus.vn_kv),
        x=branch.x.where(branch.x != 0, LEAST_X_PER_R * branch.r.abs()),
        ratio=branch.ratio.replace(0, 1),
        rating_mva=branch.rateA.replace([0, np.inf], np.nan),
    )
    is_transformer = (branch.from_kv != branch.to_kv) | (branch.ratio != 1) | (branch.angle != 0)
    no_impedance = np.hypot(branch.r, branch.x) < SHORT_PU_PER_MVA * net.sn_mva
    is_switch = ~is_transformer & no_impedance & (branch.b == 0)

    switches = branch[is_switch]
    if len(switches):
        notes.append(f"branch {listed(switches.index)}: next to no impedance, so taken as a closed switch")
        pp.create_switches(net, switches.fbus.to_numpy(), switches.tbus.to_numpy(), "b")
    lines = branch[~is_transformer & ~is_switch]
    if len(lines):
        notes.append("a MATPOWER case has no lengths, so distances count each line as 1 km")
        _add_lines(net, lines)
    for transformer in branch[is_transformer].itertuples():
        _add_transformer(net, transformer)


def _add_lines(net: pp.pandapowerNet, lines: pd.DataFrame) -> None:
    base_ohm = lines.to_kv**2 / net.sn_mva
    capacitance_nf = 1e9 * lines.b / base_ohm / (2 * np.pi * net.f_hz)
    rating_ka = lines.rating_mva / (np.sqrt(3) * lines.to_kv)
    pp.create_lines_from_parameters(
        net,
        from_buses=lines.fbus.to_numpy(),
        to_buses=lines.tbus.to_numpy(),
        length_km=1.0,
        r_ohm_per_km=(lines.r * base_ohm).to_numpy(),
        x_ohm_per_km=(lines.x * base_ohm).to_numpy(),
        c_nf_per_km=capacitance_nf.to_numpy(),
        max_i_ka=rating_ka.to_numpy(),
        index=lines.index,
    )


def _add_transformer(net: pp.pandapowerNet, branch: Any) -> None:
    """MATPOWER's ratio is at the from end and its impedance at the other, like pandapower's hv and lv sides."""
    rated = np.isfinite(branch.rating_mva)
    sn_mva = branch.rating_mva if rated else net.sn_mva
    percent_per_pu = 100 * sn_mva / net.sn_mva
    pp.create_transformer_from_parameters(
        net,
        branch.fbus,
        branch.tbus,
        sn_mva,
        vn_hv_kv=branch.ratio * branch.from_kv,
        vn_lv_kv=branch.to_kv,
        vkr_percent=percent_per_pu * branch.r,
        vk_percent=percent_per_pu * np.copysign(np.hypot(branch.r, branch.x), branch.x),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=branch.angle,
        df=1.0 if rated else np.nan,  # the share of sn_mva that it may carry
        index=branch.Index,
    )
    if branch.b:  # half of the charging is at each end, and the from end's lies behind the ratio
        half_mvar = -net.sn_mva * branch.b / 2
        pp.create_shunt(net, branch.fbus, q_mvar=half_mvar / branch.ratio**2)
        pp.create_shunt(net, branch.tbus, q_mvar=half_mvar)
