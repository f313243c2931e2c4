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
from pandapower.pypower.idx_bus import BUS_TYPE, NONE, PD, PQ, QD, VA, VM

from tdflex.feeders.grid.circuit import DELTA, FIXED, WYE
from tdflex.feeders.grid.control_iteration import MAX_ROUNDS
from tdflex.feeders.grid.engine import Hookup, Point, Solution
from tdflex.feeders.pandapower.opening import quiet

LOAD_TABLES = ("load", "asymmetric_load")
ZIP_COLUMNS = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]
PHASE_P = [f"p_{phase}_mw" for phase in WYE]
PHASE_Q = [f"q_{phase}_mvar" for phase in WYE]
POWERS = {
    "load": ["p_mw", "q_mvar"],
    "sgen": ["p_mw", "q_mvar"],
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), PHASE_P + PHASE_Q),
}
TIE_PU = 1e-6  # on 1 MVA


@dataclass(frozen=True)
class ZipLoads:
    """Voltage-dependent rows of net.load: their stated P and Q (n, 2), and their ZIP_COLUMNS as shares (n, 4)."""

    index: np.ndarray
    stated: np.ndarray
    shares: np.ndarray


def run_balanced(
    net: pp.pandapowerNet, zip_loads: ZipLoads, tolerance_mva: float = 1e-8, case: dict | None = None
) -> None:
    """runpp, with each ZIP load set to what it draws at its own voltage.

    runpp's own ZIP model averages the shares of a bus's loads and applies them to its generators and devices too.
    `case` is a solved internal case of the same branches and shunts, which saves building one.
    """
    z, i = zip_loads.shares[:, 0::2], zip_loads.shares[:, 1::2]
    v_pu = np.ones((len(zip_loads.index), 1))
    for _ in range(100):
        if v_pu.size:
            net.load.loc[zip_loads.index, ["p_mw", "q_mvar"]] = zip_loads.stated * (z * v_pu**2 + i * v_pu + 1 - z - i)
        recycle = {"bus_pq": True, "gen": True, "trafo": False} if case else None
        if case:  # a copy, so that every flow starts from the same voltages
            net["_ppc"] = copy.deepcopy(case)
        pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=50, tolerance_mva=tolerance_mva, recycle=recycle)
        previous, v_pu = v_pu, net.res_bus.vm_pu.loc[net.load.bus.loc[zip_loads.index]].fillna(1).to_numpy()[:, None]
        if np.abs(v_pu - previous).max(initial=0) < 1e-9:
            return
    raise pp.LoadflowNotConverged("the voltage-dependent loads did not settle")


def run_unbalanced(net: pp.pandapowerNet, tolerance_mva: float = 1e-8, patient: bool = True) -> None:
    """runpp_3ph limits two nested loops by one number, so a `patient` one takes half a minute to give up."""
    pp.runpp_3ph(net, numba=False, max_iteration=100 if patient else 30, tolerance_mva=tolerance_mva)


def solved_cases(net: pp.pandapowerNet, unbalanced: bool) -> list[dict]:
    """pandapower's internal case, or those of the zero, positive and negative sequences. Live buses come first."""
    return [net._ppc0, net._ppc1, net._ppc2] if unbalanced else [net._ppc]


def count_live(case: dict) -> int:
    return int((case["bus"][:, BUS_TYPE] != NONE).sum())


@dataclass(frozen=True)
class Controller:
    """The settings of row `index` of net.controller for one element. `options` are arguments of its `kind`."""

    index: int
    kind: type
    table: str
    element: int
    level: float
    options: dict[str, Any]

    @property
    def column(self) -> str:
        return "step" if self.table == "shunt" else "tap_pos"

    def add_to(self, net: pp.pandapowerNet) -> Any:
        return self.kind(net, self.element, level=self.level, **self.options)


@dataclass(frozen=True)
class Prepared:
    """A network ready for the engine. `entries` has the table and index of each load and generator of the scale."""

    net: pp.pandapowerNet
    unbalanced: bool
    entries: tuple[tuple[str, int], ...]
    zip_loads: ZipLoads
    tolerance_mva: float
    source_buses: frozenset[int]
    misread_y0_mva: np.ndarray  # at each bus: zero-sequence admittance that runpp_3ph counts as part of the feeder
    controllers: tuple[Controller, ...]  # of the circuit's controls


