"""Power flows and snapshots by OpenDSS itself, on a circuit whose controls and generators are held."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import dss
import numpy as np

from feeders.circuit import GROUND
from feeders.grid import Hookup
from feeders.opendss_base import TOLERANCES, constant_power
from feeders.opendss_script import Command
from feeders.opendss_session import Session, as_complex


@dataclass(frozen=True)
class Prepared:
    """A circuit ready for the engine. `spare` holds the session that read it, until an engine takes it."""

    label: str
    commands: tuple[str, ...]
    conductors: tuple[str, ...]  # as OpenDSS names nodes: bus.number
    base_volts: np.ndarray
    loads: tuple[str, ...]
    written_kva: np.ndarray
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
        self._loads = list(prepared.loads)
        devices, kva_per_mw = [], []
        for number, (connection, bus) in enumerate(hookups):
            legs = bus.legs(connection.phase)
            for leg in legs:
                start, end = bus.pair(leg)
                other = "0" if end == GROUND else prepared.conductors[end].rpartition(".")[2]
                name, kv = f"load.tdflex_device_{number + 1}_{leg}", prepared.base_volts[start] / 1e3 * len(leg) ** 0.5
                definition = constant_power(name, f"{prepared.conductors[start]}.{other}", kv, 0j)
                self._session.run(f"{definition} ! {' '.join(connection.name.split())}")
                self._loads.append(name)
                devices.append(number)
                kva_per_mw.append(-1e3 * complex(1, connection.q_per_p) / len(legs))
        self._devices, self._kva_per_mw = np.array(devices, dtype=int), np.array(kva_per_mw, dtype=complex)
        # This fixes the admittance matrix at the stated loads. Every flow starts from its solution, and none alters it.
        self._session.run("Solve")
        position = {name.lower(): k for k, name in enumerate(self._session.circuit.YNodeOrder)}
        self._order = np.array([position[name] for name in prepared.conductors])

    def solve(self, load_scale: np.ndarray, injection_mw: np.ndarray) -> tuple[np.ndarray, float] | None:
        circuit = self._session.circuit
        loads = circuit.Loads
        for name, kva in self._powers(load_scale, injection_mw):
            loads.Name = name.partition(".")[2]
            loads.kW, loads.kvar = kva.real, kva.imag
        if not any(self._converges(tolerance) for tolerance in TOLERANCES):
            return None
        p0_kw = 0.0
        for name in self._prepared.sources:
            circuit.SetActiveElement(name)
            p0_kw -= as_complex(circuit.ActiveCktElement.Powers).real.sum()
        return self._session.voltages()[self._order] / self._prepared.base_volts, p0_kw / 1e3

    def export(self, load_scale: np.ndarray, injection_mw: np.ndarray, path: Path) -> None:
        self.solve(load_scale, injection_mw)  # finds the tolerance that this flow can reach
        lines = [
            "! A tdflex snapshot: the feeder, its base flow, and then one step's loads and devices with controls off.",
            "Clear",
            *self._session.record,
            *(f"Edit {name} kw={s.real!r} kvar={s.imag!r}" for name, s in self._powers(load_scale, injection_mw)),
            f"Set tolerance={max(self._session.circuit.Solution.Tolerance, 1e-9)}",
            "Solve",
        ]
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def _powers(self, load_scale: np.ndarray, injection_mw: np.ndarray) -> list[tuple[str, complex]]:
        kva = np.concatenate([self._prepared.written_kva * load_scale, self._kva_per_mw * injection_mw[self._devices]])
        return list(zip(self._loads, kva.tolist(), strict=True))

    def _converges(self, tolerance: float) -> bool:
        solution = self._session.circuit.Solution
        solution.Tolerance = tolerance
        self._session.dss.YMatrix.SolutionInitialized = False
        try:
            solution.SolveSnap()
        except dss.DSSException:
            return False
        return bool(solution.Converged)
