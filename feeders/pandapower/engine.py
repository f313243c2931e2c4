"""Power flows and snapshots by pandapower itself, on a network that has been reduced to what it solves faithfully."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_bus import BUS_TYPE, PD, PQ, QD, VA, VM

from tdflex.feeders.grid.circuit import DELTA, FIXED, WYE
from tdflex.feeders.grid.control_iteration import MAX_ROUNDS
from tdflex.feeders.grid.engine import ConnectedDevice, Point, Solution
from tdflex.feeders.pandapower.opening import quiet
from tdflex.feeders.pandapower.solving import RECYCLE, ZipLoads, live_buses, run_balanced, run_unbalanced, solved_cases
from tdflex.feeders.pandapower.tables import LOAD_TABLES, PHASE_P, PHASE_Q, SGEN_TABLES, ElementKey

# Each table's columns of real power, followed by as many of reactive power.
POWER_COLUMNS = {
    "load": ["p_mw", "q_mvar"],
    "sgen": ["p_mw", "q_mvar"],
    "asymmetric_load": PHASE_P + PHASE_Q,
    "asymmetric_sgen": PHASE_P + PHASE_Q,
}
TIE_PU = 1e-6  # a negligible reactance, on 1 MVA


@dataclass(frozen=True)
class Controller:
    """The settings of row `index` of net.controller for one element. `options` are arguments of its `kind`.

    Its repr is part of `Network.settings_digest`, so a run resumes only while that stays the same.
    """

    index: int
    kind: type
    table: str
    element: int
    level: float
    options: dict[str, Any]

    @property
    def column(self) -> str:
        """The column of `table` that holds the element's position."""
        return "step" if self.table == "shunt" else "tap_pos"

    def add_to(self, net: pp.pandapowerNet) -> Any:
        return self.kind(net, self.element, level=self.level, **self.options)


@dataclass(frozen=True)
class Prepared:
    """A converted network, with what the engine needs to know of it."""

    net: pp.pandapowerNet
    unbalanced: bool
    entries: tuple[ElementKey, ...]  # the load or generator that each entry of the scale multiplies
    zip_loads: ZipLoads
    tolerance_mva: float
    source_buses: frozenset[int]
    misread_y0_mva: np.ndarray  # at each bus: zero-sequence admittance that runpp_3ph counts as part of the feeder
    controllers: tuple[Controller, ...]  # of the circuit's controls


