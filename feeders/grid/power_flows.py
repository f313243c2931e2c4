"""A network with its devices connected: AC flows, the engine's own check of them, and their linear model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from flexcore.errors import InputError, TdflexError
from tdflex.feeders.grid.ac_flow import TOLERANCE_PU, AcFlow, Solved
from tdflex.feeders.grid.circuit import DELTA, GROUND, Bus, Circuit, Pair
from tdflex.feeders.grid.control_iteration import Acting, Ideal, Seeking
from tdflex.feeders.grid.engine import Engine, Hookup, Point
from tdflex.feeders.grid.jacobian import Jacobian, Tangent
from tdflex.feeders.grid.sensitivities import sensitivities

CHUNK_ENTRIES = 100_000  # of each working array: it bounds memory, and small arrays stay in the cache
LEAST_CHUNK = 12  # samples, as a sparse product takes about as long for a few as for one
NUDGE = 1e-3  # of a tap, for derivatives: small beside its curvature, and large beside rounding
ROUGH_PU = 1e-5  # of a state for the engine to start from: one Newton step of its own then gives the last six digits

# How controls move from their given positions: not at all, as the real ones do, or as ideal regulators.
Mode = Literal["held", "acting", "ideal"]


@dataclass(frozen=True)
class Flows:
    """S power flows, NaN where not converged. Substation power is positive into the feeder."""

    converged: np.ndarray  # (S,)
    v_pu: np.ndarray  # (S, nodes)
    current_pu: np.ndarray  # (S, branches), complex: abs() is the loading, and the real part is about the active part
    p0_mw: np.ndarray  # (S,)
    q0_mvar: np.ndarray  # (S,)
    positions: np.ndarray  # (S, controls)
    readings: np.ndarray  # (S, sensors)
    hunting: np.ndarray  # (S,): the controls did not come to rest, and the flow is that of their last positions

    def put(self, rows: slice | list[int], other: "Flows") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


@dataclass(frozen=True)
class Linear:
    """The Taylor model at one flow.

    Outputs are the nodes' voltages and the branch currents along each of `facing` (k, branches). With ideal
    regulators, each one's tap and the capacitors' readings follow.
    """

    at: Flows
    facing: np.ndarray
    per_mw: np.ndarray | LinearOperator  # (outputs, connections)
    per_direction: np.ndarray  # (outputs, K)
    p0_per_mw: np.ndarray  # (connections,)
    p0_per_direction: np.ndarray  # (K,)
    band: np.ndarray  # (outputs,): how far each moves as the regulators rest anywhere in their bands
    free: np.ndarray  # (regulators,): whether each is away from its stops


class Grid:
    """A `scale` is the circuit's. Entries that are left off its end are 1, so that it may hold the loads' alone."""

    def __init__(
        self, circuit: Circuit, hookups: Sequence[Hookup], start_engine: Callable[[Sequence[Hookup]], Engine]
    ) -> None:
        self._circuit, self._hookups, self._start_engine = circuit, hookups, start_engine
        self._ac = AcFlow(circuit, [([bus.pair(leg) for leg in bus.legs(c.phase)], c.s_mva) for c, bus in hookups])
        self.bank, self.jumps = self._ac.bank, self._ac.ports.jumps
        monitors = [(bus, *monitor) for bus in circuit.buses.values() for monitor in _voltage_monitors(bus)]
        buses, names, pairs, bases = zip(*monitors, strict=True)
        self.nodes: tuple[str, ...] = names
        self.node_bus: tuple[str, ...] = tuple(bus.name for bus in buses)
        self.limited = np.array([not bus.is_source for bus in buses])
        self.distance_km = np.array([bus.distance_km for bus in buses])
        self.branches = circuit.branches.names
        self._voltage = sparse.csr_array(sparse.diags_array(1 / np.array(bases)) @ circuit.across(pairs))
        self._rotation = np.exp(-1j * np.angle(circuit.branches.voltage @ self._ac.no_load))[:, None]
        self._current = sparse.csr_array(circuit.branches.current.multiply(self._rotation))
        self._current_changes = []
        for control in circuit.controls:
            first, second = control.currents.first, control.currents.second
            rows = np.union1d(first.nonzero()[0], second.nonzero()[0]).astype(int)
            self._current_changes.append((rows, first[rows], second[rows]))

    @cached_property
    def _engine(self) -> Engine:
        return self._start_engine(self._hookups)

    @cached_property
    def _tangents(self) -> Jacobian:
        return Jacobian(self._circuit, self._ac.ports, self.bank)

    @cached_property
    def ideal(self) -> Ideal:
        """Steered by the slopes of the base flow."""
        scales, start = self._stacked(np.ones(0), np.zeros(len(self._hookups)), ndim=1), self.bank.start
        state = self._ac.solve(scales[:, None], start[:, None]).state[:, 0]
        tangent = self._tangents.at(scales, state, start, np.zeros((self._circuit.scale_size, 1)))
        per_tap = self._per_tap(scales, state, start, tangent, np.zeros((0, len(self.branches))))
        return Ideal(self.bank, per_tap[len(self.nodes) :][: len(self.bank.regulators)])

    def flows(
        self,
        scale: np.ndarray,
        injection_mw: np.ndarray,
        positions: np.ndarray | None = None,
        mode: Mode = "held",
        tolerance_pu: float = TOLERANCE_PU,
    ) -> Flows:
        """AC flows for `scale` (S, entries) and `injection_mw` (S, connections), solved together.

        `positions` are (controls,) or (S, controls), and by default those of the base flow.
        """
        scales, count = self._stacked(scale, injection_mw, ndim=2), len(scale)
        starts = np.broadcast_to(self.bank.start if positions is None else positions, (count, len(self.bank)))
        flows = self._blank(count)
        chunk = max(LEAST_CHUNK, CHUNK_ENTRIES // max(self._ac.no_load.size, len(self.bank.changed) ** 2 // 4))
        for first in range(0, count, chunk):
            rows = slice(first, first + chunk)
            flows.put(rows, self._solve(scales[rows].T, starts[rows].T.astype(float), mode, tolerance_pu)[1])
        return flows

    def _solve(
        self, scales: np.ndarray, positions: np.ndarray, mode: Mode, tolerance_pu: float = TOLERANCE_PU
    ) -> tuple[Solved, Flows]:
        acting = Acting(self.bank, scales.shape[1]) if mode == "acting" and len(self.bank) else None
        steering = Seeking(self.ideal, scales.shape[1]) if mode == "ideal" and self.bank.regulators else acting
        solved = self._ac.solve(np.ascontiguousarray(scales), positions, steering, tolerance_pu)
        flows = self._measure(solved)
        flows.hunting[:] = acting.hunting if acting else False
        return solved, flows

    def engine_flow(
        self, scale: np.ndarray, injection_mw: np.ndarray, positions: np.ndarray | None = None, acting: bool = False
    ) -> Flows:
        """One flow, solved by pandapower or OpenDSS itself. It does not depend on what was solved before."""
        point = self._point(scale, injection_mw, positions, acting)
        finite = np.isfinite(point.scale).all() and np.isfinite(point.injection_mw).all()

        def rough() -> np.ndarray:
            scales = self._stacked(scale, injection_mw, ndim=1)[:, None]
            return self._ac.solve(scales, point.positions[:, None], tolerance_pu=ROUGH_PU).state[:, 0]

        found = self._engine.solve(point, rough) if finite else None
        if found is None or not (np.isfinite(found.state).all() and np.isfinite(found.s0_mva)):
            nothing = np.full((self._ac.no_load.size, 1), np.nan + 0j)
            return self._measure(Solved(nothing, np.full(1, complex(np.nan, np.nan)), point.positions[:, None]))
        return self._measure(Solved(found.state[:, None], np.array([found.s0_mva]), found.positions[:, None]))

    def export(
        self,
        scale: np.ndarray,
        injection_mw: np.ndarray,
        path: str | Path,
        positions: np.ndarray | None = None,
        acting: bool = False,
    ) -> None:
        """Write one file that the engine alone solves to the same voltages and substation power."""
        try:
            self._engine.export(self._point(scale, injection_mw, positions, acting), Path(path))
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}); choose another path") from error

    def linearise(
        self,
        scale: np.ndarray,
        injection_mw: np.ndarray,
        directions: np.ndarray,
        *,
        facing: Callable[[np.ndarray], np.ndarray] | None = None,
        positions: np.ndarray | None = None,
        ideal: bool = False,
    ) -> Linear:
        """The first-order model at one AC solution. `directions` (entries, K) are changes of `scale`.

        `facing` is given the branch currents there, and chooses the directions (k, branches) in which to follow them.
        """
        scales = self._stacked(scale, injection_mw, ndim=1)
        start = np.array(self.bank.start if positions is None else positions, dtype=float)
        solved, at = self._solve(scales[:, None], start[:, None], "ideal" if ideal else "held")
        if not at.converged[0]:
            drawn_mw = sum(p.s_mva.real * scales[p.owner].real for p in self._circuit.ports if p.owner >= 0)
            raise TdflexError(
                f"the AC power flow does not converge with {drawn_mw:.4g} MW of load and "
                f"{np.sum(injection_mw):.4g} MW from the devices; reduce the load or the devices' sizes"
            )
        state, positions = solved.state[:, 0], solved.positions[:, 0]
        directions = np.pad(directions, ((0, self._circuit.scale_size - len(directions)), (0, 0)))
        tangent = self._tangents.at(scales, state, positions, directions)
        turns = facing(at.current_pu[0]) if facing else np.zeros((0, len(self.branches)))
        outputs, R = self._output_rows(state, positions, turns, ideal), len(self.bank.regulators) * ideal
        if not R:
            per_mw, per_direction, _ = sensitivities(outputs, tangent)
            no_band, no_taps = np.zeros(outputs.shape[0]), np.zeros(0, dtype=bool)
            return Linear(
                at, turns, per_mw, per_direction, tangent.p0_per_mw, tangent.p0_per_direction, no_band, no_taps
            )

        # Each regulator adds an unknown, its tap, and an equation: that its reading stays as it is.
        per_tap = self._per_tap(scales, state, positions, tangent, turns)
        own = len(self.nodes) + turns.size + np.arange(R)  # the regulators' readings, whose rows become their taps
        slopes, per_tap[own] = per_tap[own], np.eye(R)
        free = self.ideal.free(solved.positions, at.readings.T)[:, 0]
        steer = self.ideal.inverse(slopes, free)
        others = sparse.diags_array(1.0 - np.isin(np.arange(outputs.shape[0]), own)) @ outputs
        per_mw, per_direction, taps = sensitivities(
            others, tangent, (-sparse.csr_array(steer) @ outputs[own], per_tap[:-1])
        )
        half_bands = np.array([each.resting_band for each in self.bank.regulators.values()])
        # A regulator at a stop may be only just there, so it counts both ways.
        bands = [np.abs(per_tap[:-1] @ each) @ half_bands for each in (steer, self.ideal.inverse(slopes, free | True))]
        p0_per_mw, p0_per_direction = np.split(per_tap[-1] @ taps, [len(self._hookups)])
        p0_per = p0_per_mw + tangent.p0_per_mw, p0_per_direction + tangent.p0_per_direction
        return Linear(at, turns, per_mw, per_direction, *p0_per, np.maximum(*bands), free)

    def _per_tap(
        self, scales: np.ndarray, state: np.ndarray, positions: np.ndarray, tangent: Tangent, turns: np.ndarray
    ) -> np.ndarray:
        """How each regulator's tap moves the voltages, the currents, all readings and last the substation's power."""
        moves = NUDGE * np.eye(len(self.bank))[:, list(self.bank.regulators)]
        nudged = tangent.lu.solve(self._ac.pushes(state, positions, moves))
        nudged = nudged[: len(state)] + 1j * nudged[len(state) :]
        ends = []
        for sign in (1, -1):
            there, moved = state[:, None] + sign * nudged, positions[:, None] + sign * moves
            flows = self._measure(Solved(there, self._ac.supplied(scales[:, None], there, moved), moved))
            currents = (turns.conj() * flows.current_pu[:, None]).real.reshape(moves.shape[1], -1)
            ends.append(np.column_stack([flows.v_pu, currents, flows.readings, flows.p0_mw]).T)
        return (ends[0] - ends[1]) / (2 * NUDGE)

    def _output_rows(
        self, state: np.ndarray, positions: np.ndarray, turns: np.ndarray, readings: bool
    ) -> sparse.csr_array:
        """The outputs' derivatives by [Re state; Im state]."""
        phasors, current = self._voltage @ state, self._current
        if len(turns) and len(self.bank):
            current = sparse.csr_array(current + self.bank.added_currents(positions).multiply(self._rotation))
        parts = [(self._voltage, phasors.conj() / np.abs(phasors)), *((current, turn.conj()) for turn in turns)]
        if readings and len(self.bank):
            gradients = sparse.csr_array(self.bank.gradients(state[self.bank.states], positions))
            near = gradients.data, self.bank.states[gradients.indices], gradients.indptr
            parts.append((sparse.csr_array(near, shape=(gradients.shape[0], len(state))), np.ones(gradients.shape[0])))
        return _real_parts(parts, len(state))

    def _point(self, scale: np.ndarray, injection_mw: np.ndarray, positions: np.ndarray | None, acting: bool) -> Point:
        scales, size = self._stacked(scale, injection_mw, ndim=1), self._circuit.scale_size
        both = scales[:size] if np.iscomplexobj(scales) else scales[:size] * (1 + 1j)
        start = np.array(self.bank.start if positions is None else positions, dtype=float)
        return Point(both, scales[size:].real, start, acting and bool(len(self.bank)))

    def _stacked(self, scale: np.ndarray, injection_mw: np.ndarray, ndim: int) -> np.ndarray:
        """The whole scale, and after it the injections."""
        scale, injection_mw = np.asarray(scale), np.asarray(injection_mw, dtype=float)
        samples, left_off = scale.shape[: ndim - 1], self._circuit.scale_size - scale.shape[-1]
        if scale.ndim != ndim or left_off < 0 or injection_mw.shape != (*samples, len(self._hookups)):
            expected = (*samples, self._circuit.scale_size), (*samples, len(self._hookups))
            raise ValueError(f"expected shapes {expected}, not {scale.shape} and {injection_mw.shape}")
        rest = np.concatenate([np.ones((*samples, left_off)), injection_mw], axis=-1)
        return np.concatenate([scale, rest * (1 + 1j) if np.iscomplexobj(scale) else rest], axis=-1)

    def _blank(self, n: int) -> Flows:
        v_pu, positions, readings = (np.empty((n, len(each))) for each in (self.nodes, self.bank, self.bank.sensors))
        current_pu = np.empty((n, len(self.branches)), complex)
        return Flows(
            np.empty(n, bool), v_pu, current_pu, np.empty(n), np.empty(n), positions, readings, np.empty(n, bool)
        )

    def _measure(self, solved: Solved) -> Flows:
        state, s0_mva, positions = np.ascontiguousarray(solved.state), solved.s0_mva, solved.positions
        current, readings = self._current @ state, np.zeros((0, len(s0_mva)))
        if len(self.bank):
            readings = self.bank.readings(state[self.bank.states], positions)
            for (rows, first, second), u in zip(self._current_changes, self.bank.settings(positions), strict=True):
                if len(rows) and u.any():
                    current[rows] += self._rotation[rows] * u * (first @ state + u * (second @ state))
        v_pu, resting = np.abs(self._voltage @ state).T, np.zeros(len(s0_mva), dtype=bool)
        return Flows(np.isfinite(s0_mva), v_pu, current.T, s0_mva.real, s0_mva.imag, positions.T, readings.T, resting)


