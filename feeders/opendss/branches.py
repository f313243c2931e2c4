"""Loading monitors for the lines and transformers of an OpenDSS circuit."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import GROUND, Branches, Pair, incidence
from tdflex.feeders.opendss.base_case import BaseCase
from tdflex.feeders.opendss.elements import OPEN_SIEMENS, Element
from tdflex.feeders.opendss.names import display_name, own_name

CHARGING_PU = 1e-6  # a line whose ends differ by less than this share of its rating is monitored at one end only
DEFAULT_AMPS = 400.0  # OpenDSS's rating of a line that states none


class Monitor(NamedTuple):
    """The current in one conductor of an element. Its loading is `weight` times the amps into that conductor."""

    element: Element
    side: str  # "from", "to", "winding1" and so on
    row: int  # of the element's admittance matrix
    weight: float
    reference: Pair  # the conductors whose voltage gives the reference angle; the first is the monitored one


def find_monitors(case: BaseCase, notes: list[str]) -> list[Monitor]:
    """The monitors of every line and transformer that has a rating and reaches a live bus."""
    conductor_of = case.topology.conductor_of.tolist()
    live_conductors = _conductor_letters(case).keys()
    monitors = []
    unrated = []
    rated_by_default = []
    for element in case.elements:
        conductors = [conductor_of[node] for node in element.all_nodes]
        if not element.rated_amps or live_conductors.isdisjoint(conductors):
            continue
        if not all(0 < amps < np.inf for amps in element.rated_amps):
            unrated.append(display_name(element.name))
            continue
        if element.kind == "line":
            candidates = _line_monitors(element, conductors, case.base_volts)
            if element.rated_amps[0] == DEFAULT_AMPS:
                rated_by_default.append(own_name(element.name))
        else:
            candidates = _winding_monitors(element, conductors)
        self_siemens = element.siemens.diagonal().tolist()
        for monitor in candidates:
            if monitor.reference[0] != GROUND and abs(self_siemens[monitor.row]) > OPEN_SIEMENS:
                monitors.append(monitor)

    if unrated:
        notes.append(f"{listed(unrated)}: no rating, so the loading is not monitored")
    if rated_by_default:
        notes.append(
            f"line {listed(rated_by_default)}: rated {DEFAULT_AMPS:g} A, which is OpenDSS's default for normamps"
        )
    return monitors


def make_branches(case: BaseCase, monitors: list[Monitor]) -> Branches:
    """The monitors as matrices over the per-unit state."""
    letters = _conductor_letters(case)
    topology = case.topology
    names = []
    for monitor in monitors:
        conductor = monitor.reference[0]
        letter = letters.get(conductor) or topology.number[topology.node_of[conductor]]
        names.append(f"{display_name(monitor.element.name)} {monitor.side}.{letter}")
    references = incidence([monitor.reference for monitor in monitors], case.n_conductors)
    return Branches(tuple(names), _loading_matrix(case, monitors), references)


def transformer_monitors(monitors: list[Monitor]) -> dict[str, dict[int, Monitor]]:
    """For each transformer, its monitors by their position in `monitors`."""
    found: dict[str, dict[int, Monitor]] = defaultdict(dict)
    for position, monitor in enumerate(monitors):
        if monitor.element.kind == "transformer":
            found[monitor.element.name][position] = monitor
    return found


def _conductor_letters(case: BaseCase) -> dict[int, str]:
    """The letter a, b, c or n of each conductor of a live bus."""
    letters = {}
    for bus in case.buses.values():
        if bus.neutral != GROUND:
            letters[bus.neutral] = "n"
        for phase, conductor in bus.phases.items():
            letters[conductor] = phase
    return letters


def _weight(element: Element, terminal: int) -> float:
    """One over the rating, with the sign that counts current in the direction away from the first terminal."""
    sign = 1 if terminal == 0 else -1
    return sign / element.rated_amps[terminal]


def _line_monitors(line: Element, conductors: list[int], base_volts: np.ndarray) -> list[Monitor]:
    """Each conductor at the line's first end, and at the second if the current there can differ."""
    width = len(line.nodes[0])
    # With the same voltage at both ends, the current into the first is (Y11 + Y12) v.
    shunt_siemens = line.siemens[:width, :width] + line.siemens[:width, width:]
    charging_amps = np.abs(shunt_siemens).max() * base_volts[max(conductors)]
    needs_both_ends = charging_amps > CHARGING_PU * line.rated_amps[0] or GROUND in conductors[:width]
    sides = ("from", "to") if needs_both_ends else ("from",)

    monitors = []
    for terminal, side in enumerate(sides):
        weight = _weight(line, terminal)
        for row in range(terminal * width, (terminal + 1) * width):
            monitors.append(Monitor(line, side, row, weight, (conductors[row], GROUND)))
    return monitors


def _winding_monitors(transformer: Element, conductors: list[int]) -> list[Monitor]:
    """Each phase of each winding. A single-phase winding is monitored at an end that is not grounded."""
    width = len(transformer.nodes[0])
    monitors = []
    for terminal in range(len(transformer.nodes)):
        side = f"winding{terminal + 1}"
        weight = _weight(transformer, terminal)
        first = terminal * width
        if transformer.n_phases == 1:
            row = first
            other_row = first + 1
            if conductors[row] == GROUND:
                row, other_row = other_row, row
            monitors.append(Monitor(transformer, side, row, weight, (conductors[row], conductors[other_row])))
        else:
            for row in range(first, first + transformer.n_phases):
                monitors.append(Monitor(transformer, side, row, weight, (conductors[row], GROUND)))
    return monitors


def _loading_matrix(case: BaseCase, monitors: list[Monitor]) -> sparse.csr_array:
    """(monitors, conductors): each monitor's row of its element's admittance, times its weight and the base volts."""
    nodes = []
    values = []
    row_starts = [0]
    for monitor in monitors:
        nodes += monitor.element.all_nodes
        values += [monitor.weight * siemens for siemens in monitor.element.siemens[monitor.row].tolist()]
        row_starts.append(len(nodes))

    # The ground gets one more column, which is then dropped.
    n = case.n_conductors
    conductors = case.topology.conductor_of[nodes]
    columns = np.where(conductors == GROUND, n, conductors)
    per_volt = sparse.csr_array((values, columns, row_starts), (len(monitors), n + 1), dtype=complex)
    return per_volt[:, :n] @ sparse.diags_array(case.base_volts)
