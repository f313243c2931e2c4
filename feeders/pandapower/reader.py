"""A pandapower network as a circuit, built on the admittance matrices that pandapower itself solves."""

import copy
import hashlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_bus import VM

from flexcore.errors import InputError
from tdflex.feeders.grid.circuit import Bus
from tdflex.feeders.grid.network import Generator, Network
from tdflex.feeders.pandapower import convert
from tdflex.feeders.pandapower.controls import ControllerNotes, model_controls, take_controllers
from tdflex.feeders.pandapower.engine import Controller, PandapowerEngine, Prepared
from tdflex.feeders.pandapower.generators import GeneratorRow, describe_generators
from tdflex.feeders.pandapower.model import Model
from tdflex.feeders.pandapower.opening import quiet, read_pandapower
from tdflex.feeders.pandapower.ports import make_ports
from tdflex.feeders.pandapower.profiles import Profiles, ProfileUser
from tdflex.feeders.pandapower.sequences import prepare_sequences
from tdflex.feeders.pandapower.solving import ZipLoads, live_buses, run_unbalanced, solved_cases
from tdflex.feeders.pandapower.tables import LOAD_TABLES, ElementKey, in_service

LEAST_TOLERANCE_MVA = 1e-10
ROUNDING_MARGIN = 20  # on the rounding of the largest admittance
NO_MAX_PU = 2.0  # pandapower fills in 0 and this where a bus states no voltage limits


def read(source: str | Path | pp.pandapowerNet, label: str, unbalanced: bool) -> Network:
    """Read a pandapower network.

    Parameters
    ----------
    source : str, Path or pandapowerNet
        A file, "pandapower:NAME", or a network, which is not changed.
    label : str
        What messages call it.
    unbalanced : bool
        Whether it is solved by runpp_3ph, and not by runpp.
    """
    net = _private_copy(source)
    notes: list[str] = []
    controller_notes = ControllerNotes()
    profile_tables = net.pop("profiles", None)  # no flow needs them, and they would fill every copy and snapshot
    with quiet():
        convert.check_tables(net, label)
        controllers = take_controllers(net, unbalanced, controller_notes)
        convert.drop_options(net, unbalanced, notes)
        fingerprint = _fingerprint(net, unbalanced)
        zip_loads = convert.take_zip_loads(net, unbalanced, notes)
        convert.note_idle_taps(net, notes)
        convert.give_reactance(net)
        generator_rows, ungrounded = _solve_base(net, zip_loads, unbalanced, label, notes)

        model = Model(net, unbalanced, notes)
        buses = model.buses(ungrounded)
        loads = [(table, index) for table in LOAD_TABLES for index in in_service(net[table]).index]
        entries = (*loads, *(row.converted for row in generator_rows))
        ports, sites = make_ports(net, buses, zip_loads, unbalanced, entries)
        controls, modelled = model_controls(model, controllers, controller_notes)
        circuit = replace(model.circuit(buses, ports, len(loads)), controls=controls, n_generators=len(generator_rows))

    notes += controller_notes.notes
    generators = describe_generators(generator_rows, circuit, notes)
    if unbalanced and any(port.pair[0] in circuit.sources.feeds for port in ports):
        notes.append("power drawn on a source's own bus counts as substation power, though runpp_3ph leaves it out")
    prepared = Prepared(
        net=net,
        unbalanced=unbalanced,
        entries=entries,
        zip_loads=zip_loads,
        tolerance_mva=_tolerance(model),
        source_buses=frozenset(int(bus.name) for bus in buses.values() if bus.is_source),
        misread_y0_mva=model.misread_y0_mva(),
        controllers=modelled,
    )
    profiles = Profiles(label, _usable_tables(profile_tables), _profile_users(net, loads, generator_rows, generators))
    return Network(
        engine="pandapower 3ph" if unbalanced else "pandapower",
        snapshot_suffix=".json",
        fingerprint=fingerprint,
        notes=tuple(notes),
        sites=sites,
        circuit=circuit,
        start_engine=partial(PandapowerEngine, prepared),
        source_pu=float(net.ext_grid.vm_pu.iloc[0]),
        generators=generators,
        v_limits_pu=_voltage_limits(net, buses),
        has_shapes=profiles.in_use,
        shapes=profiles.shapes,
        settings_digest=_settings_digest(modelled, profiles),
    )


