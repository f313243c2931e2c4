"""A distribution network as the rest of tdflex sees it, whichever engine it came from."""

import difflib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from flexcore.errors import InputError, TdflexError
from tdflex.feeders.grid.ac_flow import AcFlow, Tangent
from tdflex.feeders.grid.circuit import DELTA, FIXED, GROUND, Bus, Circuit, Pair

DENSE_ENTRIES = 300_000  # sensitivities with more entries than this stay an operator
CHUNK_ENTRIES = 100_000  # of each working array: it bounds memory, and small arrays stay in the cache


@dataclass(frozen=True)
class Connection:
    """A device's terminal. It injects p + j q_per_p p, shared equally among its phases."""

    name: str
    bus: str
    phase: str
    q_per_p: float


@dataclass(frozen=True)
class Site:
    """A load's terminal, where a generated device may go, and the load there."""

    bus: str
    phase: str
    load_mw: float


@dataclass(frozen=True)
class Flows:
    """S power flows, NaN where not converged. Substation power is positive into the feeder."""

    converged: np.ndarray  # (S,)
    v_pu: np.ndarray  # (S, nodes)
    current_pu: np.ndarray  # (S, branches), complex: abs() is the loading, and the real part is about the active part
    p0_mw: np.ndarray  # (S,)


@dataclass(frozen=True)
class Linear:
    """The Taylor model at one flow. Outputs are the nodes' voltages, then (on request) the real branch currents."""

    at: Flows
    per_mw: np.ndarray | LinearOperator  # (outputs, devices)
    per_direction: np.ndarray  # (outputs, K)
    p0_per_mw: np.ndarray  # (devices,)
    p0_per_direction: np.ndarray  # (K,)


