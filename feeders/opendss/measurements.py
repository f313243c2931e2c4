"""An OpenDSS circuit's volts and amps as linear maps of its per-unit state, and how its controls change those maps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.circuit import GROUND, Pair, incidence
from tdflex.feeders.grid.controls import Change, Phasors
from tdflex.feeders.opendss.admittance_fit import AdmittanceChange
from tdflex.feeders.opendss.base_case import BaseCase
from tdflex.feeders.opendss.branches import Monitor, transformer_monitors


class Measurements:
    """Builds the matrices that the sensors and controls of `grid.controls` hold.

    Attributes
    ----------
    elements : the linear elements, by name.
    changes : for each element that a control may move, how its admittance depends on the control's setting.
    moved_by : for each element that a control does move, the name of that control.
    """

    def __init__(self, case: BaseCase, monitors: list[Monitor]) -> None:
        self.case = case
        self.elements = {element.name: element for element in case.elements}
        self.changes: Mapping[str, AdmittanceChange] = {}
        self.moved_by: Mapping[str, str] = {}
        self._n_monitors = len(monitors)
        self._monitors_of = transformer_monitors(monitors)

    def volts(self, pairs: Sequence[Pair], weight: float, plus: Phasors | None = None) -> Phasors:
        """The volts across pairs of nodes, times `weight`, added to the phasors `plus` if there are any."""
        matrix = weight * self._volts_across(pairs)
        if plus is None:
            return Phasors(matrix)
        return replace(plus, base=plus.base + matrix)

    def amps(self, element: str, rows: list[int], weight: complex) -> Phasors:
        """The amps into some of an element's conductors, times `weight`. `rows` are those of its admittance matrix."""
        siemens = self.elements[element].siemens
        selection = weight * np.eye(len(siemens))[rows]
        matrix = sparse.csr_array(selection @ siemens) @ self._terminal_volts(element)
        if element not in self.moved_by:
            return Phasors(matrix)
        return Phasors(matrix, self._change(sparse.csr_array(selection), element), self.moved_by[element])

    def admittance_change(self, element: str) -> Change:
        """What the element's control adds to the circuit's admittance matrix, in MW at one per unit."""
        return self._change(self._terminal_volts(element).T / 1e6, element)

    def loading_change(self, element: str) -> Change:
        """What the element's control adds to the matrix of the monitors' loadings."""
        monitors = self._monitors_of.get(element, {})
        positions = np.array(list(monitors), dtype=int)
        rows = np.array([monitor.row for monitor in monitors.values()], dtype=int)
        weights = np.array([monitor.weight for monitor in monitors.values()], dtype=float)
        shape = (self._n_monitors, len(self.elements[element].siemens))
        loading_per_amp = sparse.csr_array((weights, (positions, rows)), shape)
        return self._change(loading_per_amp, element)

    def _change(self, per_amp: sparse.sparray, element: str) -> Change:
        """The change of per_amp Y V, where Y is the element's admittance and V maps the state to its volts."""
        to_volts = self._terminal_volts(element)
        change = self.changes[element]
        first = per_amp @ sparse.csr_array(change.first) @ to_volts
        second = per_amp @ sparse.csr_array(change.second) @ to_volts
        return Change(sparse.csr_array(first), sparse.csr_array(second))

    def _terminal_volts(self, element: str) -> sparse.csr_array:
        """The map from the state to the volts at each of the element's conductors."""
        return self._volts_across([(node, GROUND) for node in self.elements[element].all_nodes])

    def _volts_across(self, pairs: Sequence[Pair]) -> sparse.csr_array:
        conductor_of = self.case.topology.conductor_of
        conductor_pairs = [(conductor_of[start], conductor_of[end]) for start, end in pairs]
        across_pu = incidence(conductor_pairs, self.case.n_conductors)
        return sparse.csr_array(across_pu @ sparse.diags_array(self.case.base_volts))
