"""The numbers in a solved OpenDSS circuit: each element's nodes and admittance, and each load's power and law.

Nodes are positions in OpenDSS's node order, and GROUND is the ground.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from dss.ICktElement import ICktElement

from tdflex.feeders.files.error_text import refuse
from tdflex.feeders.grid.circuit import FIXED, GROUND, Pair
from tdflex.feeders.grid.load_laws import CONSTANT_POWER, Law
from tdflex.feeders.opendss.base_flow import DELIVERY, HELD_PREFIX, SOURCES, growth, legs, named, windings
from tdflex.feeders.opendss.session import Session, as_complex

VARIABLE, FIXED_STATUS = 0, 1
KM_PER_UNIT = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 2.54e-5, 1e-5, 1e-6)  # by OpenDSS's code; 0 is no unit


@dataclass(frozen=True, slots=True)
class Element:
    """Amps into its conductors are `siemens @ volts - injected`. `nodes` has one list for each terminal."""

    name: str
    kind: str
    nodes: list[list[int]]
    n_phases: int
    siemens: np.ndarray
    injected: np.ndarray | None
    rated_amps: list[float]  # of each terminal, for lines and transformers
    rated_kv: list[float]  # of each winding
    length_km: float


@dataclass(frozen=True, slots=True)
class Load:
    """`kva` includes the load multiplier and growth. A `held` load stands for a generator."""

    name: str
    legs: list[Pair]
    kva: complex
    leg_kv: float
    laws: tuple[Law, Law]
    held: bool
    is_open: bool
    delta: bool
    jumps: bool  # its law is discontinuous at the ends of its voltage band
    owner: int = FIXED  # its entry of the scale


def read_elements(session: Session, names: dict[str, list[str]]) -> list[Element]:
    circuit, volts = session.circuit, session.voltages()
    active, lines = circuit.ActiveCktElement, circuit.Lines
    elements = []
    for kind in (*SOURCES, *DELIVERY):
        for name in names[kind]:
            circuit.SetActiveElement(name)
            nodes = (active.NodeRef - 1).reshape(active.NumTerminals, -1)
            siemens = siemens_of(active)
            n_phases, injected, rated_amps, length_km = active.NumPhases, None, [], 0.0
            rated_kv = []
            if kind in SOURCES:
                injected = siemens @ volts[nodes.ravel()] - as_complex(active.Currents)
            elif kind == "line":
                rated_amps = [active.NormalAmps] * 2
                lines.Name = name.partition(".")[2]
                length_km = lines.Length * KM_PER_UNIT[lines.Units]
            elif kind in ("transformer", "autotrans"):
                per_kva = 1.0 if n_phases == 1 else 3**0.5 / n_phases
                ratings = windings(session, name)
                rated_amps, rated_kv = [per_kva * kva / kv for kv, kva in ratings], [kv for kv, _ in ratings]
            elements.append(
                Element(name, kind, nodes.tolist(), n_phases, siemens, injected, rated_amps, rated_kv, length_km)
            )
    return elements


def siemens_of(element: ICktElement) -> np.ndarray:
    size = element.NumTerminals * element.NumConductors
    return as_complex(element.Yprim).reshape(size, size).T


def read_loads(session: Session, names: list[str], notes: list[str]) -> list[Load]:
    circuit = session.circuit
    active, given, solution = circuit.ActiveCktElement, circuit.Loads, circuit.Solution
    load_mult, year, grown = solution.LoadMult, solution.Year, growth(session)
    loads, unvarying, problems = [], [], []
    for name in names:
        given.Name = name.partition(".")[2]
        nodes, n_phases, delta = (active.NodeRef - 1).tolist(), active.NumPhases, given.IsDelta
        model, status, written = int(given.Model), int(given.Status), complex(given.kW, given.kvar)
        factor = grown * (load_mult if status == VARIABLE else 1.0)
        kva = complex(written.real * factor, written.imag * (1.0 if model in (6, 7) else factor))
        if year and given.Growth:
            problems.append(f"{name}: growth shapes are not supported; remove Set Year, and use Set LoadMult")
        if not delta and nodes[-1] != GROUND and given.Rneut >= 0:
            problems.append(f"{name}: OpenDSS does not settle with Rneut; ground the neutral with a Reactor instead")
        is_open = active.IsOpen(1, 0)
        if is_open and not all(active.IsOpen(1, k + 1) for k in range(n_phases)):
            problems.append(f"{name}: only some of its conductors are open; write it as single-phase loads")
        leg_kv = given.kV if delta or n_phases not in (2, 3) else given.kV / 3**0.5
        extra = tuple(given.ZIPV.tolist()) if model == 8 else (given.CVRwatts, given.CVRvars) if model == 4 else ()
        laws = _laws(model, given.Vminpu, given.Vmaxpu, float(session.ask(name, "vlowpu")), extra)
        if held := name.startswith(f"load.{HELD_PREFIX}"):
            laws = CONSTANT_POWER, CONSTANT_POWER
        elif status == FIXED_STATUS:
            unvarying.append(name)
        jumps = model in (3, 4, 6)
        loads.append(Load(name, legs(nodes, n_phases, delta), kva, leg_kv, laws, held, is_open, delta, jumps))
    refuse([f"{session.label}: {problem}" for problem in problems])
    if load_mult * grown != 1:
        notes.append(f"the stated loads include the feeder's load multiplier and growth, {load_mult * grown:.6g}")
    if unvarying:
        notes.append(f"{named(unvarying)}: status=fixed, but a profile from the scenario scales it like any other load")
    if jumping := [load.name for load in loads if load.jumps]:
        notes.append(
            f"{named(jumping)}: models 3, 4 and 6 jump at vminpu and vmaxpu, so voltages near those are not smooth in "
            "the devices' power; widen the loads' band to avoid that"
        )
    return loads


@cache
def _laws(model: int, v_min: float, v_max: float, v_low: float, extra: tuple[float, ...]) -> tuple[Law, Law]:
    """The laws of real and reactive power. `extra` is ZIPV for model 8, and the two exponents for model 4."""
    at_min, at_max = 1 / v_min if v_min else 0.0, 1 / v_max if v_max else 1.0
    band = Law(v_low=v_low, v_min=max(v_min, v_low), v_max=v_max)
    power = band._replace(y_min=at_min**2, y_max=at_max**2)
    impedance = Law(z=1.0, p=0.0)

    def mixed(z: float, i: float, p: float, v_cut: float = 0.0) -> Law:
        y_min, y_max = (z + i * edge + p * edge**2 for edge in (at_min, at_max))
        return band._replace(z=z, i=i, p=p, y_low=z + i + p, y_min=y_min, y_max=y_max, v_cut=v_cut)

    match model:
        case 1:
            return power, power
        case 3:
            return power, power._replace(z=1.0, p=0.0)
        case 4:
            return power._replace(exponent=extra[0]), power._replace(exponent=extra[1])
        case 5:
            return mixed(0, 1, 0), mixed(0, 1, 0)
        case 6 | 7:
            return power._replace(y_low=power.y_min), band if model == 6 else impedance
        case 8:
            return mixed(*extra[:3], *extra[6:]), mixed(*extra[3:7])
    return impedance, impedance
