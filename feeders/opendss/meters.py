"""An OpenDSS circuit's volts and amps as rows over its state, and how taps and capacitor steps change them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.circuit import GROUND, Pair, incidence
from tdflex.feeders.grid.controls import Change, Phasors
from tdflex.feeders.opendss.actuators import Actuator, Steps, Tap
from tdflex.feeders.opendss.elements import Element, siemens_of
from tdflex.feeders.opendss.session import Session

FIT_ERROR = 1e-9  # of an element's largest admittance: above rounding, and far below any real change
STAR_LEAK = 1e-8  # the share of a bank that stays in when it is off, so that its own star point keeps a voltage


class Meters:
    """`conductor` and `volts` are given for each node. `monitors` makes loadings from each transformer's amps."""

    def __init__(
        self,
        elements: Sequence[Element],
        conductor: np.ndarray,
        volts: np.ndarray,
        base_volts: np.ndarray,
        monitors: Mapping[str, list[tuple[int, int, float]]],
        n_monitors: int,
    ) -> None:
        self.elements, self.volts = {element.name: element for element in elements}, volts
        self.state = volts[conductor != GROUND] / base_volts
        self.changes: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # of each element's siemens, as in a Change
        self.moved_by: dict[str, str] = {}
        self._conductor, self._base_volts = conductor, base_volts
        self._monitors, self._n_monitors = monitors, n_monitors

    def fit(self, session: Session, actuators: Sequence[Actuator]) -> None:
        """Find `changes` from OpenDSS's own matrices at other positions. Those that no Change fits are left out."""
        starts = [each.position(session) for each in actuators]
        probes = [self._probes(session, each) for each in actuators]
        seen: list[list[np.ndarray]] = [[] for _ in actuators]
        for turn in range(max(map(len, probes), default=0)):
            for each, positions in zip(actuators, probes, strict=True):
                each.put(session, positions[turn % len(positions)])
            session.build_matrix()
            for each, matrices in zip(actuators, seen, strict=True):
                matrices.append(siemens_of(session.select(each.element)))
        for each, start, positions, matrices in zip(actuators, starts, probes, seen, strict=True):
            each.put(session, start)
            base, u = self.elements[each.element].siemens, positions - start
            if isinstance(each, Tap):
                u = 1 / (1 + u * each.step_pu / each.start_pu) - 1
            powers = np.column_stack([u, u**2 * isinstance(each, Tap)])
            added = (np.array(matrices[: len(u)]) - base).reshape(len(u), -1)
            parts = np.linalg.lstsq(powers, added)[0]
            if np.abs(powers @ parts - added).max() <= FIT_ERROR * np.abs(matrices).max() + 1e-11:
                first, second = parts.reshape(2, *base.shape)
                self.changes[each.element] = (self._per_step(each, first) if isinstance(each, Steps) else first), second
        if actuators:
            session.build_matrix()

    @staticmethod
    def _probes(session: Session, actuator: Actuator) -> np.ndarray:
        if isinstance(actuator, Steps):
            return np.arange(actuator.count + 1.0)
        actuator.position(session)  # which selects the winding
        return np.linspace(-0.5, 0.5, 4) * session.circuit.Transformers.NumTaps

    def _per_step(self, steps: Steps, siemens: np.ndarray) -> np.ndarray:
        """A star point that is not in the state, because the bank is off in the base flow, is eliminated."""
        nodes = np.ravel(self.elements[steps.element].nodes)
        if hidden := sorted({node for node in nodes if node != GROUND and self._conductor[node] == GROUND}):
            spread = (nodes[:, None] == hidden).astype(float)
            return siemens - siemens @ spread @ np.linalg.pinv(spread.T @ siemens @ spread) @ spread.T @ siemens
        star = self.elements[steps.element].nodes[1:]
        return siemens * (1 - STAR_LEAK) if any(node != GROUND for nodes in star for node in nodes) else siemens

    def phasors(self, pairs: Sequence[Pair], weight: float, plus: Phasors | None = None) -> Phasors:
        """The volts across pairs of nodes, times `weight`."""
        rows = weight * self._across(pairs)
        return replace(plus, base=plus.base + rows) if plus else Phasors(rows)

    def amps(self, element: str, conductors: list[int], weight: complex) -> Phasors:
        """The amps into some of an element's conductors, times `weight`."""
        pick = weight * np.eye(len(self.elements[element].siemens))[conductors]
        base = sparse.csr_array(pick @ self.elements[element].siemens) @ self._terminals(element)
        if element not in self.moved_by:
            return Phasors(base)
        return Phasors(base, self._change(sparse.csr_array(pick), element), self.moved_by[element])

    def admittance(self, element: str) -> Change:
        return self._change(self._terminals(element).T / 1e6, element)

    def loadings(self, element: str) -> Change:
        rows, conductors, weights = np.reshape(self._monitors.get(element, []), (-1, 3)).T
        shape = self._n_monitors, len(self.elements[element].siemens)
        return self._change(sparse.csr_array((weights, (rows.astype(int), conductors.astype(int))), shape), element)

    def _change(self, left: sparse.sparray, element: str) -> Change:
        right = self._terminals(element)
        return Change(*(sparse.csr_array(left @ sparse.csr_array(part) @ right) for part in self.changes[element]))

    def _terminals(self, element: str) -> sparse.csr_array:
        return self._across([(node, GROUND) for nodes in self.elements[element].nodes for node in nodes])

    def _across(self, pairs: Sequence[Pair]) -> sparse.csr_array:
        ends = [(self._conductor[start], self._conductor[end]) for start, end in pairs]
        return sparse.csr_array(incidence(ends, self._base_volts.size) @ sparse.diags_array(self._base_volts))
