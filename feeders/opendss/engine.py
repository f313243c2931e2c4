"""Power flows and snapshots by OpenDSS itself, on a circuit whose generators are held."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import dss
import numpy as np

from tdflex.feeders.grid.circuit import DELTA, GROUND
from tdflex.feeders.grid.control_iteration import MAX_ROUNDS
from tdflex.feeders.grid.engine import Hookup, Point, Solution
from tdflex.feeders.opendss.actuators import Actuator
from tdflex.feeders.opendss.base_flow import constant_power, held
from tdflex.feeders.opendss.elements import Load
from tdflex.feeders.opendss.script import Command
from tdflex.feeders.opendss.session import Session, as_complex, quoted
from tdflex.feeders.opendss.settling import Settler

STATIC = 0  # OpenDSS's code for the control mode in which no time passes
# Without this, a moved tap would make OpenDSS put the loads' latest powers into its matrix.
KEEP_LOADS_OUT = dss.enums.SparseSolverOptions.AlwaysResetYPrimInvalid


@dataclass(frozen=True)
class Prepared:
    """A circuit ready for the engine. `spare` holds the session that read it, until an engine takes it."""

    label: str
    commands: tuple[str, ...]
    conductors: tuple[str, ...]  # as OpenDSS names nodes: bus.number
    base_volts: np.ndarray
    loads: tuple[Load, ...]  # the feeder's, and then those that stand for generators
    in_matrix: frozenset[str]  # loads without which the admittance matrix is singular, or nearly
    sources_pu: dict[str, float]
    actuators: tuple[Actuator, ...]  # of the circuit's controls
    nodes: tuple[str, ...]  # in the order in which the loads' legs count them
    spare: list[Session]

    def new_session(self) -> Session:
        session = Session(self.label)
        session.run_all(Command(text, self.label) for text in self.commands)
        return session


class OpenDssEngine:
    """Each leg of a device is a constant-power load, in a private OpenDSS context."""

    def __init__(self, prepared: Prepared, hookups: Sequence[Hookup]) -> None:
        self._prepared = prepared
        self._session = prepared.spare.pop() if prepared.spare else prepared.new_session()
        self._session.run("Set year=0 loadmult=1")  # each load's own power includes them from here on
        self._loads = [load.name for load in prepared.loads]
        self._stated_kva = np.array([load.kva for load in prepared.loads], dtype=complex)
        self._owners = np.array([load.owner for load in prepared.loads], dtype=int)
        self._add_devices(hookups)
        self._feeder = tuple(self._session.record)
        # Powers set through the API leave the matrix as it is built here, without the loads. OpenDSS then takes the
        # same steps as the batched flow, and ends at the same solution where a jump in a load's law allows two.
        stated = {load.name: load.kva for load in prepared.loads if load.name in prepared.in_matrix}
        self._set({name: stated.get(name, 0j) for name in self._loads})
        self._session.dss.YMatrix.SolverOptions = KEEP_LOADS_OUT
        self._session.run("BuildY", "Solve")
        position = {name.lower(): k for k, name in enumerate(self._session.circuit.YNodeOrder)}
        self._order = np.array([position[name] for name in prepared.conductors])
        node = [*(position[name] for name in prepared.nodes), GROUND]
        loads = [
            replace(load, legs=[(node[a], node[b]) for a, b in load.legs]) for load in prepared.loads if load.jumps
        ]
        base_volts = np.full(len(position), np.inf)
        base_volts[self._order] = prepared.base_volts
        self._settler = Settler(self._session, loads, base_volts, stated)
        self._start = self._placed = np.array([actuator.position(self._session) for actuator in prepared.actuators])
        self._have_acted = bool(prepared.actuators)  # in the base flow

    def solve(self, point: Point, rough: Callable[[], np.ndarray] | None = None) -> Solution | None:
        session, prepared = self._session, self._prepared
        self._settler.restart()
        self._set(self._powers(point))
        for name, source_pu in self._sources_pu(point).items():
            session.circuit.Vsources.Name = name.partition(".")[2]
            session.circuit.Vsources.pu = source_pu
        if self._have_acted:
            self._disarm()
        self._place(point.positions)
        if not (self._come_to_rest() if point.acting else self._settler.settle()):
            return None
        s0_kva = -sum(as_complex(session.select(name).Powers).sum() for name in prepared.sources_pu)
        state = session.voltages()[self._order] / prepared.base_volts
        return Solution(state, s0_kva / 1e3, self._ended(point.positions) if point.acting else point.positions)

    def export(self, point: Point, path: Path) -> None:
        solved = self.solve(replace(point, acting=False)) is not None
        lines = [
            "! A tdflex snapshot: the feeder, its base flow, and then one step's loads and devices with controls "
            f"{'on' if point.acting else 'off'}.",
            "Clear",
            *self._feeder,
        ]
        for name, kva in self._powers(point).items():
            kw = kva.real or (1e-9 if name in self._prepared.in_matrix else 0.0)
            lines.append(f"Edit {quoted(name)} kw={kw!r} kvar={kva.imag!r}")
        if point.scale[-1].real != 1:
            lines += [f"Edit {quoted(name)} pu={source_pu!r}" for name, source_pu in self._sources_pu(point).items()]
        for actuator, position, start in zip(self._prepared.actuators, point.positions, self._start, strict=True):
            lines += actuator.commands(position) if point.acting or position != start else []
        if solved and (near := self._settler.near_jump()):
            lines.append("! These loads are near a jump in their law, which allows two solutions, so they are held.")
            lines += [text for name in near for text in held(self._session, name)]
        lines.append(f"Set tolerance={max(self._settler.tolerance_pu, 1e-9)}")
        lines += ["Set controlmode=static", "Solve"] if point.acting else ["Solve"]
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def _place(self, positions: np.ndarray) -> None:
        """Only what may be elsewhere is set."""
        for actuator, wanted, placed in zip(self._prepared.actuators, positions, self._placed, strict=True):
            if wanted != placed:
                actuator.put(self._session, wanted)
        self._placed = np.array(positions)
        if len(positions):  # or the flow's last digits would depend on whether the one before had other positions
            self._session.build_matrix()

    def _come_to_rest(self) -> bool:
        """OpenDSS's own control loop, taken a round at a time so that each flow can be settled."""
        circuit, solution = self._session.circuit, self._session.circuit.Solution
        solution.ControlMode = STATIC
        for _ in range(MAX_ROUNDS + 1):
            if not self._settler.settle():
                break
            solution.SampleControlDevices()
            if not circuit.CtrlQueue.QueueSize:
                return True
            self._have_acted = True
            solution.DoControlActions()
        return False

    def _disarm(self) -> None:
        """Forget waiting moves, and when each capacitor last opened. A CapControl's reset also switches it."""
        circuit = self._session.circuit
        circuit.CtrlQueue.ClearQueue()
        for controls in (circuit.RegControls, circuit.CapControls):
            for control in controls:
                control.Reset()
        self._placed, self._have_acted = np.full(len(self._prepared.actuators), np.nan), False

    def _ended(self, started: np.ndarray) -> np.ndarray:
        """The positions, rid of the rounding that taps gather as OpenDSS adds them up."""
        ended = np.array([actuator.position(self._session) for actuator in self._prepared.actuators])
        whole = started + np.round(ended - started)
        return np.where(np.abs(ended - whole) < 1e-6, whole, ended.round(9))

    def _sources_pu(self, point: Point) -> dict[str, float]:
        return {name: stated * float(point.scale[-1].real) for name, stated in self._prepared.sources_pu.items()}

    def _add_devices(self, hookups: Sequence[Hookup]) -> None:
        conductors, base_kv = self._prepared.conductors, self._prepared.base_volts / 1e3
        prefix = "load.tdflex_device_"
        while any(name.startswith(prefix) for name in self._loads):  # the feeder is itself a snapshot
            prefix += "new_"
        devices, kva_per_mw = [], []
        for number, (connection, bus) in enumerate(hookups):
            for leg in (shared := bus.legs(connection.phase)):
                start, end = bus.pair(leg)
                terminal = f"{conductors[start]}.{0 if end == GROUND else conductors[end].rpartition('.')[2]}"
                self._loads.append(f"{prefix}{number + 1}_{leg}")
                kv = base_kv[start] * (3**0.5 if leg in DELTA else 1)
                definition = constant_power(self._loads[-1], terminal, kv, 0j)
                self._session.run(f"{definition} ! {' '.join(connection.name.split())}")
                devices.append(number)
                kva_per_mw.append(-1e3 * connection.s_mva / len(shared))
        self._devices, self._kva_per_mw = np.array(devices, dtype=int), np.array(kva_per_mw, dtype=complex)

    def _powers(self, point: Point) -> dict[str, complex]:
        scale = np.append(point.scale[:-1], 1 + 1j)[self._owners]  # FIXED indexes the last
        kva = self._stated_kva.real * scale.real + 1j * (self._stated_kva.imag * scale.imag)
        kva = np.concatenate([kva, self._kva_per_mw * point.injection_mw[self._devices]])
        return dict(zip(self._loads, kva.tolist(), strict=True))

    def _set(self, powers: dict[str, complex]) -> None:
        loads = self._session.circuit.Loads
        for name, kva in powers.items():
            loads.Name = name.partition(".")[2]
            loads.kW, loads.kvar = kva.real, kva.imag
