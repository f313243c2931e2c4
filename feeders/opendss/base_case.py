"""The network of a solved OpenDSS circuit in tdflex's terms: conductors, buses, and per-unit voltages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import Bus
from tdflex.feeders.opendss.base_voltages import bus_bases_kv, set_base_command
from tdflex.feeders.opendss.buses import find_buses
from tdflex.feeders.opendss.elements import Element
from tdflex.feeders.opendss.loads import Load
from tdflex.feeders.opendss.session import Session
from tdflex.feeders.opendss.topology import Topology

NEUTRAL_SHIFT = (
    0.1  # a voltage to ground that is further than this share from the balanced one says little of the level
)


@dataclass(frozen=True, eq=False)
class BaseCase:
    """The feeder's linear elements, and its voltages in the base flow."""

    elements: list[Element]
    topology: Topology
    buses: dict[str, Bus]
    volts: np.ndarray  # complex, for each node and then the ground
    base_volts: np.ndarray  # line to neutral, for each conductor

    @property
    def n_conductors(self) -> int:
        return self.base_volts.size

    @cached_property
    def v_pu(self) -> np.ndarray:
        """The complex voltage of each conductor, which is the state of tdflex's circuit."""
        return self.volts[self.topology.node_of] / self.base_volts

    @cached_property
    def admittance(self) -> sparse.csc_array:
        """The admittance between conductors without the loads, in MW at one per unit."""
        return self.topology.admittance(self.base_volts)


def read_base_case(session: Session, elements: list[Element], loads: list[Load], notes: list[str]) -> BaseCase:
    volts = session.voltages()
    node_names = [name.lower() for name in session.circuit.YNodeOrder]
    topology = Topology(node_names, elements, loads)

    bases_kv = bus_bases_kv(session)
    conductor_buses = [topology.bus_of[node] for node in topology.node_of]
    lacking = dict.fromkeys(bus for bus in conductor_buses if not bases_kv[bus])
    if lacking:
        raise InputError(f"{session.label}: bus {listed(lacking)}: no base voltage; give each one with SetkVBase")
    base_volts = np.array([1e3 * bases_kv[bus] for bus in conductor_buses])
    buses = find_buses(topology, elements, volts, base_volts, notes)

    corrected_volts = _corrected_bases(session, buses, volts[topology.node_of], base_volts)
    if corrected_volts:
        notes.append(f"bus {listed(corrected_volts)}: the base voltage is chosen by the line-to-line voltage")
        for bus, base in corrected_volts.items():
            session.run(set_base_command(bus, base / 1e3))
        for conductor, bus in enumerate(conductor_buses):
            if bus in corrected_volts:
                base_volts[conductor] = corrected_volts[bus]
    return BaseCase(elements, topology, buses, volts, base_volts)


def _corrected_bases(
    session: Session, buses: dict[str, Bus], volts: np.ndarray, base_volts: np.ndarray
) -> dict[str, float]:
    """The right base volts of each ungrounded bus that has a wrong one. Both arrays are given for each conductor.

    CalcVoltageBases chooses a level by node 1's voltage to ground, which on an ungrounded bus can be anything. The
    level is chosen here by a line-to-line voltage.
    """
    levels_volts = session.circuit.Settings.VoltageBases * 1e3 / 3**0.5
    corrected = {}
    for bus in buses.values():
        if bus.grounded or not bus.line_to_line:
            continue
        start, end = bus.pair(bus.line_to_line[0])
        balanced_volts = abs(volts[start] - volts[end]) / 3**0.5
        nearest_volts = levels_volts[np.abs(1 - balanced_volts / levels_volts).argmin()]
        neutral_is_shifted = abs(abs(volts[start]) / balanced_volts - 1) > NEUTRAL_SHIFT
        # A base that is none of the levels was stated by the script, and stays.
        was_misled = neutral_is_shifted and np.isclose(levels_volts, base_volts[start]).any()
        if was_misled and not np.isclose(nearest_volts, base_volts[start]):
            corrected[bus.name] = float(nearest_volts)
    return corrected
