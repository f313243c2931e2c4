"""Heuristic signs that a bus has the wrong base voltage, which would put it outside its limits or hide that it is."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import GROUND, Bus, Port
from tdflex.feeders.opendss.base_case import BaseCase
from tdflex.feeders.opendss.elements import Element

PLAUSIBLE_PU = (0.7, 1.3)
OTHER_LEVEL = 1.12  # windings differ from their system by less (13.8 kV on 12.47), and 240 V from 208 V by more
OTHER_RATING = 1.02  # loads differ from their system by less through rounding, as 277 V does from 480 V
OPPOSED_COSINE = -0.9  # the two halves of a centre-tapped winding have -1, and two of three phases have -0.5


class _Mismatch(NamedTuple):
    """A winding that does not fit its bus. The kV are as the message gives them, so that like cases share a message."""

    base_kv: str
    rated_kv: str
    needed_kv: str


def base_voltage_warnings(case: BaseCase) -> list[str]:
    """Warnings of buses whose base does not fit a winding there, or whose voltage is far from 1 p.u."""
    v_pu = np.append(case.v_pu, 0).tolist()  # GROUND indexes the last
    magnitudes_pu = {name: _magnitudes_pu(bus, v_pu) for name, bus in case.buses.items()}
    warnings = _winding_warnings(case, magnitudes_pu)

    low, high = PLAUSIBLE_PU
    implausible = []
    for name, magnitudes in magnitudes_pu.items():
        if not all(low < magnitude < high for magnitude in magnitudes):
            implausible.append(name)
    if implausible:
        warnings.append(
            f"bus {listed(implausible)}: outside {low} to {high} p.u. in the base flow; "
            "check that Set VoltageBases lists the line-to-line voltage of every level"
        )
    return warnings


def load_rating_warnings(case: BaseCase, load_ports: list[Port]) -> list[str]:
    """Warnings of loads whose rating differs from a base that was guessed from a winding, as 0.4 kV does from 0.433."""
    bus_of = {conductor: bus for bus in case.buses.values() for conductor in bus.phases.values()}
    buses_by_kv = defaultdict(list)
    for port in load_ports:
        start, end = port.pair
        if start not in bus_of:
            continue
        bus = bus_of[start]
        if end not in bus_of:
            nominal_pu = 1.0  # from a phase to the neutral
        elif bus.grounded and _are_opposed(case.v_pu[start], case.v_pu[end]):
            nominal_pu = 2.0  # across a centre-tapped winding
        else:
            nominal_pu = 3**0.5
        ratio = port.rated_pu / nominal_pu
        if not _is_near_one(ratio, OTHER_RATING):
            base_kv = case.base_volts[start] * 3**0.5 / 1e3
            buses_by_kv[f"{base_kv:.4g}", f"{base_kv * ratio:.4g}"].append(bus.name)
    return [
        f"bus {listed(dict.fromkeys(names))}: the base voltage of {base} kV is a winding's rating, but the loads there "
        f"are rated for {rated} kV; to assess their voltages by that, list it in Set VoltageBases"
        for (base, rated), names in buses_by_kv.items()
    ]


def _magnitudes_pu(bus: Bus, v_pu: list[complex]) -> list[float]:
    """The bus's voltages from phase to neutral, or from line to line if it is ungrounded."""
    legs = bus.phases if bus.grounded else bus.line_to_line
    nominal_pu = 1 if bus.grounded else 3**0.5
    pairs = [bus.pair(leg) for leg in legs]
    return [abs(v_pu[start] - v_pu[end]) / nominal_pu for start, end in pairs]


def _winding_warnings(case: BaseCase, magnitudes_pu: dict[str, list[float]]) -> list[str]:
    """Warnings of windings that are near their rated voltage on a bus that is far from 1 p.u."""
    buses_by_mismatch = defaultdict(list)
    for element in case.elements:
        for nodes, rated_kv in zip(element.nodes, element.rated_kv, strict=False):
            live_node = max(nodes)  # GROUND is negative
            name = case.topology.bus_of[live_node]
            if live_node == GROUND or not magnitudes_pu.get(name):
                continue
            winding_pu = abs(case.volts[nodes[0]] - case.volts[nodes[1]]) / (1e3 * rated_kv)
            if not _is_near_one(winding_pu, OTHER_LEVEL):
                continue
            bus_pu = max(magnitudes_pu[name])
            bus_is_further_off = abs(winding_pu - 1) < abs(bus_pu - 1)
            if bus_is_further_off and not _is_near_one(bus_pu / winding_pu, OTHER_LEVEL):
                mismatch = _describe_mismatch(case, case.buses[name], element, nodes, rated_kv)
                buses_by_mismatch[mismatch].append(name)
    return [
        f"bus {listed(dict.fromkeys(names))}: the base voltage of {mismatch.base_kv} kV does not fit a winding rated "
        f"{mismatch.rated_kv} kV, so per-unit voltages there are misleading; Set VoltageBases takes line-to-line "
        f"values, and needs {mismatch.needed_kv}"
        for mismatch, names in buses_by_mismatch.items()
    ]


def _describe_mismatch(case: BaseCase, bus: Bus, element: Element, nodes: list[int], rated_kv: float) -> _Mismatch:
    phase_conductors = list(bus.phases.values())
    base_kv = case.base_volts[phase_conductors[0]] * 3**0.5 / 1e3
    is_between_phases = set(case.topology.conductor_of[nodes]) <= set(phase_conductors)
    is_line_to_neutral = element.n_phases == 1 and bus.grounded and not is_between_phases
    needed_kv = rated_kv * 3**0.5 if is_line_to_neutral else rated_kv
    digits = 3 if needed_kv < 10 else 4
    return _Mismatch(f"{base_kv:.3g}", f"{rated_kv:.4g}", f"{needed_kv:.{digits}g}")


def _is_near_one(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor


def _are_opposed(first: complex, second: complex) -> bool:
    """Whether two phasors are nearly 180 degrees apart."""
    return (first * second.conjugate()).real < OPPOSED_COSINE * abs(first * second)
