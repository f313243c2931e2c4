"""A pandapower network as a circuit, built on the admittance matrices that pandapower itself solves."""

import copy
import hashlib
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_bus import BASE_KV, BUS_TYPE, GS, REF, VA, VM
from pandapower.pypower.makeYbus import makeYbus
from scipy import sparse

from flexcore.errors import InputError
from tdflex.feeders.files.complaints import listed
from tdflex.feeders.grid.circuit import DELTA, FIXED, WYE, Branches, Bus, Circuit, Port, Sources, distances_km
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Law
from tdflex.feeders.grid.network import Network, Site
from tdflex.feeders.pandapower import convert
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
from tdflex.feeders.pandapower.opening import quiet, read_pandapower
from tdflex.feeders.pandapower.sequences import prepare_sequences

SEQUENCES_TO_PHASES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
CHARGING_PU = 1e-6  # a line whose ends differ by less than this share of its rating needs only one monitor


def read(source: str | Path | pp.pandapowerNet, label: str, unbalanced: bool) -> Network:
    if not isinstance(source, str | Path | pp.pandapowerNet):
        raise InputError(f"a network is a path, pandapower:NAME or a pandapowerNet, not a {type(source).__name__}")
    net = copy.deepcopy(source) if isinstance(source, pp.pandapowerNet) else read_pandapower(source)
    notes: list[str] = []
    with quiet():
        convert.check_tables(net, label)
        convert.drop_controls(net, unbalanced, notes)
        fingerprint = _fingerprint(net, unbalanced)
        zip_loads = convert.take_zip_loads(net, unbalanced, notes)
        ungrounded = _solve_base(net, zip_loads, unbalanced, label, notes)
        model = _Model(net, unbalanced)
        buses = model.buses(ungrounded)
        ports, sites = _ports(net, buses, zip_loads, unbalanced)
        loads = {table: convert.in_service(net[table]).index.to_numpy() for table in LOAD_TABLES}
        circuit = model.circuit(buses, ports, sum(map(len, loads.values())), notes)
    if unbalanced and any(port.pair[0] in circuit.sources.feeds for port in ports):
        notes.append("power drawn on a source's own bus counts as substation power, though runpp_3ph leaves it out")
    # Rounding in the largest admittance is a floor under the mismatch that Newton's method can reach.
    tolerance = max(1e-10, 20 * np.finfo(float).eps * abs(model.admittance).max()) / net.sn_mva
    source_buses = frozenset(int(bus.name) for bus in buses.values() if bus.is_source)
    prepared = Prepared(net, unbalanced, loads, zip_loads, tolerance, source_buses, model.misread_g0_mw())
    engine = "pandapower 3ph" if unbalanced else "pandapower"
    return Network(engine, ".json", fingerprint, tuple(notes), sites, circuit, partial(PandapowerEngine, prepared))


def _solve_base(net: pp.pandapowerNet, zip_loads: ZipLoads, unbalanced: bool, label: str, notes: list[str]) -> set[int]:
    """Convert the network and leave it solved at its stated load. Returns its ungrounded buses."""
    try:
        convert.hold_injections(net, zip_loads, label, notes)
        if not unbalanced:
            return set()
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
    return ungrounded


def _fingerprint(net: pp.pandapowerNet, unbalanced: bool) -> str:
    digest = hashlib.sha256(repr((unbalanced, float(net.f_hz), sorted(net.user_pf_options.items()))).encode())
    for table in sorted({*convert.KEPT, *convert.HELD, "trafo_characteristic_table", "shunt_characteristic_table"}):
        if len(net.get(table, ())):
            rows = net[table].drop(columns="geo", errors="ignore").sort_index(axis=1)
            digest.update((table + rows.to_csv(lineterminator="\n")).encode())
    return digest.hexdigest()


