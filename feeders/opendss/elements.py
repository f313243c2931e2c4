"""The linear elements of a solved OpenDSS circuit: the nodes, admittance and ratings of each.

A node is a position in OpenDSS's node order, and GROUND is the ground.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dss.ICktElement import ICktElement

from tdflex.feeders.opendss.names import DELIVERY, SOURCES, NamesByClass, own_name
from tdflex.feeders.opendss.session import Session, as_complex

# By OpenDSS's code for a unit of length: none, mile, kft, km, m, ft, inch, cm, mm.
KM_PER_UNIT = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 2.54e-5, 1e-5, 1e-6)
OPEN_SIEMENS = 1e-11  # a conductor with less is open: OpenDSS leaves 1e-12 S on its diagonal entry


@dataclass(frozen=True, slots=True)
class Element:
    """A source, line, transformer, capacitor, reactor or fault, as a Norton equivalent.

    The amps into its conductors are `siemens @ volts - injected_amps`, with the conductors in the order of `all_nodes`.
    """

    name: str
    kind: str  # its OpenDSS class
    nodes: list[list[int]]  # one list for each terminal
    n_phases: int
    siemens: np.ndarray  # OpenDSS's primitive admittance matrix
    injected_amps: np.ndarray | None  # None unless it is a source
    rated_amps: list[float]  # of each terminal, for lines and transformers
    rated_kv: list[float]  # of each winding, for transformers
    length_km: float

    @property
    def all_nodes(self) -> list[int]:
        """The node of each conductor, terminal after terminal."""
        return [node for terminal in self.nodes for node in terminal]


class WindingRating(NamedTuple):
    kv: float
    kva: float


def read_elements(session: Session, names: NamesByClass) -> list[Element]:
    volts = session.voltages()
    return [_read_element(session, name, kind, volts) for kind in (*SOURCES, *DELIVERY) for name in names[kind]]


def _read_element(session: Session, name: str, kind: str, volts: np.ndarray) -> Element:
    active = session.select(name)
    nodes = terminal_nodes(active)
    siemens = primitive_admittance(active)
    n_phases = active.NumPhases

    injected_amps = None
    rated_amps = []
    rated_kv = []
    length_km = 0.0
    if kind in SOURCES:
        injected_amps = siemens @ volts[nodes.ravel()] - as_complex(active.Currents)
    elif kind == "line":
        rated_amps = [active.NormalAmps, active.NormalAmps]
        lines = session.circuit.Lines
        lines.Name = own_name(name)
        length_km = lines.Length * KM_PER_UNIT[lines.Units]
    elif kind in ("transformer", "autotrans"):
        # With several phases the rated kV is line to line, so I = (kVA / n_phases) / (kV / sqrt(3)).
        phase_factor = 1.0 if n_phases == 1 else 3**0.5 / n_phases
        windings = winding_ratings(session, name)
        rated_amps = [phase_factor * winding.kva / winding.kv for winding in windings]
        rated_kv = [winding.kv for winding in windings]
    return Element(name, kind, nodes.tolist(), n_phases, siemens, injected_amps, rated_amps, rated_kv, length_km)


def terminal_nodes(element: ICktElement) -> np.ndarray:
    """The element's nodes, (terminals, conductors). OpenDSS counts nodes from 1, and gives 0 for the ground."""
    return (element.NodeRef - 1).reshape(element.NumTerminals, -1)


def primitive_admittance(element: ICktElement) -> np.ndarray:
    """The element's admittance matrix in siemens, which OpenDSS stores column by column."""
    size = element.NumTerminals * element.NumConductors
    return as_complex(element.Yprim).reshape(size, size).T


def winding_ratings(session: Session, transformer: str) -> list[WindingRating]:
    kvs = session.array(transformer, "kvs")
    kvas = session.array(transformer, "kvas")
    return [WindingRating(kv, kva) for kv, kva in zip(kvs, kvas, strict=True)]