def _real_parts(parts: Sequence[tuple[sparse.csr_array, np.ndarray]], n: int) -> sparse.csr_array:
    """Re(weights * (rows @ state)) for each of these rows and weights, stacked, as rows over [Re state; Im state]."""
    counts = np.concatenate([np.diff(rows.indptr) for rows, _ in parts])
    values = np.concatenate([rows.data for rows, _ in parts]) * np.concatenate([w for _, w in parts]).repeat(counts)
    columns = np.concatenate([rows.indices for rows, _ in parts])[:, None] + [0, n]
    entries = values.conj().view(float), columns.ravel(), 2 * np.append(0, np.cumsum(counts))
    return sparse.csr_array(entries, shape=(len(counts), 2 * n))


def _voltage_monitors(bus: Bus) -> list[tuple[str, Pair, float]]:
    """Name, conductors and nominal voltage. Without a ground, only line-to-line voltages mean anything."""
    if "abc" in bus.phases:
        return [(bus.name, bus.pair("abc"), 1.0)]
    if not bus.grounded:
        return [(f"{bus.name}.{leg}", bus.pair(leg), math.sqrt(3)) for leg in DELTA if leg in bus.line_to_line]
    return [(f"{bus.name}.{leg}{'' if bus.neutral == GROUND else 'n'}", bus.pair(leg), 1.0) for leg in bus.phases]