def _ports(
    net: pp.pandapowerNet, buses: dict[str, Bus], zip_loads: ZipLoads, unbalanced: bool
) -> tuple[tuple[Port, ...], tuple[Site, ...]]:
    zips = {
        index: (complex(*stated), Law(zp, ip, 1 - zp - ip), Law(zq, iq, 1 - zq - iq))
        for index, stated, (zp, ip, zq, iq) in zip(zip_loads.index, zip_loads.stated, zip_loads.shares, strict=True)
    }
    ports: list[Port] = []
    site_mw: dict[tuple[str, str], float] = Counter()  # type: ignore[assignment]
    n_loads = 0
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
            sign, owner = (1, n_loads) if is_load else (-1, FIXED)
            ports += [Port(bus.pair(leg), sign * s, owner, laws[0], laws[1]) for leg, s in legs.items() if s]
            if is_load:
                n_loads += 1
                for leg, s in legs.items():
                    site_mw[bus.name, "abc" if len(legs) == 3 else leg] += s.real
                if not legs:
                    site_mw[bus.name, "abc"] += 0.0
    return tuple(ports), tuple(Site(bus, phase, load_mw) for (bus, phase), load_mw in site_mw.items())


class _Model:
    """The matrices of a solved network. States and conductors are blocks of buses, one for each sequence or phase."""

    def __init__(self, net: pp.pandapowerNet, unbalanced: bool) -> None:
        self.net, self.unbalanced = net, unbalanced
        self.cases = solved_cases(net, unbalanced)
        self.positive = self.cases[1 if unbalanced else 0]
        self.n = n = count_live(self.positive)
        self.phases = WYE if unbalanced else ("abc",)
        self.closed = self.positive["internal"]["branch_is"]
        self.ends = self.positive["branch"][:, :2].real.astype(int)
        self.slack = np.flatnonzero(self.positive["bus"][:n, BUS_TYPE] == REF)
        matrices = [makeYbus(case["baseMVA"], case["bus"][:n], case["branch"][self.closed]) for case in self.cases]
        self.admittance, *self.end_currents = (
            sparse.csr_array(sparse.block_diag(blocks)) * net.sn_mva for blocks in zip(*matrices, strict=True)
        )
        self.transform = SEQUENCES_TO_PHASES if unbalanced else np.ones((1, 1))
        self.to_voltages = self._to_phases(n)

    def buses(self, ungrounded: set[int]) -> dict[str, Bus]:
        lookups = self.net._pd2ppc_lookups
        length_km = np.zeros(len(self.ends))
        if "line" in lookups["branch"]:
            length_km[slice(*lookups["branch"]["line"])] = self.net.line.length_km
        edges = zip(*self.ends[self.closed].T, length_km[self.closed], strict=True)
        distance_km = distances_km(self.n, edges, list(self.slack))
        buses = {}
        for index in sorted(convert.in_service(self.net.bus).index):
            if (row := int(lookups["bus"][index])) < self.n:
                phases = {phase: k * self.n + row for k, phase in enumerate(self.phases)}
                buses[str(index)] = Bus(
                    str(index), phases, distance_km[row], row in self.slack, index not in ungrounded
                )
        return buses

    def circuit(self, buses: dict[str, Bus], ports: tuple[Port, ...], n_loads: int, notes: list[str]) -> Circuit:
        size = self.admittance.shape[0]
        # A source fixes the positive-sequence voltage, so that equation takes the place of the current balance.
        held = self.slack + (self.n if self.unbalanced else 0)
        is_held = np.isin(np.arange(size), held).astype(float)
        free = sparse.diags_array(1 - is_held)
        drive = np.zeros(size, dtype=complex)
        source_rows = self.positive["bus"][self.slack].real
        drive[held] = source_rows[:, VM] * np.exp(1j * np.deg2rad(source_rows[:, VA]))

        at_source = np.concatenate([k * self.n + self.slack for k in range(len(self.phases))])
        # In the other two sequences the matrix includes the source's own admittance, which is not the feeder's.
        own = np.zeros(size)
        if self.unbalanced:
            own = np.concatenate([self._shunt_g_mw(0), np.zeros(self.n), self._shunt_g_mw(2)])
        into_feeder = self.to_voltages @ (self.admittance - sparse.diags_array(own))
        sources = Sources(
            self.to_voltages[at_source], into_feeder[at_source], np.zeros(at_source.size), frozenset(at_source.tolist())
        )
        return Circuit(
            admittance=sparse.csc_array(free @ self.admittance + sparse.diags_array(is_held)),
            drive=drive,
            to_voltages=self.to_voltages,
            from_currents=sparse.csr_array(free @ self.to_voltages.conj().T / len(self.phases)),
            buses=buses,
            ports=ports,
            n_loads=n_loads,
            sources=sources,
            branches=self._branches(notes),
        )

    def misread_g0_mw(self) -> np.ndarray:
        """runpp_3ph takes a source's negative-sequence admittance out of the zero sequence when it reports power."""
        return 3 * (self._shunt_g_mw(0) - self._shunt_g_mw(2)) if self.unbalanced else np.zeros(self.n)

    def _shunt_g_mw(self, sequence: int) -> np.ndarray:
        return self.cases[sequence]["bus"][: self.n, GS].real * np.isin(np.arange(self.n), self.slack)

    def _to_phases(self, size: int) -> sparse.csr_array:
        return sparse.csr_array(sparse.kron(self.transform, sparse.eye_array(size)))

    def _ratings(self) -> list[tuple[str, str, int, int, float]]:
        """Element, end's name, row of the branch matrix, side (0 from, 1 to) and rated kA, as pandapower rates them."""
        net, first = self.net, {table: span[0] for table, span in self.net._pd2ppc_lookups["branch"].items()}
        ratings = []
        for k, line in enumerate(net.line.itertuples()):
            rated_ka = line.max_i_ka * line.df * line.parallel
            ratings.append((f"line {line.Index}", "from", first["line"] + k, 0, rated_ka))
            y_s = np.hypot(2e-9 * np.pi * net.f_hz * line.c_nf_per_km, 1e-6 * line.g_us_per_km) * line.length_km
            if y_s * line.parallel * net.bus.vn_kv[line.from_bus] / np.sqrt(3) > CHARGING_PU * rated_ka:
                ratings.append((f"line {line.Index}", "to", first["line"] + k, 1, rated_ka))
        for k, (index, trafo) in enumerate(net.trafo.iterrows()):
            for side, end in enumerate(("hv", "lv")):
                rated_ka = trafo.sn_mva * trafo.parallel * trafo.df / (np.sqrt(3) * trafo[f"vn_{end}_kv"])
                ratings.append((f"trafo {index}", end, first["trafo"] + k, side, rated_ka))
        for k, (index, trafo) in enumerate(net.trafo3w.iterrows()):
            for winding, end in enumerate(("hv", "mv", "lv")):
                rated_ka = trafo[f"sn_{end}_mva"] / (np.sqrt(3) * trafo[f"vn_{end}_kv"])
                row = first["trafo3w"] + winding * len(net.trafo3w) + k
                ratings.append((f"trafo3w {index}", end, row, min(winding, 1), rated_ka))
        return [rating for rating in ratings if self.closed[rating[2]]]

    def _branches(self, notes: list[str]) -> Branches:
        n_closed, position = int(self.closed.sum()), np.cumsum(self.closed) - 1
        names, rows, conductors, weights, unrated = [], [], [], [], []
        for element, end, row, side, rated_ka in self._ratings():
            if not 0 < rated_ka < np.inf:
                unrated.append(element)
                continue
            bus = self.ends[row, side]
            base_ka = len(self.phases) / (np.sqrt(3) * self.positive["bus"][bus, BASE_KV].real)
            for k, phase in enumerate(self.phases):
                names.append(f"{element} {end}.{phase}" if self.unbalanced else f"{element} {end}")
                rows.append((side * len(self.phases) + k) * n_closed + position[row])
                conductors.append(k * self.n + bus)
                weights.append((-1) ** side * base_ka / rated_ka)  # both ends count current in the same direction
        if unrated:
            notes.append(f"{listed(dict.fromkeys(unrated))}: no rating, so the loading is not monitored")
        currents = sparse.vstack([self._to_phases(n_closed) @ end for end in self.end_currents], format="csr")
        pick = sparse.csr_array((weights, (range(len(rows)), rows)), shape=(len(rows), currents.shape[0]), dtype=float)
        return Branches(tuple(names), pick @ currents, self.to_voltages[np.array(conductors, dtype=int)])
