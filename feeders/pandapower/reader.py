"""A pandapower network as a circuit, built on the admittance matrices that pandapower itself solves."""

import copy
import hashlib
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_bus import VM

from flexcore.errors import InputError
from tdflex.feeders.grid.circuit import DELTA, FIXED, WYE, Bus, Port
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Law
from tdflex.feeders.grid.network import Generator, Network, Site
from tdflex.feeders.pandapower import convert
from tdflex.feeders.pandapower.controls import Remarks, model_controls, take_controllers
from tdflex.feeders.pandapower.engine import (
    LOAD_TABLES,
    PHASE_P,
    PHASE_Q,
    PandapowerEngine,
    Prepared,
    ZipLoads,
    count_live,
    run_unbalanced,
    solved_cases,
)
from tdflex.feeders.pandapower.generators import Own, describe
from tdflex.feeders.pandapower.model import Model
from tdflex.feeders.pandapower.opening import quiet, read_pandapower
from tdflex.feeders.pandapower.profiles import Profiles
from tdflex.feeders.pandapower.sequences import prepare_sequences


def read(source: str | Path | pp.pandapowerNet, label: str, unbalanced: bool) -> Network:
    if not isinstance(source, str | Path | pp.pandapowerNet):
        raise InputError(f"a network is a path, pandapower:NAME or a pandapowerNet, not a {type(source).__name__}")
    net = copy.deepcopy(source) if isinstance(source, pp.pandapowerNet) else read_pandapower(source)
    notes, remarks = list[str](), Remarks({})
    tables = net.pop("profiles", None)  # no flow needs them, and they would fill every copy and snapshot
    with quiet():
        convert.check_tables(net, label)
        controllers = take_controllers(net, unbalanced, remarks)
        convert.drop_options(net, unbalanced, notes)
        fingerprint = _fingerprint(net, unbalanced)
        zip_loads = convert.take_zip_loads(net, unbalanced, notes)
        convert.note_idle_taps(net, notes)
        convert.give_reactance(net)
        owns, ungrounded = _solve_base(net, zip_loads, unbalanced, label, notes)
        model = Model(net, unbalanced, notes)
        buses = model.buses(ungrounded)
        loads = [(table, index) for table in LOAD_TABLES for index in convert.in_service(net[table]).index]
        entries = loads + [(own.held_table, own.held_index) for own in owns]
        ports, sites = _ports(net, buses, zip_loads, unbalanced, {key: k for k, key in enumerate(entries)})
        controls, controllers_kept = model_controls(model, controllers, remarks)
        circuit = replace(model.circuit(buses, ports, len(loads)), controls=controls, n_generators=len(owns))
    notes += remarks.notes
    owned: list[list[Port]] = [[] for _ in range(len(entries) + 1)]  # FIXED indexes the last
    for port in ports:
        owned[port.owner].append(port)
    generators = describe(owns, owned[len(loads) : -1], buses, notes)
    if unbalanced and any(port.pair[0] in circuit.sources.feeds for port in ports):
        notes.append("power drawn on a source's own bus counts as substation power, though runpp_3ph leaves it out")
    # Rounding in the largest admittance is a floor under the mismatch that Newton's method can reach.
    tolerance = max(1e-10, 20 * np.finfo(float).eps * abs(model.admittance).max()) / net.sn_mva
    source_buses = frozenset(int(bus.name) for bus in buses.values() if bus.is_source)
    prepared = Prepared(
        net, unbalanced, tuple(entries), zip_loads, tolerance, source_buses, model.misread_y0_mva(), controllers_kept
    )
    profiles = _profiles(label, tables, net, loads, owns, generators)
    settings = repr(controllers_kept).encode() * bool(controls) + (profiles.digest if profiles else b"")
    return Network(
        "pandapower 3ph" if unbalanced else "pandapower",
        ".json",
        fingerprint,
        tuple(notes),
        sites,
        circuit,
        partial(PandapowerEngine, prepared),
        source_pu=float(net.ext_grid.vm_pu.iloc[0]),
        generators=generators,
        v_limits_pu=_limits(net, buses),
        has_shapes=bool(profiles),
        shapes=profiles.shapes,
        settings_digest=hashlib.sha256(settings).hexdigest() if settings else "",
    )


def _profiles(
    label: str,
    tables: object,
    net: pp.pandapowerNet,
    loads: list[tuple[str, int]],
    owns: list[Own],
    generators: tuple[Generator, ...],
) -> Profiles:
    wanted = [
        (table, index, net[table].at[index, "profile"] if "profile" in net[table] else None) for table, index in loads
    ]
    for own, generator in zip(owns, generators, strict=True):
        at_zero = generator.kind == "pv" and not generator.p_mw  # as a device it needs a sun, and not a share of zero
        wanted.append((own.table, own.index, None if at_zero else own.stated.get("profile")))
    given = tables.items() if isinstance(tables, dict) else ()
    return Profiles(label, {name: each for name, each in given if isinstance(each, pd.DataFrame) and len(each)}, wanted)