class PandapowerEngine:
    """Devices are static generators, named after them, in a private copy of the network."""

    def __init__(self, prepared: Prepared, hookups: Sequence[Hookup]) -> None:
        self._prepared = prepared
        self._net = net = copy.deepcopy(prepared.net)
        self._s_mva = np.array([connection.s_mva for connection, _ in hookups])[:, None]
        self._shares = np.zeros((len(hookups), 3)) if prepared.unbalanced else np.ones((len(hookups), 1))
        kinds = ["wye"] * len(hookups)
        for number, (connection, bus) in enumerate(hookups if prepared.unbalanced else ()):
            legs = bus.legs(connection.phase)
            kinds[number], order = ("wye", WYE) if legs[0] in WYE else ("delta", DELTA)  # a, b, c mean ab, bc, ca
            self._shares[number, [order.index(leg) for leg in legs]] = 1 / len(legs)
        self._devices = _add_generators(net, prepared.unbalanced, hookups, kinds) if hookups else []
        # For each table, its powers as stated, and the entry of the scale that multiplies each row.
        self._scaled: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        entry = {key: number for number, key in enumerate(prepared.entries)}
        for table, columns in POWERS.items():
            if len(net[table]):
                owners = np.array([entry.get((table, index), FIXED) for index in net[table].index])
                self._scaled[table] = net[table][columns].to_numpy(dtype=float), owners
        self._zip_owners = np.array(
            [entry.get(("load", index), FIXED) for index in prepared.zip_loads.index], dtype=int
        )
        self._source_pu = net.ext_grid.vm_pu.to_numpy(dtype=float, copy=True)
        self._zip_loads = prepared.zip_loads
        for each in prepared.controllers:
            net[each.table][each.column] = net[each.table][each.column].astype(float)
        self._case = None
        if not (prepared.unbalanced or prepared.controllers):
            with quiet(), suppress(pp.LoadflowNotConverged):
                run_balanced(net, self._zip_loads, prepared.tolerance_mva)
                self._case = copy.deepcopy(net._ppc)

    def solve(self, point: Point, rough: Callable[[], np.ndarray] | None = None) -> Solution | None:
        net, prepared = self._net, self._prepared
        self._apply(point)
        if self._case and not self._zip_owners.size:
            return (rough and self._voltages_alone(rough())) or self._voltages_alone()
        try:
            with quiet():
                if prepared.unbalanced:
                    run_unbalanced(net, prepared.tolerance_mva, patient=not rough or bool(np.isfinite(rough()).all()))
                elif not point.acting:
                    run_balanced(net, self._zip_loads, prepared.tolerance_mva, self._case)
                elif not self._come_to_rest():
                    return None
        except (pp.LoadflowNotConverged, np.linalg.LinAlgError):
            return None
        live = [case["bus"][: count_live(case)].real for case in solved_cases(net, prepared.unbalanced)]
        state = np.concatenate([bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA])) for bus in live])
        positions = np.array([net[each.table].at[each.element, each.column] for each in prepared.controllers])
        if not prepared.unbalanced:
            return Solution(state, _total_mva(net.res_ext_grid[["p_mw", "q_mvar"]].to_numpy()), positions)
        misread_mva = prepared.misread_y0_mva.conj() @ live[0][:, VM] ** 2
        s0_mva = _total_mva(net.res_ext_grid_3ph[PHASE_P + PHASE_Q].to_numpy()) - misread_mva
        return Solution(state, s0_mva + self._drawn_at_sources_mva(), positions)

    def _voltages_alone(self, start: np.ndarray | None = None) -> Solution | None:
        """runpp as pandapower's time series call it. Filling the tables of results would take most of its time."""
        net, case = self._net, self._case
        assert case
        net["_ppc"] = _with_own_tables(case) | {"internal": _with_own_tables(case["internal"])}
        if start is not None and np.isfinite(start).all():
            free = np.flatnonzero(case["bus"][: len(start), BUS_TYPE] == PQ)  # a source keeps its own voltage
            net._ppc["bus"][free, VM], net._ppc["bus"][free, VA] = np.abs(start[free]), np.angle(start[free], deg=True)
        net["_options"]["only_v_results"] = True
        with quiet(), suppress(np.linalg.LinAlgError):
            pp.runpp(net, recycle={"bus_pq": True, "gen": True, "trafo": False})
        if not net._ppc["success"]:
            return None
        solved = net._ppc["internal"]
        state, source, bus = solved["V"], solved["ref"], solved["bus"]
        drawn_mva = state * (solved["Ybus"] @ state).conj() * solved["baseMVA"] + bus[:, PD] + 1j * bus[:, QD]
        return Solution(state, complex(drawn_mva[source].sum()), np.zeros(0))

    def export(self, point: Point, path: Path) -> None:
        self.solve(replace(point, acting=False))  # settles the ZIP loads
        snapshot = copy.deepcopy(self._net)
        with quiet():
            if self._prepared.unbalanced:
                _move_off_sources(snapshot, self._prepared.source_buses)
            for each in self._prepared.controllers if point.acting else ():
                each.add_to(snapshot)
            for mode in ("pf", "pf_3ph"):
                pp.reset_results(snapshot, mode)
            path.write_text(pp.to_json(snapshot), encoding="utf-8")

    def _come_to_rest(self) -> bool:
        """run_control's loop, but with this module's flow, and going back to a lower level that has been disturbed."""
        net = self._net
        controllers = [(each.level, each.add_to(net)) for each in self._prepared.controllers]  # new, so with no past
        try:
            for _, controller in controllers:
                controller.initialize_control(net)
            for _ in range(MAX_ROUNDS + 1):
                run_balanced(net, self._zip_loads, self._prepared.tolerance_mva)
                if not (moving := [(level, each) for level, each in controllers if not each.is_converged(net)]):
                    return True
                for level, controller in moving:
                    if level == min(level for level, _ in moving):
                        controller.control_step(net)
            return False
        finally:
            net["controller"] = net.controller.iloc[:0].copy()

    def _apply(self, point: Point) -> None:
        net, prepared = self._net, self._prepared
        scale = np.append(point.scale[:-1], 1 + 1j)  # FIXED indexes the last
        shares = np.column_stack([scale.real, scale.imag])
        for table, (stated, owners) in self._scaled.items():
            powers = stated * np.repeat(shares[owners], stated.shape[1] // 2, axis=1)
            if self._devices and table == ("asymmetric_sgen" if prepared.unbalanced else "sgen"):
                s_mva = self._shares * point.injection_mw[:, None] * self._s_mva
                powers[-len(self._devices) :] = np.hstack([s_mva.real, s_mva.imag])
            net[table][POWERS[table]] = powers
        self._zip_loads = replace(prepared.zip_loads, stated=prepared.zip_loads.stated * shares[self._zip_owners])
        net.ext_grid["vm_pu"] = self._source_pu * point.scale[-1].real
        for each, position in zip(prepared.controllers, point.positions, strict=True):
            net[each.table].at[each.element, each.column] = position

    def _drawn_at_sources_mva(self) -> complex:
        """runpp_3ph leaves whatever is connected to a source's own bus out of that source's power."""
        total_mva = 0j
        for table in self._scaled:
            rows = self._net[table]
            rows = rows[rows.in_service & rows.bus.isin(self._prepared.source_buses)]
            powers = rows[POWERS[table]].to_numpy(dtype=float) * rows.scaling.to_numpy(dtype=float)[:, None]
            total_mva += (1 if table in LOAD_TABLES else -1) * _total_mva(powers)
        return total_mva


def _with_own_tables(case: dict) -> dict:
    return {key: value.copy() if isinstance(value, np.ndarray) else value for key, value in case.items()}


def _total_mva(powers: np.ndarray) -> complex:
    """Of columns of real power, followed by as many of reactive power."""
    return complex(*(half.sum() for half in np.hsplit(powers, 2)))


def _move_off_sources(net: pp.pandapowerNet, source_buses: frozenset[int]) -> None:
    """Put what is on a source's bus behind a negligible reactance, so that runpp_3ph counts its power."""
    tables = [net[table] for table in (*LOAD_TABLES, "sgen", "asymmetric_sgen")]
    for bus in sorted(source_buses):
        if any(rows.bus.eq(bus).any() for rows in tables):
            beside = int(pp.create_bus(net, net.bus.vn_kv[bus], name=f"loads and devices of bus {bus}"))
            no_shunts = dict.fromkeys(("gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"), 0.0)
            pp.create_impedance(net, bus, beside, 0, TIE_PU, 1.0, rft0_pu=0, xft0_pu=TIE_PU, **no_shunts)
            for rows in tables:
                rows.loc[rows.bus.eq(bus), "bus"] = beside


def _add_generators(net: pp.pandapowerNet, unbalanced: bool, hookups: Sequence[Hookup], kinds: list[str]) -> list[int]:
    """Copies of one new row, because pandapower takes milliseconds to create each."""
    table, create = ("asymmetric_sgen", pp.create_asymmetric_sgen) if unbalanced else ("sgen", pp.create_sgen)
    buses = np.array([int(bus.name) for _, bus in hookups])
    with quiet():
        first = int(create(net, buses[0], 0.0))
    rows = net[table].loc[[first] * len(hookups)].set_axis(range(first, first + len(hookups)))
    rows = rows.assign(bus=buses, name=[connection.name for connection, _ in hookups], type=kinds)
    net[table] = pd.concat([net[table].drop(first), rows.astype(net[table].dtypes)])
    return list(rows.index)
