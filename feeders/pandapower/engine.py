"""Power flows and snapshots by pandapower itself, on a network that has been reduced to what it solves faithfully."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_bus import BUS_TYPE, NONE, VA, VM

from tdflex.feeders.grid.circuit import DELTA, WYE
from tdflex.feeders.grid.engine import Hookup, Point, Solution
from tdflex.feeders.pandapower.opening import quiet

LOAD_TABLES = ("load", "asymmetric_load")
ZIP_COLUMNS = ["const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"]
PHASE_P = [f"p_{phase}_mw" for phase in WYE]
PHASE_Q = [f"q_{phase}_mvar" for phase in WYE]
TIE_PU = 1e-6  # on 1 MVA


@dataclass(frozen=True)
class ZipLoads:
    """Voltage-dependent rows of net.load: their stated P and Q (n, 2), and their ZIP_COLUMNS as shares (n, 4)."""

    index: np.ndarray
    stated: np.ndarray
    shares: np.ndarray


def run_balanced(net: pp.pandapowerNet, zip_loads: ZipLoads, tolerance_mva: float = 1e-8) -> None:
    """runpp, with each ZIP load set to what it draws at its own voltage.

    runpp's own ZIP model averages the shares of a bus's loads and applies them to its generators and devices too.
    """
    z, i = zip_loads.shares[:, 0::2], zip_loads.shares[:, 1::2]
    v_pu = np.ones((len(zip_loads.index), 1))
    for _ in range(100):
        if v_pu.size:
            net.load.loc[zip_loads.index, ["p_mw", "q_mvar"]] = zip_loads.stated * (z * v_pu**2 + i * v_pu + 1 - z - i)
        pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=50, tolerance_mva=tolerance_mva)
        previous, v_pu = v_pu, net.res_bus.vm_pu.loc[net.load.bus.loc[zip_loads.index]].fillna(1).to_numpy()[:, None]
        if np.abs(v_pu - previous).max(initial=0) < 1e-9:
            return
    raise pp.LoadflowNotConverged("the voltage-dependent loads did not settle")


def run_unbalanced(net: pp.pandapowerNet, tolerance_mva: float = 1e-8) -> None:
    pp.runpp_3ph(net, numba=False, max_iteration=100, tolerance_mva=tolerance_mva)


def solved_cases(net: pp.pandapowerNet, unbalanced: bool) -> list[dict]:
    """pandapower's internal case, or those of the zero, positive and negative sequences. Live buses come first."""
    return [net._ppc0, net._ppc1, net._ppc2] if unbalanced else [net._ppc]


def count_live(case: dict) -> int:
    return int((case["bus"][:, BUS_TYPE] != NONE).sum())


@dataclass(frozen=True)
class Prepared:
    """A network ready for the engine. `loads` holds the index of the live rows of each of LOAD_TABLES."""

    net: pp.pandapowerNet
    unbalanced: bool
    loads: dict[str, np.ndarray]
    zip_loads: ZipLoads
    tolerance_mva: float
    source_buses: frozenset[int]
    misread_g0_mw: np.ndarray  # at each bus: zero-sequence conductance that runpp_3ph counts as part of the feeder


class PandapowerEngine:
    """Devices are static generators, named after them, in a private copy of the network."""

    def __init__(self, prepared: Prepared, hookups: Sequence[Hookup]) -> None:
        self._prepared = prepared
        self._net = net = copy.deepcopy(prepared.net)
        self._scaling = {table: net[table].scaling.loc[rows].to_numpy() for table, rows in prepared.loads.items()}
        self._s_mva = np.array([connection.s_mva for connection, _ in hookups])[:, None]
        self._shares = np.zeros((len(hookups), 3)) if prepared.unbalanced else np.ones((len(hookups), 1))
        kinds = ["wye"] * len(hookups)
        for number, (connection, bus) in enumerate(hookups if prepared.unbalanced else ()):
            legs = bus.legs(connection.phase)
            kinds[number], order = ("wye", WYE) if legs[0] in WYE else ("delta", DELTA)  # a, b, c mean ab, bc, ca
            self._shares[number, [order.index(leg) for leg in legs]] = 1 / len(legs)
        self._devices = _add_generators(net, prepared.unbalanced, hookups, kinds) if hookups else []

    def solve(self, point: Point) -> Solution | None:
        net, prepared = self._net, self._prepared
        self._apply(point.scale.real, point.injection_mw)
        try:
            with quiet():
                if prepared.unbalanced:
                    run_unbalanced(net, prepared.tolerance_mva)
                else:
                    run_balanced(net, prepared.zip_loads, prepared.tolerance_mva)
        except (pp.LoadflowNotConverged, np.linalg.LinAlgError):
            return None
        live = [case["bus"][: count_live(case)].real for case in solved_cases(net, prepared.unbalanced)]
        state = np.concatenate([bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA])) for bus in live])
        if not prepared.unbalanced:
            return Solution(state, complex(net.res_ext_grid.p_mw.to_numpy().sum()), point.positions)
        misread_mw = prepared.misread_g0_mw @ live[0][:, VM] ** 2
        p0_mw = net.res_ext_grid_3ph[PHASE_P].to_numpy().sum() - misread_mw + self._drawn_at_sources_mw()
        return Solution(state, complex(p0_mw), point.positions)

    def export(self, point: Point, path: Path) -> None:
        self.solve(point)  # settles the ZIP loads
        snapshot = copy.deepcopy(self._net)
        with quiet():
            if self._prepared.unbalanced:
                _move_off_sources(snapshot, self._prepared.source_buses)
            for mode in ("pf", "pf_3ph"):
                pp.reset_results(snapshot, mode)
            path.write_text(pp.to_json(snapshot), encoding="utf-8")

    def _apply(self, load_scale: np.ndarray, injection_mw: np.ndarray) -> None:
        first = 0
        for table, rows in self._prepared.loads.items():
            self._net[table].loc[rows, "scaling"] = self._scaling[table] * load_scale[first : first + len(rows)]
            first += len(rows)
        if self._devices:
            unbalanced = self._prepared.unbalanced
            table, columns = ("asymmetric_sgen", PHASE_P + PHASE_Q) if unbalanced else ("sgen", ["p_mw", "q_mvar"])
            s_mva = self._shares * injection_mw[:, None] * self._s_mva
            self._net[table].loc[self._devices, columns] = np.hstack([s_mva.real, s_mva.imag])

    def _drawn_at_sources_mw(self) -> float:
        """runpp_3ph leaves whatever is connected to a source's own bus out of that source's power."""
        total_mw = 0.0
        for table, sign in (("load", 1), ("sgen", -1), ("asymmetric_load", 1), ("asymmetric_sgen", -1)):
            rows = self._net[table]
            rows = rows[rows.in_service & rows.bus.isin(self._prepared.source_buses)]
            p_mw = rows[PHASE_P].sum(axis=1) if table.startswith("asymmetric") else rows.p_mw
            total_mw += sign * (p_mw * rows.scaling).sum()
        return total_mw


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