def _private_copy(source: object) -> pp.pandapowerNet:
    if isinstance(source, pp.pandapowerNet):
        return copy.deepcopy(source)
    if isinstance(source, str | Path):
        return read_pandapower(source)
    raise InputError(f"a network is a path, pandapower:NAME or a pandapowerNet, not a {type(source).__name__}")


def _solve_base(
    net: pp.pandapowerNet, zip_loads: ZipLoads, unbalanced: bool, label: str, notes: list[str]
) -> tuple[list[GeneratorRow], set[int]]:
    """Convert the network and leave it solved at its stated load. Returns its generators and ungrounded buses."""
    try:
        generator_rows = convert.hold_injections(net, zip_loads, label, notes)
        if not unbalanced:
            return generator_rows, set()
        ungrounded = prepare_sequences(net, label, notes)
        run_unbalanced(net)
        if not all(np.isfinite(live_buses(case)[:, VM]).all() for case in solved_cases(net, unbalanced)):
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
    return generator_rows, ungrounded


def _tolerance(model: Model) -> float:
    """The `tolerance_mva` to give pandapower, which compares it with a mismatch in p.u. of the network's base.

    Rounding in the largest admittance is a floor under the mismatch that Newton's method can reach.
    """
    floor_mva = ROUNDING_MARGIN * np.finfo(float).eps * abs(model.admittance).max()
    return max(LEAST_TOLERANCE_MVA, floor_mva) / model.net.sn_mva


def _usable_tables(profile_tables: object) -> dict[str, pd.DataFrame]:
    if not isinstance(profile_tables, dict):
        return {}
    return {name: table for name, table in profile_tables.items() if isinstance(table, pd.DataFrame) and len(table)}


def _profile_users(
    net: pp.pandapowerNet,
    loads: list[ElementKey],
    generator_rows: list[GeneratorRow],
    generators: tuple[Generator, ...],
) -> list[ProfileUser]:
    """One for each entry of the scale but the sources'."""
    users = []
    for table, index in loads:
        profile = net[table].at[index, "profile"] if "profile" in net[table] else None
        users.append(ProfileUser(table, index, profile))
    for row, generator in zip(generator_rows, generators, strict=True):
        # PV with no output in the base flow needs the run's PV availability as a device, and not a multiple of zero.
        is_idle_pv = generator.kind == "pv" and not generator.p_mw
        profile = None if is_idle_pv else row.stated.get("profile")
        users.append(ProfileUser(row.table, row.index, profile))
    return users


def _voltage_limits(net: pp.pandapowerNet, buses: dict[str, Bus]) -> dict[str, tuple[float, float]]:
    """The limits of the buses that state any. A bus that states only one has no other."""
    stated = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).apply(pd.to_numeric, errors="coerce").astype(float)
    stated = stated.fillna({"min_vm_pu": 0.0, "max_vm_pu": NO_MAX_PU}).clip(0, NO_MAX_PU)
    limits = {}
    for index, low, high in stated.itertuples():
        if str(index) in buses and 0 < high - low < NO_MAX_PU:
            limits[str(index)] = (low, high)
    return limits


def _fingerprint(net: pp.pandapowerNet, unbalanced: bool) -> str:
    options = (unbalanced, float(net.f_hz), sorted(net.user_pf_options.items()))
    digest = hashlib.sha256(repr(options).encode())
    for table in sorted({*convert.KEPT, *convert.HELD, "trafo_characteristic_table", "shunt_characteristic_table"}):
        if len(net.get(table, ())):
            rows = net[table].drop(columns="geo", errors="ignore").sort_index(axis=1)
            digest.update((table + rows.to_csv(lineterminator="\n")).encode())
    return digest.hexdigest()


def _settings_digest(controllers: tuple[Controller, ...], profiles: Profiles) -> str:
    """A digest of the controllers and the profiles, or "" if there are none."""
    settings = b""
    if controllers:
        settings += repr(controllers).encode()
    if profiles.in_use:
        settings += profiles.digest
    return hashlib.sha256(settings).hexdigest() if settings else ""
