"""Signs that a bus has the wrong base voltage, which would put it outside its limits, or hide that it is."""

from collections import defaultdict

import numpy as np

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import GROUND, Bus, Port
from tdflex.feeders.opendss.elements import Element
from tdflex.feeders.opendss.topology import Topology

PLAUSIBLE_PU = (0.7, 1.3)
OTHER_LEVEL = 1.12  # windings differ from their system by less (13.8 kV on 12.47), and 240 V from 208 V by more
OTHER_RATING = 1.02  # loads differ from their system by less through rounding, as 277 V does from 480 V


def doubt_bases(
    elements: list[Element], topology: Topology, buses: dict[str, Bus], volts: np.ndarray, base_volts: np.ndarray
) -> list[str]:
    """`volts` are given for each node, and `base_volts` for each conductor."""
    v_pu = np.append(volts[topology.nodes] / base_volts, 0).tolist()
    sizes_pu = {}
    for bus in buses.values():
        pairs = [bus.pair(leg) for leg in (bus.phases if bus.grounded else bus.line_to_line)]
        sizes_pu[bus.name] = [abs(v_pu[a] - v_pu[b]) / (1 if bus.grounded else 3**0.5) for a, b in pairs]
    needs = defaultdict(list)
    for element in elements:
        for nodes, rated_kv in zip(element.nodes, element.rated_kv, strict=False):
            name = topology.bus_of[max(nodes)]
            excited = abs(volts[nodes[0]] - volts[nodes[1]]) / (1e3 * rated_kv)
            if max(nodes) == GROUND or not sizes_pu.get(name) or not 1 / OTHER_LEVEL < excited < OTHER_LEVEL:
                continue
            ratio = max(sizes_pu[name]) / excited
            if not 1 / OTHER_LEVEL < ratio < OTHER_LEVEL and abs(excited - 1) < abs(max(sizes_pu[name]) - 1):
                base_kv = base_volts[next(iter(buses[name].phases.values()))] * 3**0.5 / 1e3
                to_neutral = (
                    element.n_phases == 1
                    and buses[name].grounded
                    and not set(topology.conductor[nodes]) <= set(buses[name].phases.values())
                )
                level_kv = rated_kv * (3**0.5 if to_neutral else 1)
                needs[f"{base_kv:.3g}", f"{rated_kv:.4g}", f"{level_kv:.{3 if level_kv < 10 else 4}g}"].append(name)
    doubts = [
        f"bus {listed(dict.fromkeys(names))}: the base voltage of {base} kV does not fit a winding rated {rated} kV, "
        f"so per-unit voltages there are misleading; Set VoltageBases takes line-to-line values, and needs {level}"
        for (base, rated, level), names in needs.items()
    ]
    low, high = PLAUSIBLE_PU
    if odd := [name for name, sizes in sizes_pu.items() if not all(low < size < high for size in sizes)]:
        doubts.append(
            f"bus {listed(odd)}: outside {low} to {high} p.u. in the base flow; "
            "check that Set VoltageBases lists the line-to-line voltage of every level"
        )
    return doubts


def doubt_guessed_bases(
    ports: list[Port], buses: dict[str, Bus], base_volts: np.ndarray, v_pu: np.ndarray
) -> list[str]:
    """Where bases were taken from the windings: the loads whose own rating says otherwise, as 0.4 kV does of 0.433."""
    bus_of = {conductor: bus for bus in buses.values() for conductor in bus.phases.values()}
    others = defaultdict(list)
    for port in ports:
        start, end = port.pair
        if bus := bus_of.get(start):
            # Between two live conductors there is root 3 times the base, or twice it across a centre tap.
            opposed = end in bus_of and (v_pu[start] * v_pu[end].conjugate()).real < -0.9 * abs(v_pu[start] * v_pu[end])
            ratio = port.rated_pu / (2 if opposed and bus.grounded else 3**0.5 if end in bus_of else 1)
            if not 1 / OTHER_RATING < ratio < OTHER_RATING:
                base_kv = base_volts[start] * 3**0.5 / 1e3
                others[f"{base_kv:.4g}", f"{base_kv * ratio:.4g}"].append(bus.name)
    return [
        f"bus {listed(dict.fromkeys(names))}: the base voltage of {base} kV is a winding's rating, but the loads there "
        f"are rated for {rated} kV; to judge their voltages by that, list it in Set VoltageBases"
        for (base, rated), names in others.items()
    ]