class PandapowerEngine:
    """An `Engine` on a private copy of the network, in which each device is a static generator named after it."""

    def __init__(self, prepared: Prepared, devices: Sequence[ConnectedDevice]) -> None:
        self._prepared = prepared
        self._net = net = copy.deepcopy(prepared.net)
        self._device_table = "asymmetric_sgen" if prepared.unbalanced else "sgen"
        self._unit_mva = np.array([connection.s_mva for connection, _ in devices])[:, None]
        self._phase_shares, kinds = _phase_shares(devices, prepared.unbalanced)
        if devices:
            _add_generators(net, self._device_table, devices, kinds)

        entry_of = {key: entry for entry, key in enumerate(prepared.entries)}
        self._stated_powers = {}
        self._owners = {}  # for each table, the entry of the scale that multiplies each row
        for table, columns in POWER_COLUMNS.items():
            if len(net[table]):
                self._stated_powers[table] = net[table][columns].to_numpy(dtype=float)
                self._owners[table] = _owners(entry_of, table, net[table].index)
        self._zip_loads = prepared.zip_loads
        self._zip_owners = _owners(entry_of, "load", prepared.zip_loads.index)
        self._source_pu = net.ext_grid.vm_pu.to_numpy(dtype=float, copy=True)
        for each in prepared.controllers:
            net[each.table][each.column] = net[each.table][each.column].astype(float)

        self._base_case = None  # can be recycled as long as no control changes the admittance matrix
        if not (prepared.unbalanced or prepared.controllers):
            with quiet(), suppress(pp.LoadflowNotConverged):
                run_balanced(net, self._zip_loads, prepared.tolerance_mva)
                self._base_case = copy.deepcopy(net._ppc)

    def solve(self, point: Point, approximate_state: Callable[[], np.ndarray] | None = None) -> Solution | None:
        self._apply(point)
        if self._base_case and not self._zip_owners.size:
            solution = self._solve_voltages_only(approximate_state()) if approximate_state else None
            return solution or self._solve_voltages_only()

        prepared = self._prepared
        try:
            with quiet():
                if prepared.unbalanced:
                    likely_solvable = approximate_state is None or bool(np.isfinite(approximate_state()).all())
                    run_unbalanced(self._net, prepared.tolerance_mva, likely_solvable)
                elif not point.acting:
                    run_balanced(self._net, self._zip_loads, prepared.tolerance_mva, self._base_case)
                elif not self._run_controllers():
                    return None
        except (pp.LoadflowNotConverged, np.linalg.LinAlgError):
            return None
        return self._read_solution()

    def export(self, point: Point, path: Path) -> None:
        self.solve(replace(point, acting=False))  # sets each ZIP load to what it draws
        snapshot = copy.deepcopy(self._net)
        with quiet():
            if self._prepared.unbalanced:
                _move_off_sources(snapshot, self._prepared.source_buses)
            if point.acting:
                for controller in self._prepared.controllers:
                    controller.add_to(snapshot)
            for mode in ("pf", "pf_3ph"):
                pp.reset_results(snapshot, mode)
            path.write_text(pp.to_json(snapshot), encoding="utf-8")

    def _apply(self, point: Point) -> None:
        """Write a point's powers, source voltage and positions into the network's tables."""
        net = self._net
        prepared = self._prepared
        scale = np.append(point.scale[:-1], 1 + 1j)  # FIXED is -1, and so picks this 1 in place of the sources' entry
        pq_scale = np.column_stack([scale.real, scale.imag])
        n_devices = len(self._unit_mva)
        for table, stated in self._stated_powers.items():
            n_phases = stated.shape[1] // 2
            powers = stated * np.repeat(pq_scale[self._owners[table]], n_phases, axis=1)
            if n_devices and table == self._device_table:
                s_mva = self._phase_shares * point.injection_mw[:, None] * self._unit_mva
                powers[-n_devices:] = np.hstack([s_mva.real, s_mva.imag])
            net[table][POWER_COLUMNS[table]] = powers
        self._zip_loads = replace(prepared.zip_loads, stated=prepared.zip_loads.stated * pq_scale[self._zip_owners])
        net.ext_grid["vm_pu"] = self._source_pu * point.scale[-1].real
        for each, position in zip(prepared.controllers, point.positions, strict=True):
            net[each.table].at[each.element, each.column] = position

    def _solve_voltages_only(self, start: np.ndarray | None = None) -> Solution | None:
        """runpp as pandapower's time series call it. Filling the tables of results would take most of its time."""
        net = self._net
        base = self._base_case
        assert base
        case = _with_copied_arrays(base)
        case["internal"] = _with_copied_arrays(base["internal"])
        if start is not None and np.isfinite(start).all():
            free = np.flatnonzero(base["bus"][: len(start), BUS_TYPE] == PQ)  # a source keeps its own voltage
            case["bus"][free, VM] = np.abs(start[free])
            case["bus"][free, VA] = np.angle(start[free], deg=True)
        net["_ppc"] = case
        net["_options"]["only_v_results"] = True
        with quiet(), suppress(np.linalg.LinAlgError):
            pp.runpp(net, recycle=dict(RECYCLE))
        if not net._ppc["success"]:
            return None

        solved = net._ppc["internal"]
        state = solved["V"]
        into_branches_mva = state * (solved["Ybus"] @ state).conj() * solved["baseMVA"]
        supplied_mva = into_branches_mva + solved["bus"][:, PD] + 1j * solved["bus"][:, QD]
        return Solution(state, complex(supplied_mva[solved["ref"]].sum()), np.zeros(0))

    def _run_controllers(self) -> bool:
        """Run the controllers to their equilibrium, and say whether they reached one.

        This is the loop of pandapower's run_control, but with `run_balanced`, and it goes back to a lower level that a
        higher one has disturbed.
        """
        net = self._net
        # They are made afresh, so that they remember nothing of earlier flows.
        controllers = [(each.level, each.add_to(net)) for each in self._prepared.controllers]
        try:
            for _, controller in controllers:
                controller.initialize_control(net)
            for _ in range(MAX_ROUNDS + 1):
                run_balanced(net, self._zip_loads, self._prepared.tolerance_mva)
                moving = [(level, each) for level, each in controllers if not each.is_converged(net)]
                if not moving:
                    return True
                first_level = min(level for level, _ in moving)
                for level, controller in moving:
                    if level == first_level:
                        controller.control_step(net)
            return False
        finally:
            net["controller"] = net.controller.iloc[:0].copy()

    def _read_solution(self) -> Solution:
        net = self._net
        prepared = self._prepared
        sequences = [live_buses(case).real for case in solved_cases(net, prepared.unbalanced)]
        state = np.concatenate([bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA])) for bus in sequences])
        positions = np.array([net[each.table].at[each.element, each.column] for each in prepared.controllers])
        if not prepared.unbalanced:
            return Solution(state, _total_mva(net.res_ext_grid[["p_mw", "q_mvar"]].to_numpy()), positions)

        reported_mva = _total_mva(net.res_ext_grid_3ph[PHASE_P + PHASE_Q].to_numpy())
        misread_mva = prepared.misread_y0_mva.conj() @ sequences[0][:, VM] ** 2
        return Solution(state, reported_mva - misread_mva + self._drawn_at_sources_mva(), positions)

    def _drawn_at_sources_mva(self) -> complex:
        """What is drawn on the sources' own buses, which runpp_3ph leaves out of the sources' power."""
        total_mva = 0j
        for table in self._stated_powers:
            rows = self._net[table]
            rows = rows[rows.in_service & rows.bus.isin(self._prepared.source_buses)]
            powers = rows[POWER_COLUMNS[table]].to_numpy(dtype=float) * rows.scaling.to_numpy(dtype=float)[:, None]
            sign = 1 if table in LOAD_TABLES else -1
            total_mva += sign * _total_mva(powers)
        return total_mva


