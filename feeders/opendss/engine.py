"""Power flows and snapshots by OpenDSS itself, on a circuit whose generators are held at constant power."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import dss
import numpy as np

from tdflex.feeders.grid.circuit import DELTA, GROUND
from tdflex.feeders.grid.control_iteration import MAX_ROUNDS
from tdflex.feeders.grid.engine import ConnectedDevice, Point, Solution
from tdflex.feeders.opendss.actuators import Actuator
from tdflex.feeders.opendss.constant_power import constant_power_command, hold_commands
from tdflex.feeders.opendss.flow_solver import FlowSolver
from tdflex.feeders.opendss.loads import Load
from tdflex.feeders.opendss.names import node_number, own_name, quoted
from tdflex.feeders.opendss.script import Command
from tdflex.feeders.opendss.session import Session, as_complex

CONTROL_MODE_STATIC = 0  # OpenDSS's code for the control mode in which no time passes
# Without this, a moved tap would make OpenDSS put the loads' latest powers into its matrix.
KEEP_LOADS_OUT = dss.enums.SparseSolverOptions.AlwaysResetYPrimInvalid
TAP_ROUNDING = 1e-6  # a control that has moved by a whole number of positions to within this has moved by that number

# A snapshot is solved by OpenDSS's plain Solve, which puts the loads into its matrix as they are written.
SNAPSHOT_LEAST_KW = 1e-9  # in place of zero, for a load that the matrix needs
SNAPSHOT_TOLERANCE_PU = 1e-9  # the tightest that a snapshot asks for


@dataclass(frozen=True)
class PreparedCircuit:
    """What an engine needs to rebuild and solve a circuit that has been read."""

    label: str
    commands: tuple[str, ...]  # which build the circuit and solve its base flow
    conductors: tuple[str, ...]  # as OpenDSS names nodes: bus.number
    base_volts: np.ndarray  # of each conductor
    loads: tuple[Load, ...]  # the feeder's, and then those that stand for generators
    in_matrix: frozenset[str]  # loads without which the admittance matrix is singular, or nearly
    sources_pu: dict[str, float]
    actuators: tuple[Actuator, ...]  # of the circuit's controls
    nodes: tuple[str, ...]  # in the order in which the loads' legs count them
    spare_sessions: list[Session]  # the one that read the circuit, until an engine takes it

    def new_session(self) -> Session:
        session = Session(self.label)
        session.run_script(Command(text, self.label) for text in self.commands)
        return session

    def take_session(self) -> Session:
        """A session with the circuit, for the caller alone to use and change."""
        return self.spare_sessions.pop() if self.spare_sessions else self.new_session()


class OpenDssEngine:
    """The `Engine` of an OpenDSS feeder. Each leg of a device is a constant-power load, in a private context."""

    def __init__(self, prepared: PreparedCircuit, connected_devices: Sequence[ConnectedDevice]) -> None:
        self._prepared = prepared
        self._session = prepared.take_session()
        self._session.run("Set year=0 loadmult=1")  # each load's own power includes them from here on

        self._load_names = [load.name for load in prepared.loads]  # and then the legs of the devices
        self._stated_kva = np.array([load.kva for load in prepared.loads], dtype=complex)
        self._owners = np.array([load.owner for load in prepared.loads], dtype=int)
        self._add_devices(connected_devices)
        self._feeder_commands = tuple(self._session.record)

        in_matrix_kva = {load.name: load.kva for load in prepared.loads if load.name in prepared.in_matrix}
        self._build_matrix_without_loads(in_matrix_kva)
        # Adding the devices can change the order of OpenDSS's nodes.
        node_index = {name.lower(): k for k, name in enumerate(self._session.circuit.YNodeOrder)}
        self._conductor_nodes = np.array([node_index[name] for name in prepared.conductors])
        self._solver = self._make_solver(node_index, in_matrix_kva)

        self._base_positions = self._read_positions()
        self._known_positions = self._base_positions  # where the actuators are, or NaN where that is unknown
        self._controls_have_acted = bool(prepared.actuators)  # as they did in the base flow

    def solve(self, point: Point, approximate_state: Callable[[], np.ndarray] | None = None) -> Solution | None:
        """The flow at this point, from no load and not from `approximate_state`; None if it does not converge."""
        session = self._session
        self._solver.restart()
        self._set_loads(self._loads_kva(point))
        for name, source_pu in self._sources_pu(point).items():
            session.circuit.Vsources.Name = own_name(name)
            session.circuit.Vsources.pu = source_pu
        if self._controls_have_acted:
            self._reset_controls()
        self._move_actuators(point.positions)

        converged = self._solve_with_controls() if point.acting else self._solver.solve()
        if not converged:
            return None
        into_sources_kva = sum(as_complex(session.select(name).Powers).sum() for name in self._prepared.sources_pu)
        state = session.voltages()[self._conductor_nodes] / self._prepared.base_volts
        positions = self._final_positions(point.positions) if point.acting else point.positions
        return Solution(state, -into_sources_kva / 1e3, positions)

    def export(self, point: Point, path: Path) -> None:
        """Write one script that OpenDSS alone solves to the flow at this point."""
        solution = self.solve(replace(point, acting=False))
        controls = "on" if point.acting else "off"
        lines = [
            "! A tdflex snapshot: the feeder, its base flow, and then one step's loads and devices with controls "
            f"{controls}.",
            "Clear",
            *self._feeder_commands,
            *self._point_commands(point),
        ]
        if solution is not None:
            lines += self._hold_discontinuous_loads()
        lines.append(f"Set tolerance={max(self._solver.tolerance_pu, SNAPSHOT_TOLERANCE_PU)}")
        if point.acting:
            lines.append("Set controlmode=static")
        lines.append("Solve")
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def _add_devices(self, connected_devices: Sequence[ConnectedDevice]) -> None:
        """Add a load of zero power for each leg of each device."""
        conductors = self._prepared.conductors
        prefix = "load.tdflex_device_"
        while any(name.startswith(prefix) for name in self._load_names):  # the feeder is itself a snapshot
            prefix += "new_"

        device_of_leg = []
        kva_per_mw = []
        for device, (connection, bus) in enumerate(connected_devices):
            legs = bus.legs(connection.phase)
            comment = " ".join(connection.name.split())
            for leg in legs:
                start, end = bus.pair(leg)
                end_number = 0 if end == GROUND else node_number(conductors[end])
                kv = self._prepared.base_volts[start] / 1e3
                if leg in DELTA:
                    kv *= 3**0.5
                name = f"{prefix}{device + 1}_{leg}"
                command = constant_power_command(name, f"{conductors[start]}.{end_number}", kv, 0j)
                self._session.run(f"{command} ! {comment}")
                self._load_names.append(name)
                device_of_leg.append(device)
                kva_per_mw.append(-1e3 * connection.s_mva / len(legs))  # a device injects, and a load draws
        self._device_of_leg = np.array(device_of_leg, dtype=int)
        self._kva_per_mw = np.array(kva_per_mw, dtype=complex)

    def _build_matrix_without_loads(self, in_matrix_kva: dict[str, complex]) -> None:
        """Build OpenDSS's admittance matrix with only the loads that it needs.

        Powers that are set through the API later leave the matrix as it is. OpenDSS then takes the same steps as
        tdflex's batched flow, and ends at the same solution where a discontinuous load allows two.
        """
        self._set_loads({name: in_matrix_kva.get(name, 0j) for name in self._load_names})
        self._session.dss.YMatrix.SolverOptions = KEEP_LOADS_OUT
        self._session.run("BuildY", "Solve")

    def _make_solver(self, node_index: dict[str, int], in_matrix_kva: dict[str, complex]) -> FlowSolver:
        prepared = self._prepared
        renumbered = [node_index[name] for name in prepared.nodes]
        renumbered.append(GROUND)  # which GROUND indexes
        discontinuous = []
        for load in prepared.loads:
            if load.is_discontinuous:
                legs = [(renumbered[start], renumbered[end]) for start, end in load.legs]
                discontinuous.append(replace(load, legs=legs))
        base_volts = np.full(len(node_index), np.inf)
        base_volts[self._conductor_nodes] = prepared.base_volts
        return FlowSolver(self._session, discontinuous, base_volts, in_matrix_kva)

    def _loads_kva(self, point: Point) -> dict[str, complex]:
        """The power of each load and of each device's leg. A multiplier's two parts scale kW and kvar separately."""
        # The scale ends with the sources' voltage. A multiplier of one takes that place, since FIXED indexes it.
        multipliers = np.append(point.scale[:-1], 1 + 1j)[self._owners]
        kw = self._stated_kva.real * multipliers.real
        kvar = self._stated_kva.imag * multipliers.imag
        devices_kva = self._kva_per_mw * point.injection_mw[self._device_of_leg]
        kva = np.concatenate([kw + 1j * kvar, devices_kva])
        return dict(zip(self._load_names, kva.tolist(), strict=True))

    def _sources_pu(self, point: Point) -> dict[str, float]:
        multiplier = float(point.scale[-1].real)
        return {name: stated_pu * multiplier for name, stated_pu in self._prepared.sources_pu.items()}

    def _set_loads(self, loads_kva: dict[str, complex]) -> None:
        selected = self._session.circuit.Loads
        for name, kva in loads_kva.items():
            selected.Name = own_name(name)
            selected.kW = kva.real
            selected.kvar = kva.imag

    def _reset_controls(self) -> None:
        """Forget pending actions, and when each capacitor last opened."""
        circuit = self._session.circuit
        circuit.CtrlQueue.ClearQueue()
        for controls in (circuit.RegControls, circuit.CapControls):
            for control in controls:
                control.Reset()
        # The controls have moved the actuators, and a CapControl's reset also switches its bank.
        self._known_positions = np.full(len(self._prepared.actuators), np.nan)
        self._controls_have_acted = False

    def _move_actuators(self, positions: np.ndarray) -> None:
        for actuator, wanted, known in zip(self._prepared.actuators, positions, self._known_positions, strict=True):
            if wanted != known:
                actuator.move_to(self._session, wanted)
        self._known_positions = np.array(positions)
        # Also if nothing moved, or the flow's last digits would depend on the positions of the flow before.
        if len(positions):
            self._session.build_matrix()

    def _solve_with_controls(self) -> bool:
        """OpenDSS's own control loop, with each flow solved by the FlowSolver. Returns whether it ends at rest."""
        circuit = self._session.circuit
        circuit.Solution.ControlMode = CONTROL_MODE_STATIC
        for _ in range(MAX_ROUNDS + 1):
            if not self._solver.solve():
                return False
            circuit.Solution.SampleControlDevices()
            if not circuit.CtrlQueue.QueueSize:
                return True
            self._controls_have_acted = True
            circuit.Solution.DoControlActions()
        return False

    def _read_positions(self) -> np.ndarray:
        return np.array([actuator.position(self._session) for actuator in self._prepared.actuators])

    def _final_positions(self, start: np.ndarray) -> np.ndarray:
        """The actuators' positions, without the rounding that taps gather as OpenDSS adds up their steps."""
        final = self._read_positions()
        after_whole_steps = start + np.round(final - start)
        is_whole = np.abs(final - after_whole_steps) < TAP_ROUNDING
        return np.where(is_whole, after_whole_steps, final.round(9))

    def _point_commands(self, point: Point) -> list[str]:
        """The commands that take the loads, sources and actuators from the base flow to this point."""
        commands = []
        for name, kva in self._loads_kva(point).items():
            kw = kva.real
            if kw == 0:
                kw = SNAPSHOT_LEAST_KW if name in self._prepared.in_matrix else 0.0
            commands.append(f"Edit {quoted(name)} kw={kw!r} kvar={kva.imag!r}")
        if point.scale[-1].real != 1:
            for name, source_pu in self._sources_pu(point).items():
                commands.append(f"Edit {quoted(name)} pu={source_pu!r}")
        actuators = self._prepared.actuators
        for actuator, position, base_position in zip(actuators, point.positions, self._base_positions, strict=True):
            if point.acting or position != base_position:
                commands += actuator.commands(position)
        return commands

    def _hold_discontinuous_loads(self) -> list[str]:
        """The commands that fix each load near a discontinuity at its power in the last flow."""
        names = self._solver.loads_near_discontinuity()
        if not names:
            return []
        lines = ["! These loads are near a jump in their law, which allows two solutions, so they are held."]
        for name in names:
            commands, _ = hold_commands(self._session, name)
            lines += commands
        return lines
