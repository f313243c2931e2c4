"""Loading monitors for the lines and transformers of an OpenDSS circuit."""

import numpy as np
from scipy import sparse

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.circuit import GROUND, Branches, Bus, Pair, incidence
from tdflex.feeders.opendss.elements import Element
from tdflex.feeders.opendss.topology import Topology

CHARGING_PU = 1e-6  # a line whose ends differ by less than this share of its rating needs only one monitor
DEFAULT_AMPS = 400.0


def branches(
    elements: list[Element], topology: Topology, buses: dict[str, Bus], base_volts: np.ndarray, notes: list[str]
) -> tuple[Branches, dict[str, list[tuple[int, int, float]]]]:
    """`base_volts` is given for each conductor. Also gives each transformer's monitors: number, conductor, weight."""
    conductor = topology.conductor.tolist()
    letters = {bus.neutral: "n" for bus in buses.values() if bus.neutral != GROUND}
    letters |= {number: phase for bus in buses.values() for phase, number in bus.phases.items()}
    names: list[str] = []
    pairs: list[Pair] = []
    columns: list[int] = []
    values: list[complex] = []
    of_transformer: dict[str, list[tuple[int, int, float]]] = {}
    starts, unrated, by_default = [0], [], []
    for element in elements:
        ends = [conductor[node] for nodes in element.nodes for node in nodes]
        if not element.rated_amps or not any(end in letters for end in ends):
            continue
        title = element.name.replace(".", " ", 1)
        if not all(0 < amps < np.inf for amps in element.rated_amps):
            unrated.append(title)
            continue
        if element.kind == "line" and element.rated_amps[0] == DEFAULT_AMPS:
            by_default.append(element.name.partition(".")[2])
        rows = element.siemens.tolist()
        for terminal, end, k, pair in _monitored(element, ends, rows, base_volts):
            if abs(rows[k][k]) > 1e-11:  # or else the conductor is open
                letter = letters.get(pair[0]) or topology.number[topology.nodes[pair[0]]]
                names.append(f"{title} {end}.{letter}")
                pairs.append(pair)
                # Every terminal counts current in the direction away from the first.
                weight = (-1 if terminal else 1) / element.rated_amps[terminal]
                if element.kind == "transformer":
                    of_transformer.setdefault(element.name, []).append((len(names) - 1, k, weight))
                columns += ends
                values += [weight * siemens for siemens in rows[k]]
                starts.append(len(columns))
    if unrated:
        notes.append(f"{listed(unrated)}: no rating, so the loading is not monitored")
    if by_default:
        notes.append(f"line {listed(by_default)}: rated {DEFAULT_AMPS:g} A, which is OpenDSS's default for normamps")
    n = base_volts.size
    current = sparse.csr_array((values, np.array(columns, int) % (n + 1), starts), (len(names), n + 1), dtype=complex)
    return Branches(tuple(names), current[:, :n] @ sparse.diags_array(base_volts), incidence(pairs, n)), of_transformer


def _monitored(
    element: Element, ends: list[int], rows: list[list[complex]], base_volts: np.ndarray
) -> list[tuple[int, str, int, Pair]]:
    """Terminal, its name, the row of the element's matrix, and the voltage that sets the reference angle."""
    width = len(element.nodes[0])
    if element.kind == "line":
        charging = max(abs(a + b) for row in rows[:width] for a, b in zip(row[:width], row[width:], strict=True))
        both = charging * base_volts[max(ends)] > CHARGING_PU * element.rated_amps[0] or GROUND in ends[:width]
        return [
            (k // width, "to" if k >= width else "from", k, (ends[k], GROUND))
            for k in range(2 * width if both else width)
            if ends[k] != GROUND
        ]
    monitors = []
    for terminal in range(len(element.nodes)):
        first, name = terminal * width, f"winding{terminal + 1}"
        if element.n_phases == 1:
            k, other = (first, first + 1) if ends[first] != GROUND else (first + 1, first)
            monitors.append((terminal, name, k, (ends[k], ends[other])))
        else:
            monitors += [(terminal, name, k, (ends[k], GROUND)) for k in range(first, first + element.n_phases)]
    return [monitor for monitor in monitors if monitor[3][0] != GROUND]