def _owners(entry_of: dict[ElementKey, int], table: str, indices: pd.Index | np.ndarray) -> np.ndarray:
    return np.array([entry_of.get((table, index), FIXED) for index in indices], dtype=int)


def _phase_shares(devices: Sequence[ConnectedDevice], unbalanced: bool) -> tuple[np.ndarray, list[str]]:
    """Each device's share of power in each phase column (devices, 1 or 3), and whether it is "wye" or "delta"."""
    if not unbalanced:
        return np.ones((len(devices), 1)), ["wye"] * len(devices)
    shares = np.zeros((len(devices), 3))
    kinds = []
    for number, (connection, bus) in enumerate(devices):
        legs = bus.legs(connection.phase)
        is_wye = legs[0] in WYE
        kinds.append("wye" if is_wye else "delta")
        columns = WYE if is_wye else DELTA  # the columns a, b and c of a delta element mean ab, bc and ca
        shares[number, [columns.index(leg) for leg in legs]] = 1 / len(legs)
    return shares, kinds


def _add_generators(net: pp.pandapowerNet, table: str, devices: Sequence[ConnectedDevice], kinds: list[str]) -> None:
    """Append a generator for each device. They are copies of one row, as pandapower takes milliseconds for each."""
    create = pp.create_sgen if table == "sgen" else pp.create_asymmetric_sgen
    buses = np.array([int(bus.name) for _, bus in devices])
    names = [connection.name for connection, _ in devices]
    with quiet():
        first = int(create(net, buses[0], 0.0))
    rows = net[table].loc[[first] * len(devices)].set_axis(range(first, first + len(devices)))
    rows = rows.assign(bus=buses, name=names, type=kinds)
    net[table] = pd.concat([net[table].drop(first), rows.astype(net[table].dtypes)])


def _move_off_sources(net: pp.pandapowerNet, source_buses: frozenset[int]) -> None:
    """Put what is on a source's bus behind a negligible reactance, so that runpp_3ph counts its power."""
    tables = [net[table] for table in (*LOAD_TABLES, *SGEN_TABLES)]
    no_shunts = dict.fromkeys(("gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"), 0.0)
    for bus in sorted(source_buses):
        if any(rows.bus.eq(bus).any() for rows in tables):
            beside = int(pp.create_bus(net, net.bus.vn_kv[bus], name=f"loads and devices of bus {bus}"))
            pp.create_impedance(net, bus, beside, 0, TIE_PU, 1.0, rft0_pu=0, xft0_pu=TIE_PU, **no_shunts)
            for rows in tables:
                rows.loc[rows.bus.eq(bus), "bus"] = beside


def _with_copied_arrays(case: dict) -> dict:
    return {key: value.copy() if isinstance(value, np.ndarray) else value for key, value in case.items()}


def _total_mva(powers: np.ndarray) -> complex:
    """The sum of a table whose columns are real power, followed by as many of reactive power."""
    p_mw, q_mvar = np.hsplit(powers, 2)
    return complex(p_mw.sum(), q_mvar.sum())
