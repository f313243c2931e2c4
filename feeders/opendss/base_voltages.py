"""Reading the base voltages of an OpenDSS circuit's buses, and supplying those that its script leaves out."""

import numpy as np

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.opendss.elements import winding_ratings
from tdflex.feeders.opendss.names import NamesByClass, bus_of_node
from tdflex.feeders.opendss.script import Script
from tdflex.feeders.opendss.session import Session

SAME_LEVEL_RATIO = 0.99  # a rating within 1% of the next higher one belongs to the same voltage level


def bus_bases_kv(session: Session) -> dict[str, float]:
    """Each bus's line-to-neutral base voltage, or zero if it has none."""
    circuit = session.circuit
    bases_kv = {}
    for number, name in enumerate(circuit.AllBusNames):
        circuit.SetActiveBusi(number)
        bases_kv[name] = circuit.ActiveBus.kVBase
    return bases_kv


def node_base_volts(session: Session) -> np.ndarray:
    """The base voltage of each node. It is infinite where there is none, so that any voltage there is 0 p.u."""
    bases_kv = bus_bases_kv(session)
    base_volts = np.array([1e3 * bases_kv[bus_of_node(node).lower()] for node in session.circuit.YNodeOrder])
    return np.where(base_volts == 0, np.inf, base_volts)


def set_base_command(bus: str, line_to_neutral_kv: float) -> str:
    return f'SetkVBase bus="{bus}" kvln={line_to_neutral_kv!r}'


def complete_bases(session: Session, script: Script, names: NamesByClass, notes: list[str]) -> bool:
    """Give a base voltage to each bus that the script leaves without one.

    Returns whether the voltage levels had to be guessed from the ratings of sources and windings.
    """
    session.run("MakeBusList")
    stated_kv = bus_bases_kv(session)
    lacking = [bus for bus, kv in stated_kv.items() if not kv]
    if not lacking:
        return False

    # OpenDSS's default list of levels would give a 4.16 kV bus a base of 12.47 kV.
    must_guess = "voltagebases" not in script.options_set
    if must_guess:
        levels_kv = _distinct_levels_kv(_rated_levels_kv(session, names))
        exact = [f"{kv:.6g}" for kv in levels_kv]
        rounded = [f"{kv:.4g}" for kv in levels_kv]
        session.run(f"Set voltagebases=[{' '.join(exact)}]")
        notes.append(
            f"bus {listed(lacking)}: no base voltage, so the nearest rating of a source or winding "
            f"({listed(rounded)} kV)"
        )

    session.run("CalcVoltageBases")
    # That command also overwrites the bases that the script states.
    for bus, kv in bus_bases_kv(session).items():
        if stated_kv.get(bus) and stated_kv[bus] != kv:
            session.run(set_base_command(bus, stated_kv[bus]))
    return must_guess


def _rated_levels_kv(session: Session, names: NamesByClass) -> set[float]:
    """The line-to-line voltage of each system that a source or winding belongs to."""
    levels_kv = set()
    for name in names["vsource"] + names["transformer"] + names["autotrans"]:
        if name.startswith("vsource"):
            ratings_kv = [session.number(name, "basekv")]
        else:
            ratings_kv = [winding.kv for winding in winding_ratings(session, name)]
        element = session.select(name)
        terminals = np.reshape(element.NodeOrder, (element.NumTerminals, -1))
        for kv, node_numbers in zip(ratings_kv, terminals, strict=False):
            n_on_phases = np.isin(node_numbers, (1, 2, 3)).sum()
            is_line_to_neutral = element.NumPhases == 1 and n_on_phases < 2
            levels_kv.add(kv * 3**0.5 if is_line_to_neutral else kv)
    return levels_kv


def _distinct_levels_kv(ratings_kv: set[float]) -> list[float]:
    """The ratings from the highest down, without those that differ from the one before only by rounding."""
    levels_kv = []
    higher_kv = np.inf
    for kv in sorted(ratings_kv, reverse=True):
        if kv < SAME_LEVEL_RATIO * higher_kv:
            levels_kv.append(kv)
        higher_kv = kv
    return levels_kv