class Engine(Protocol):
    """A power-flow program with the network and its devices loaded."""

    def solve(self, load_scale: np.ndarray, injection_mw: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The circuit's state and the substation power, or None if the flow does not converge."""

    def export(self, load_scale: np.ndarray, injection_mw: np.ndarray, path: Path) -> None: ...


Hookup = tuple[Connection, Bus]


@dataclass(frozen=True, eq=False)
class Network:
    """A network that has been read and checked, with no devices yet. `notes` say what was converted or assumed."""

    engine: str
    snapshot_suffix: str
    fingerprint: str
    notes: tuple[str, ...]
    sites: tuple[Site, ...] = field(repr=False)
    circuit: Circuit = field(repr=False)
    start_engine: Callable[[Sequence[Hookup]], Engine] = field(repr=False)

    @property
    def n_buses(self) -> int:
        return len(self.circuit.buses)

    @cached_property
    def load_mw(self) -> np.ndarray:
        """The stated real power of each live load."""
        load_mw = np.zeros(self.circuit.n_loads)
        for port in self.circuit.ports:
            if port.owner != FIXED:
                load_mw[port.owner] += port.s_mva.real
        return load_mw

    def connect(self, connections: Sequence[Connection]) -> "Grid":
        buses = [self.circuit.buses.get(str(connection.bus).strip().lower()) for connection in connections]
        problems = [
            f"device {connection.name}: {problem}"
            for connection, bus in zip(connections, buses, strict=True)
            if (problem := self._problem(connection, bus))
        ]
        if problems:
            raise InputError(*problems)
        return Grid(self, [(connection, bus) for connection, bus in zip(connections, buses, strict=True) if bus])

    def _problem(self, connection: Connection, bus: Bus | None) -> str | None:
        if bus is None:
            nearest = difflib.get_close_matches(str(connection.bus).lower(), self.circuit.buses, n=1)
            hint = f", such as {nearest[0]}" if nearest else ""
            return f"bus {connection.bus} is not in the network, or has no supply; name a live bus{hint}"
        if not math.isfinite(connection.q_per_p):
            return "its ratio of reactive to real power is not a number; check its power factor"
        if connection.phase in bus.choices:
            return None
        if "abc" in bus.phases:
            return f"phase {connection.phase} needs an unbalanced network; set phases: unbalanced, or use phase abc"
        remedy = f"use {', '.join(bus.choices)}" if bus.choices else "use another bus"
        if connection.phase in bus.phases:
            return f"bus {bus.name} is ungrounded, so phase {connection.phase} has no return path; {remedy}"
        return f"bus {bus.name} has no live phase {connection.phase}; {remedy}"


class Grid:
    """A network with devices connected. `load_scale` multiplies each load's P and Q."""

    def __init__(self, network: Network, hookups: Sequence[Hookup]) -> None:
        circuit = network.circuit
        self._network = network
        self._hookups = hookups
        self._ac = AcFlow(circuit, [([bus.pair(leg) for leg in bus.legs(c.phase)], c.q_per_p) for c, bus in hookups])
        monitors = [(bus, *monitor) for bus in circuit.buses.values() for monitor in _voltage_monitors(bus)]
        buses, names, pairs, bases = zip(*monitors, strict=True)
        self.nodes: tuple[str, ...] = names
        self.limited = np.array([not bus.is_source for bus in buses])
        self.distance_km = np.array([bus.distance_km for bus in buses])
        self.branches = circuit.branches.names
        self.snapshot_suffix = network.snapshot_suffix
        self._voltage = sparse.diags_array(1 / np.array(bases)) @ circuit.across(pairs)
        rotation = np.exp(-1j * np.angle(circuit.branches.voltage @ self._ac.no_load))
        self._current = sparse.csr_array(circuit.branches.current.multiply(rotation[:, None]))

    @cached_property
    def _engine(self) -> Engine:
        return self._network.start_engine(self._hookups)

    def flows(self, load_scale: np.ndarray, injection_mw: np.ndarray) -> Flows:
        """AC flows for `load_scale` (S, loads) and `injection_mw` (S, devices), solved together."""
        load_scale, injection_mw = self._checked(load_scale, injection_mw, ndim=2)
        flows = self._blank(len(load_scale))
        chunk = max(1, CHUNK_ENTRIES // self._ac.no_load.size)
        for first in range(0, len(load_scale), chunk):
            rows = slice(first, first + chunk)
            self._measure(*self._ac.solve(np.vstack([load_scale[rows].T, injection_mw[rows].T])), flows, rows)
        return flows

    def engine_flow(self, load_scale: np.ndarray, injection_mw: np.ndarray) -> Flows:
        """One flow, solved by pandapower or OpenDSS itself. It does not depend on what was solved before."""
        load_scale, injection_mw = self._checked(load_scale, injection_mw, ndim=1)
        finite = np.isfinite(load_scale).all() and np.isfinite(injection_mw).all()
        solution = self._engine.solve(load_scale, injection_mw) if finite else None
        if solution is None or not (np.isfinite(solution[0]).all() and math.isfinite(solution[1])):
            solution = np.full_like(self._ac.no_load, np.nan), math.nan
        return self._measure(solution[0][:, None], np.array([solution[1]]), self._blank(1))

    def linearise(
        self,
        load_scale: np.ndarray,
        injection_mw: np.ndarray,
        load_directions: np.ndarray,
        *,
        currents: bool = False,
        magnitudes: bool = False,
    ) -> Linear:
        """The first-order model at one AC solution. `load_directions` (loads, K) are changes of `load_scale`.

        With `magnitudes`, the currents' rows are their sizes instead of their real parts.
        """
        scales = np.concatenate(self._checked(load_scale, injection_mw, ndim=1))
        state, p0_mw = self._ac.solve(scales[:, None])
        at = self._measure(state, p0_mw, self._blank(1))
        if not at.converged[0]:
            raise TdflexError(
                f"the AC power flow does not converge with {self._network.load_mw @ load_scale:.4g} MW of load and "
                f"{np.sum(injection_mw):.4g} MW from the devices; reduce the load or the devices' sizes"
            )
        tangent = self._ac.tangent(scales, state[:, 0], np.asarray(load_directions, dtype=float))
        phasors = self._voltage @ state
        rows = self._voltage.multiply(phasors.conj() / np.abs(phasors))
        if currents:
            current = self._current.multiply(np.exp(-1j * np.angle(at.current_pu.T))) if magnitudes else self._current
            rows = sparse.vstack([rows, current])
        outputs = sparse.hstack([rows.real, -rows.imag], format="csr")
        per_direction = outputs @ tangent.lu.solve(tangent.per_direction)
        return Linear(at, _sensitivities(outputs, tangent), per_direction, tangent.p0_per_mw, tangent.p0_per_direction)

    def export(self, load_scale: np.ndarray, injection_mw: np.ndarray, path: str | Path) -> None:
        """Write one file that the engine alone solves to the same voltages and substation power."""
        try:
            self._engine.export(*self._checked(load_scale, injection_mw, ndim=1), Path(path))
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}); choose another path") from error

    def _checked(self, load_scale: np.ndarray, injection_mw: np.ndarray, ndim: int) -> tuple[np.ndarray, np.ndarray]:
        load_scale, injection_mw = np.asarray(load_scale, dtype=float), np.asarray(injection_mw, dtype=float)
        samples = load_scale.shape[: ndim - 1]
        expected = (*samples, self._network.circuit.n_loads), (*samples, len(self._hookups))
        if (load_scale.shape, injection_mw.shape) != expected:
            raise ValueError(f"expected shapes {expected}, not {load_scale.shape} and {injection_mw.shape}")
        return load_scale, injection_mw

    def _blank(self, n: int) -> Flows:
        return Flows(
            np.empty(n, bool), np.empty((n, len(self.nodes))), np.empty((n, len(self.branches)), complex), np.empty(n)
        )

    def _measure(self, state: np.ndarray, p0_mw: np.ndarray, into: Flows, rows: slice = slice(None)) -> Flows:
        state = np.ascontiguousarray(state)
        into.converged[rows] = np.isfinite(p0_mw)
        into.v_pu[rows] = np.abs(self._voltage @ state).T
        into.current_pu[rows] = (self._current @ state).T
        into.p0_mw[rows] = p0_mw
        return into


