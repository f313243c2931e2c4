"""Power flows and snapshots by OpenDSS itself, on a circuit whose controls and generators are held."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import dss
import numpy as np

from tdflex.feeders.grid.circuit import DELTA, GROUND
from tdflex.feeders.grid.engine import Hookup, Point, Solution
from tdflex.feeders.opendss.base_flow import TOLERANCES, constant_power, held, legs
from tdflex.feeders.opendss.elements import Load
from tdflex.feeders.opendss.script import Command
from tdflex.feeders.opendss.session import Session, as_complex

NEAR_JUMP_PU = 0.01


@dataclass(frozen=True)
class Prepared:
    """A circuit ready for the engine. `spare` holds the session that read it, until an engine takes it."""

    label: str
    commands: tuple[str, ...]
    conductors: tuple[str, ...]  # as OpenDSS names nodes: bus.number
    base_volts: np.ndarray
    loads: tuple[Load, ...]  # those that a load scale moves, and then the held generators
    in_matrix: frozenset[str]  # loads without which the admittance matrix is singular, or nearly
    sources: tuple[str, ...]
    spare: list[Session]


class OpenDssEngine:
    """Each leg of a device is a constant-power load, in a private OpenDSS context."""

    def __init__(self, prepared: Prepared, hookups: Sequence[Hookup]) -> None:
        self._prepared = prepared
        if prepared.spare:
            self._session = prepared.spare.pop()
        else:
            self._session = Session(prepared.label)
            self._session.run_all(Command(text, prepared.label) for text in prepared.commands)
        self._session.run("Set year=0 loadmult=1")  # each load's own power includes them from here on
        self._loads = [load.name for load in prepared.loads]
        self._stated_kva = np.array([load.kva for load in prepared.loads], dtype=complex)
        self._add_devices(hookups)
        self._feeder = tuple(self._session.record)
        # Powers set through the API leave the matrix as it is built here, without the loads. OpenDSS then takes the
        # same steps as the batched flow, and ends at the same solution where a jump in a load's law allows two.
        stated = self._powers(np.ones(0), np.zeros(len(hookups)))
        self._set({name: kva if name in prepared.in_matrix else 0j for name, kva in stated.items()})
        self._session.run("BuildY", "Solve")
        position = {name.lower(): k for k, name in enumerate(self._session.circuit.YNodeOrder)}
        self._order = np.array([position[name] for name in prepared.conductors])

    def solve(self, point: Point) -> Solution | None:
        self._set(self._powers(point.scale[:-1].real, point.injection_mw))
        if not any(self._converges(tolerance) for tolerance in TOLERANCES):
            return None
        circuit, s0_kva = self._session.circuit, 0j
        for name in self._prepared.sources:
            circuit.SetActiveElement(name)
            s0_kva -= as_complex(circuit.ActiveCktElement.Powers).sum()
        return Solution(
            self._session.voltages()[self._order] / self._prepared.base_volts, s0_kva / 1e3, point.positions
        )

    def export(self, point: Point, path: Path) -> None:
        solved = self.solve(point) is not None
        lines = [
            "! A tdflex snapshot: the feeder, its base flow, and then one step's loads and devices with controls off.",
            "Clear",
            *self._feeder,
        ]
        for name, kva in self._powers(point.scale[:-1].real, point.injection_mw).items():
            kw = kva.real or (1e-9 if name in self._prepared.in_matrix else 0.0)
            lines.append(f"Edit {name} kw={kw!r} kvar={kva.imag!r}")
        if solved and (near := [load.name for load in self._prepared.loads if self._near_jump(load)]):
            lines.append("! These loads are near a jump in their law, which allows two solutions, so they are held.")
            lines += [text for name in near for text in held(self._session, name)]
        lines += [f"Set tolerance={max(self._session.circuit.Solution.Tolerance, 1e-9)}", "Solve"]
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")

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

    def _powers(self, load_scale: np.ndarray, injection_mw: np.ndarray) -> dict[str, complex]:
        kva = np.concatenate([self._stated_kva, self._kva_per_mw * injection_mw[self._devices]])
        kva[: load_scale.size] *= load_scale
        return dict(zip(self._loads, kva.tolist(), strict=True))

    def _set(self, powers: dict[str, complex]) -> None:
        loads = self._session.circuit.Loads
        for name, kva in powers.items():
            loads.Name = name.partition(".")[2]
            loads.kW, loads.kvar = kva.real, kva.imag

    def _converges(self, tolerance: float) -> bool:
        solution = self._session.circuit.Solution
        solution.Tolerance = tolerance
        solution.Converged = False  # an aborted solve leaves the previous flow's verdict and voltages
        self._session.dss.YMatrix.SolutionInitialized = False
        try:
            solution.SolveSnap()
        except dss.DSSException:
            return False
        return bool(solution.Converged)

    def _near_jump(self, load: Load) -> bool:
        if not load.jumps:
            return False
        self._session.circuit.SetActiveElement(load.name)
        volts = as_complex(self._session.circuit.ActiveCktElement.Voltages) / (1e3 * load.leg_kv)
        pairs = legs(list(range(volts.size)), len(load.legs), load.delta)
        edges = load.laws[0].v_min, load.laws[0].v_max
        return any(abs(abs(volts[a] - volts[b]) - edge) < NEAR_JUMP_PU for a, b in pairs for edge in edges)
