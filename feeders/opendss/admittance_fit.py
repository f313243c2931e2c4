"""How a tap or a capacitor's steps change an element's admittance, found from OpenDSS's own matrices.

The admittance is Y(u) = Y0 + u Y1 + u^2 Y2, where Y0 is that of the base flow and u is the control's setting:

    for a tap,   u = (turns in the base flow) / turns - 1, since the winding's rows and columns are multiplied by 1 + u;
    for a bank,  u = steps - (steps in the base flow), and Y2 = 0.

Y1 and Y2 are fitted by least squares to the matrices at a few positions. The form is exact for an ordinary winding and
for equal steps, so a residual shows that the element is of another kind.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tdflex.feeders.grid.circuit import GROUND
from tdflex.feeders.opendss.actuators import Actuator, CapacitorBank, Tap
from tdflex.feeders.opendss.elements import OPEN_SIEMENS, Element, primitive_admittance
from tdflex.feeders.opendss.session import Session

TAP_SAMPLES = 4  # two more than the unknowns, so that a wrong form leaves a residual
FIT_ERROR = 1e-9  # of an element's largest admittance: above rounding, and far below any real change
STAR_LEAK = 1e-8  # the share of a bank that stays in when it is off, so that its own star point keeps a voltage


class AdmittanceChange(NamedTuple):
    """Y1 and Y2, in siemens."""

    first: np.ndarray
    second: np.ndarray


def fit_admittance_changes(
    session: Session, actuators: Sequence[Actuator], elements: Mapping[str, Element], conductor_of: np.ndarray
) -> dict[str, AdmittanceChange]:
    """The change of each actuator's element that has the form above. The session ends at the positions that it had."""
    starts = [actuator.position(session) for actuator in actuators]
    samples = [_sample_positions(session, actuator) for actuator in actuators]
    matrices = _admittances_at(session, actuators, samples)

    changes = {}
    for k, actuator in enumerate(actuators):
        actuator.move_to(session, starts[k])
        element = elements[actuator.element]
        terms = _setting_terms(actuator, samples[k] - starts[k])
        change = _fit(element.siemens, terms, matrices[k])
        if change is None:
            continue
        if isinstance(actuator, CapacitorBank):
            change = change._replace(first=_allow_for_star_point(element, change.first, conductor_of))
        changes[actuator.element] = change
    if actuators:
        session.build_matrix()
    return changes


def _sample_positions(session: Session, actuator: Actuator) -> np.ndarray:
    if isinstance(actuator, CapacitorBank):
        return np.arange(actuator.n_steps + 1.0)
    n_taps = session.select_winding(actuator.element, actuator.winding).NumTaps
    return np.linspace(-0.5, 0.5, TAP_SAMPLES) * n_taps


def _admittances_at(
    session: Session, actuators: Sequence[Actuator], samples: list[np.ndarray]
) -> list[list[np.ndarray]]:
    """For each actuator, its element's admittance at each of its sample positions.

    OpenDSS rebuilds the whole circuit's matrix each time, so all actuators move together. One that has run out of
    positions starts again.
    """
    matrices: list[list[np.ndarray]] = [[] for _ in actuators]
    n_rounds = max(map(len, samples), default=0)
    for round_number in range(n_rounds):
        for actuator, positions in zip(actuators, samples, strict=True):
            actuator.move_to(session, positions[round_number % len(positions)])
        session.build_matrix()
        for actuator, positions, its_matrices in zip(actuators, samples, matrices, strict=True):
            if round_number < len(positions):
                its_matrices.append(primitive_admittance(session.select(actuator.element)))
    return matrices


def _setting_terms(actuator: Actuator, moves: np.ndarray) -> np.ndarray:
    """The factors of Y1 and Y2, (samples, 2), after these moves from the position of the base flow."""
    if isinstance(actuator, Tap):
        u = 1 / (1 + moves * actuator.step_pu / actuator.start_pu) - 1
        return np.column_stack([u, u**2])
    return np.column_stack([moves, np.zeros_like(moves)])


def _fit(base_siemens: np.ndarray, terms: np.ndarray, matrices: list[np.ndarray]) -> AdmittanceChange | None:
    added = (np.array(matrices) - base_siemens).reshape(len(terms), -1)
    coefficients = np.linalg.lstsq(terms, added)[0]
    residual = np.abs(terms @ coefficients - added).max()
    if residual <= FIT_ERROR * np.abs(matrices).max() + OPEN_SIEMENS:
        first, second = coefficients.reshape(2, *base_siemens.shape)
        return AdmittanceChange(first, second)
    return None


def _allow_for_star_point(bank: Element, siemens: np.ndarray, conductor_of: np.ndarray) -> np.ndarray:
    """The admittance Y of one step, adjusted if the bank's star point is not grounded.

    If the bank is off in the base flow, its star point is not in the circuit's state. Kron reduction eliminates it:
    Y - Y S pinv(S' Y S) S' Y, where S has a column for each such node, with ones at the conductors that are on it.
    """
    nodes = bank.all_nodes
    eliminated = sorted({node for node in nodes if node != GROUND and conductor_of[node] == GROUND})
    if eliminated:
        S = np.equal.outer(nodes, eliminated).astype(float)
        return siemens - siemens @ S @ np.linalg.pinv(S.T @ siemens @ S) @ S.T @ siemens
    star_nodes = nodes[len(bank.nodes[0]) :]
    if any(node != GROUND for node in star_nodes):
        return siemens * (1 - STAR_LEAK)
    return siemens
