"""A network with its devices connected: AC flows, the engine's own check of them, and their linear model."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from flexcore.errors import InputError, TdflexError
from tdflex.feeders.grid.ac_flow import TOLERANCE_PU, AcFlow, Solved
from tdflex.feeders.grid.circuit import FIXED, Bus, Circuit
from tdflex.feeders.grid.control_iteration import ControlIteration, DiscreteControlIteration
from tdflex.feeders.grid.engine import ConnectedDevice, Connection, Engine, Point
from tdflex.feeders.grid.ideal_regulators import IdealControlIteration, IdealRegulators
from tdflex.feeders.grid.jacobian import Jacobian
from tdflex.feeders.grid.linearisation import Linearisation, LinearModel
from tdflex.feeders.grid.monitors import Flows, Monitors
from tdflex.feeders.grid.ports import Injection

CHUNK_ENTRIES = 100_000  # of each working array: it bounds memory, and small arrays stay in the cache
LEAST_CHUNK = 12  # samples, as a sparse product takes about as long for a few as for one
ENGINE_START_PU = 1e-5  # tolerance of the engine's starting state: one Newton step of its own gives six more digits

# How controls move from their given positions: not at all, as the real ones do, or as ideal regulators.
Mode = Literal["held", "acting", "ideal"]


class Grid:
    """A circuit with its devices, as `Network.connect` makes it.

    A `scale` is the circuit's (see `Circuit`). Entries that are left off its end are 1, so that it may hold the loads'
    alone. `injection_mw` has the size of each connection.

    Attributes
    ----------
    nodes, branches : tuple of str
        The names of the monitored voltages and currents.
    node_bus : tuple of str
        Each node's bus.
    limited : (nodes,) bool array
        Whether voltage limits apply, which is everywhere but at a source.
    distance_km : (nodes,) array
        From the nearest source.
    bank : ControlBank
        The regulators and capacitors.
    jumps : bool
        Whether some load's power is discontinuous in its voltage, so that a flow may have two solutions or none.
    """

    def __init__(
        self,
        circuit: Circuit,
        devices: Sequence[ConnectedDevice],
        start_engine: Callable[[Sequence[ConnectedDevice]], Engine],
    ) -> None:
        self._circuit = circuit
        self._devices = devices
        self._start_engine = start_engine
        self._ac = AcFlow(circuit, [_injection(connection, bus) for connection, bus in devices])
        self._monitors = Monitors(self._ac)

        nodes = self._monitors.nodes
        self.nodes = tuple(node.name for node in nodes)
        self.node_bus = tuple(node.bus.name for node in nodes)
        self.limited = np.array([not node.bus.is_source for node in nodes])
        self.distance_km = np.array([node.bus.distance_km for node in nodes])
        self.branches = circuit.branches.names
        self.bank = self._ac.bank
        self.jumps = self._ac.ports.jumps

    @cached_property
    def ideal(self) -> IdealRegulators:
        """The regulators taken as ideal, with the slopes of the base flow."""
        scales = self._scales(np.ones(0), np.zeros(len(self._devices)), ndim=1)
        solved = self._ac.solve(scales[:, None], self.bank.start[:, None])
        no_direction = np.zeros((self._circuit.scale_size, 1))
        no_axes = np.zeros((0, len(self.branches)))
        base = Linearisation(self._ac, self._monitors, self._jacobian, scales, solved, no_direction, no_axes)
        return IdealRegulators(self.bank, base.regulator_slopes())

    def flows(
        self,
        scale: np.ndarray,
        injection_mw: np.ndarray,
        positions: np.ndarray | None = None,
        mode: Mode = "held",
        tolerance_pu: float = TOLERANCE_PU,
    ) -> Flows:
        """Solve the AC power flows of S samples together.

        Parameters
        ----------
        scale : (S, entries) array
        injection_mw : (S, connections) array
        positions : (controls,) or (S, controls) array, optional
            Where the controls start. By default they are as in the base flow.
        mode : {"held", "acting", "ideal"}
            Whether the controls stay there, move as the real ones do, or move as ideal regulators.
        tolerance_pu : float
            A sample has converged when no load's or device's voltage moves by so much in an iteration.
        """
        scales = self._scales(scale, injection_mw, ndim=2)
        count = len(scales)
        starts = np.broadcast_to(self._start_positions(positions), (count, len(self.bank)))
        # A sample has a state (n,), and a compensation gain (m, m) of which a quarter is counted.
        entries_per_sample = max(self._circuit.n_states, len(self.bank.changed) ** 2 // 4)
        chunk = max(LEAST_CHUNK, CHUNK_ENTRIES // entries_per_sample)

        flows = self._monitors.empty_flows(count)
        for first in range(0, count, chunk):
            rows = slice(first, first + chunk)
            flows.put(rows, self._solve(scales[rows].T, starts[rows].T.astype(float), mode, tolerance_pu)[1])
        return flows

    def linearise(
        self,
        scale: np.ndarray,
        injection_mw: np.ndarray,
        directions: np.ndarray,
        *,
        current_axes: Callable[[np.ndarray], np.ndarray] | None = None,
        positions: np.ndarray | None = None,
        ideal: bool = False,
    ) -> LinearModel:
        """Solve one AC power flow, and return the first-order model there.

        Parameters
        ----------
        scale : (entries,) array
        injection_mw : (connections,) array
        directions : (entries, K) array
            Changes of `scale`, such as the axes of the uncertainty set.
        current_axes : callable, optional
            Takes the complex branch currents (branches,) of the solution, and returns the axes (k, branches) along
            which they are to be outputs. Without it, no current is an output.
        positions : (controls,) array, optional
            Where the controls start. By default they are as in the base flow.
        ideal : bool
            Whether the regulators are ideal. Otherwise every control is fixed.

        Raises
        ------
        TdflexError
            If the flow does not converge.
        """
        scales = self._scales(scale, injection_mw, ndim=1)
        start = self._start_positions(positions)
        solved, at = self._solve(scales[:, None], start[:, None], "ideal" if ideal else "held")
        if not at.converged[0]:
            scaled_ports = [port for port in self._circuit.ports if port.owner != FIXED]
            drawn_mw = sum(port.s_mva.real * scales[port.owner].real for port in scaled_ports)
            raise TdflexError(
                f"the AC power flow does not converge with {drawn_mw:.4g} MW of load and "
                f"{np.sum(injection_mw):.4g} MW from the devices; reduce the load or the devices' sizes"
            )

        left_off = self._circuit.scale_size - len(directions)
        directions = np.pad(directions, ((0, left_off), (0, 0)))
        axes = current_axes(at.current_pu[0]) if current_axes else np.zeros((0, len(self.branches)))
        linearisation = Linearisation(self._ac, self._monitors, self._jacobian, scales, solved, directions, axes)
        if ideal and self.bank.regulators:
            return linearisation.with_ideal_regulators(at, self.ideal)
        return linearisation.with_fixed_controls(at, with_readings=ideal)

    def engine_flow(
        self, scale: np.ndarray, injection_mw: np.ndarray, positions: np.ndarray | None = None, acting: bool = False
    ) -> Flows:
        """One flow, solved by pandapower or OpenDSS itself. It does not depend on what was solved before.

        Parameters
        ----------
        scale : (entries,) array
        injection_mw : (connections,) array
        positions : (controls,) array, optional
            Where the controls start. By default they are as in the base flow.
        acting : bool
            Whether the engine's own controls move from there.
        """
        point = self._point(scale, injection_mw, positions, acting)

        def approximate_state() -> np.ndarray:
            scales = self._scales(scale, injection_mw, ndim=1)
            return self._ac.solve(scales[:, None], point.positions[:, None], tolerance_pu=ENGINE_START_PU).state[:, 0]

        found = None
        if np.isfinite(point.scale).all() and np.isfinite(point.injection_mw).all():
            found = self._engine.solve(point, approximate_state)
        if found is not None and np.isfinite(found.state).all() and np.isfinite(found.s0_mva):
            solved = Solved(found.state[:, None], np.array([found.s0_mva]), found.positions[:, None])
        else:
            no_state = np.full((self._circuit.n_states, 1), np.nan + 0j)
            solved = Solved(no_state, np.full(1, complex(np.nan, np.nan)), point.positions[:, None])
        return self._monitors.measure(solved)

    def export(
        self,
        scale: np.ndarray,
        injection_mw: np.ndarray,
        path: str | Path,
        positions: np.ndarray | None = None,
        acting: bool = False,
    ) -> None:
        """Write to `path` one file that the engine alone solves to what `engine_flow` gives for these arguments."""
        try:
            self._engine.export(self._point(scale, injection_mw, positions, acting), Path(path))
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}); choose another path") from error

    @cached_property
    def _engine(self) -> Engine:
        return self._start_engine(self._devices)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._ac)

    def _solve(
        self, scales: np.ndarray, positions: np.ndarray, mode: Mode, tolerance_pu: float = TOLERANCE_PU
    ) -> tuple[Solved, Flows]:
        """Solve one batch, whose samples are the columns of `scales` and `positions`."""
        count = scales.shape[1]
        controls: ControlIteration | None = None
        if mode == "acting" and len(self.bank):
            controls = DiscreteControlIteration(self.bank, count)
        elif mode == "ideal" and self.bank.regulators:
            controls = IdealControlIteration(self.ideal, count)
        solved = self._ac.solve(np.ascontiguousarray(scales), positions, controls, tolerance_pu)
        flows = self._monitors.measure(solved)
        if isinstance(controls, DiscreteControlIteration):
            flows.hunting[:] = controls.hunting
        return solved, flows

    def _start_positions(self, positions: np.ndarray | None) -> np.ndarray:
        return np.array(self.bank.start if positions is None else positions, dtype=float)

    def _point(self, scale: np.ndarray, injection_mw: np.ndarray, positions: np.ndarray | None, acting: bool) -> Point:
        scales = self._scales(scale, injection_mw, ndim=1)
        whole_scale, sizes = np.split(scales, [self._circuit.scale_size])
        if not np.iscomplexobj(whole_scale):
            whole_scale = whole_scale * (1 + 1j)  # the same multiplier for real and reactive power
        return Point(whole_scale, sizes.real, self._start_positions(positions), acting and len(self.bank) > 0)

    def _scales(self, scale: np.ndarray, injection_mw: np.ndarray, ndim: int) -> np.ndarray:
        """The whole scale followed by the injections, along the last axis. `ndim` is 2 for a batch, and else 1."""
        scale = np.asarray(scale)
        injection_mw = np.asarray(injection_mw, dtype=float)
        batch_shape = scale.shape[: ndim - 1]
        injection_shape = (*batch_shape, len(self._devices))
        left_off = self._circuit.scale_size - scale.shape[-1]
        if scale.ndim != ndim or left_off < 0 or injection_mw.shape != injection_shape:
            expected = (*batch_shape, self._circuit.scale_size), injection_shape
            raise ValueError(f"expected shapes {expected}, not {scale.shape} and {injection_mw.shape}")
        rest = np.concatenate([np.ones((*batch_shape, left_off)), injection_mw], axis=-1)
        if np.iscomplexobj(scale):
            rest = rest * (1 + 1j)  # the same multiplier for real and reactive power
        return np.concatenate([scale, rest], axis=-1)


def _injection(connection: Connection, bus: Bus) -> Injection:
    return Injection([bus.pair(leg) for leg in bus.legs(connection.phase)], connection.s_mva)
