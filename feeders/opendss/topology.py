"""Which of OpenDSS's nodes are connected to a source, and the admittance matrix between them."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tdflex.feeders.grid.circuit import GROUND, Pair
from tdflex.feeders.opendss.elements import OPEN_SIEMENS, Element
from tdflex.feeders.opendss.loads import Load
from tdflex.feeders.opendss.names import bus_of_node, node_number

FEEDING_CLASSES = ("vsource", "transformer", "autotrans")


class Topology:
    """How the nodes are connected. A *conductor* is a node that tdflex's equations need.

    Arrays over nodes have one more entry at the end, so that GROUND indexes them.

    Attributes
    ----------
    names, bus_of, number : for each node, "bus.number" and the two parts of that.
    source_nodes : the nodes of the voltage sources.
    wires : the two ends of each series conductor. Nodes that are coupled only by induction have no wire.
    load_nodes : every node at which a leg of a load ends.
    is_fed : for each node, whether wires join it to a source, or to a winding that is coupled to one.
    node_of : for each conductor, its node.
    conductor_of : for each node, its conductor, or GROUND if no admittance or load couples it to a source.
    """

    def __init__(self, names: list[str], elements: list[Element], loads: list[Load]) -> None:
        n_nodes = len(names)
        self.names = names
        self.bus_of = [bus_of_node(name) for name in names]
        self.number = [node_number(name) for name in names]
        self.source_nodes = _closed_nodes_of_classes(elements, ["vsource"])
        self.wires = _wires(elements)
        self.load_nodes = {node for load in loads for leg in load.legs for node in leg}
        self._siemens = _nodal_admittance(elements, n_nodes)

        admittance_links = np.transpose(self._siemens.nonzero())
        links = np.vstack([admittance_links, _load_links(loads)])
        is_coupled = _reachable(n_nodes, links, self.source_nodes)
        self.node_of = np.flatnonzero(is_coupled)
        self.conductor_of = np.where(is_coupled, np.cumsum(is_coupled) - 1, GROUND)

        feeding_nodes = _closed_nodes_of_classes(elements, FEEDING_CLASSES)
        self.is_fed = _reachable(n_nodes, self.wires, feeding_nodes) & is_coupled

    def admittance(self, base_volts: np.ndarray) -> sparse.csc_array:
        """The admittance between conductors without the loads, diag(kV) Y diag(kV), in MW at one per unit."""
        base_kv = sparse.diags_array(base_volts / 1e3)
        siemens = self._siemens[self.node_of][:, self.node_of]
        return sparse.csc_array(base_kv @ siemens @ base_kv)


def closed_nodes(element: Element) -> list[int]:
    """The element's nodes, without the ground and those of its open conductors."""
    self_siemens = element.siemens.diagonal().tolist()
    return [
        node
        for node, siemens in zip(element.all_nodes, self_siemens, strict=True)
        if node != GROUND and abs(siemens) > OPEN_SIEMENS
    ]


def component_labels(n_vertices: int, links: Sequence[Pair] | np.ndarray) -> np.ndarray:
    """For each vertex of an undirected graph, the number of its connected component."""
    ends = np.array(links, dtype=np.int32).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(n_vertices, n_vertices))
    _, labels = connected_components(graph, directed=False)
    return labels


def _reachable(n_nodes: int, links: Sequence[Pair] | np.ndarray, starts: Iterable[int]) -> np.ndarray:
    """For each node and then the ground, whether the links join it to one of `starts`."""
    labels = component_labels(n_nodes, links)
    is_reached = np.isin(labels, labels[list(starts)])
    return np.append(is_reached, False)


def _closed_nodes_of_classes(elements: list[Element], classes: Sequence[str]) -> list[int]:
    return [node for element in elements if element.kind in classes for node in closed_nodes(element)]


def _wires(elements: list[Element]) -> list[Pair]:
    wires = []
    for element in elements:
        if element.kind in FEEDING_CLASSES or len(element.nodes) != 2:
            continue
        starts, ends = element.nodes
        for k, wire in enumerate(zip(starts, ends, strict=True)):
            if GROUND not in wire and element.siemens[k, len(starts) + k] != 0:
                wires.append(wire)
    return wires


def _load_links(loads: list[Load]) -> np.ndarray:
    """The pairs of nodes, (links, 2), between which some load draws power."""
    drawing = [load for load in loads if load.kva and not load.is_open]
    legs = [leg for load in drawing for leg in load.legs if GROUND not in leg]
    return np.array(legs, dtype=int).reshape(-1, 2)


def _nodal_admittance(elements: list[Element], n_nodes: int) -> sparse.csr_array:
    """The sum of the elements' primitive admittances, each placed at its nodes, in siemens."""
    row_nodes = []
    column_nodes = []
    for element in elements:
        nodes = element.all_nodes
        for node in nodes:
            row_nodes += [node] * len(nodes)
            column_nodes += nodes
    rows = np.array(row_nodes)
    columns = np.array(column_nodes)
    siemens = np.concatenate([element.siemens.ravel() for element in elements])
    keep = (rows != GROUND) & (columns != GROUND)
    return sparse.csr_array((siemens[keep], (rows[keep], columns[keep])), shape=(n_nodes, n_nodes))