def _voltage_monitors(bus: Bus) -> list[tuple[str, Pair, float]]:
    """Name, conductors and nominal voltage. Without a ground, only line-to-line voltages mean anything."""
    if "abc" in bus.phases:
        return [(bus.name, bus.pair("abc"), 1.0)]
    if not bus.grounded:
        return [(f"{bus.name}.{leg}", bus.pair(leg), math.sqrt(3)) for leg in DELTA if leg in bus.line_to_line]
    return [(f"{bus.name}.{leg}{'' if bus.neutral == GROUND else 'n'}", bus.pair(leg), 1.0) for leg in bus.phases]


def _sensitivities(outputs: sparse.csr_array, tangent: Tangent) -> np.ndarray | LinearOperator:
    lu, inputs = tangent.lu, tangent.per_mw
    shape = outputs.shape[0], inputs.shape[1]
    if shape[0] * shape[1] <= DENSE_ENTRIES:
        return outputs @ lu.solve(inputs.toarray())
    chunk = max(1, 4 * CHUNK_ENTRIES // lu.shape[0])

    def product(left: sparse.sparray, right: sparse.sparray, trans: str, x: np.ndarray) -> np.ndarray:
        x = x.reshape(len(x), 1) if x.ndim == 1 else x
        result = np.empty((left.shape[0], x.shape[1]))
        for first in range(0, x.shape[1], chunk):
            block = right @ x[:, first : first + chunk]
            block = block.toarray() if sparse.issparse(block) else block
            result[:, first : first + chunk] = left @ lu.solve(block, trans=trans)
        return result

    def forward(x: np.ndarray) -> np.ndarray:
        return product(outputs, inputs, "N", x)

    def backward(y: np.ndarray) -> np.ndarray:
        return product(inputs.T, outputs.T, "T", y)

    return LinearOperator(shape, matvec=forward, rmatvec=backward, matmat=forward, rmatmat=backward, dtype=float)