def _limits(net: pp.pandapowerNet, buses: dict[str, Bus]) -> dict[str, tuple[float, float]]:
    """pandapower fills in 0 and 2 where a bus states no limit. A bus that states only one has no other."""
    stated = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).apply(pd.to_numeric, errors="coerce").astype(float)
    stated = stated.fillna({"min_vm_pu": 0.0, "max_vm_pu": 2.0}).clip(0, 2)
    return {
        str(index): (low, high)
        for index, low, high in stated.itertuples()
        if str(index) in buses and 0 < high - low < 2
    }


def _solve_base(
    net: pp.pandapowerNet, zip_loads: ZipLoads, unbalanced: bool, label: str, notes: list[str]
) -> tuple[list[Own], set[int]]:
    """Convert the network and leave it solved at its stated load. Returns its generators and ungrounded buses."""
    try:
        owns = convert.hold_injections(net, zip_loads, label, notes)
        if not unbalanced:
            return owns, set()
        ungrounded = prepare_sequences(net, label, notes)
        run_unbalanced(net)
        if not all(np.isfinite(case["bus"][: count_live(case), VM]).all() for case in solved_cases(net, True)):
            raise pp.LoadflowNotConverged
    except pp.LoadflowNotConverged as error:
        raise InputError(
            f"{label}: its power flow does not converge at the stated load; check the loads' units and the "
            "impedances, for example with pandapower.diagnostic"
        ) from error
    except InputError:
        raise
    except Exception as error:  # pandapower reports bad tables with exceptions of every type
        raise InputError(
            f"{label}: pandapower cannot solve it ({type(error).__name__}: {error}); try pandapower.diagnostic"
        ) from error
    return owns, ungrounded


def _fingerprint(net: pp.pandapowerNet, unbalanced: bool) -> str:
    digest = hashlib.sha256(repr((unbalanced, float(net.f_hz), sorted(net.user_pf_options.items()))).encode())
    for table in sorted({*convert.KEPT, *convert.HELD, "trafo_characteristic_table", "shunt_characteristic_table"}):
        if len(net.get(table, ())):
            rows = net[table].drop(columns="geo", errors="ignore").sort_index(axis=1)
            digest.update((table + rows.to_csv(lineterminator="\n")).encode())
    return digest.hexdigest()


def _ports(
    net: pp.pandapowerNet,
    buses: dict[str, Bus],
    zip_loads: ZipLoads,
    unbalanced: bool,
    entries: dict[tuple[str, int], int],
) -> tuple[tuple[Port, ...], tuple[Site, ...]]:
    zips = {
        index: (complex(*stated), Law(zp, ip, 1 - zp - ip), Law(zq, iq, 1 - zq - iq))
        for index, stated, (zp, ip, zq, iq) in zip(zip_loads.index, zip_loads.stated, zip_loads.shares, strict=True)
    }
    ports: list[Port] = []
    site_mw: dict[tuple[str, str], float] = Counter()  # type: ignore[assignment]
    for table in (*LOAD_TABLES, "sgen", "asymmetric_sgen"):
        is_load = table in LOAD_TABLES
        for index, row in convert.in_service(net[table]).to_dict("index").items():
            bus, laws = buses[str(int(row["bus"]))], [CONSTANT_POWER, CONSTANT_POWER]
            if table.startswith("asymmetric"):
                s_mva = [complex(row[p], row[q]) for p, q in zip(PHASE_P, PHASE_Q, strict=True)]
            else:
                total_mva = complex(row["p_mw"], row["q_mvar"])
                if table == "load" and index in zips:
                    total_mva, *laws = zips[index]
                s_mva = [total_mva / 3] * 3
            legs = {"abc": sum(s_mva)}
            if unbalanced:
                legs = dict(zip(DELTA if row["type"] == "delta" else WYE, s_mva, strict=True))
            legs = {leg: s * row["scaling"] for leg, s in legs.items() if s}
            sign, owner = 1 if is_load else -1, entries.get((table, index), FIXED)
            ports += [Port(bus.pair(leg), sign * s, owner, laws[0], laws[1]) for leg, s in legs.items() if s]
            if is_load:
                for leg, s in legs.items():
                    site_mw[bus.name, "abc" if len(legs) == 3 else leg] += s.real
                if not legs:
                    site_mw[bus.name, "abc"] += 0.0
    return tuple(ports), tuple(Site(bus, phase, load_mw) for (bus, phase), load_mw in site_mw.items())
