"""All of a circuit's controls together, for many samples at once: what they read, and what they change."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.controls import Capacitor, Change, Control, Phasors, Regulator, Sensor

REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "mean": np.ndarray.mean,
    "min": np.ndarray.min,
    "max": np.ndarray.max,
}


class ControlBank:
    """A circuit's controls. Samples are columns, so `positions` are (controls, S).

    Attributes
    ----------
    regulators, capacitors : dict
        The controls of each kind, by their index among all.
    start, lowest, highest : (controls,) arrays
        The positions in the base flow, and their limits.
    sensors : list
        One for each regulator, in their order, and then those that the capacitors read.
    changed : (m,) array
        The states whose admittance some control changes.
    states : array
        `changed`, and then the other states that some sensor reads. A `local_state` is these rows of the state.
    """

    def __init__(self, controls: Sequence[Control]) -> None:
        self.controls = tuple(controls)
        self.regulators = {k: each for k, each in enumerate(controls) if isinstance(each, Regulator)}
        self.capacitors = {k: each for k, each in enumerate(controls) if isinstance(each, Capacitor)}
        self.start = np.array([each.start for each in controls], dtype=float)
        self.lowest = np.array([each.lowest for each in controls], dtype=float)
        self.highest = np.array([each.highest for each in controls], dtype=float)
        self._index_of = {each.name: k for k, each in enumerate(controls)}

        self.sensors: list[Sensor] = [each.sensor for each in self.regulators.values()]
        capacitor_sensors = [trigger.sensor for each in self.capacitors.values() for trigger in each.triggers]
        self.sensors += dict.fromkeys(capacitor_sensors)
        sensed = [sensor.phasors for sensor in self.sensors]
        sensed += [sensor.current for sensor in self.sensors if sensor.current]

        admittance_terms = [term for each in controls for term in _change_terms(each.admittance)]
        self.changed = _used_columns([*admittance_terms, *(term.T for term in admittance_terms)])
        read = _used_columns([term for phasors in sensed for term in _phasor_terms(phasors)])
        self.states = np.append(self.changed, np.setdiff1d(read, self.changed))

        self._admittance_terms = _flattened_blocks(admittance_terms, self.changed)
        self._local_terms = {}
        for phasors in sensed:
            self._local_terms[phasors] = np.array([term[:, self.states].toarray() for term in _phasor_terms(phasors)])

    def __len__(self) -> int:
        return len(self.controls)

    def settings(self, positions: np.ndarray) -> np.ndarray:
        """Each control's setting u, in the shape of `positions`."""
        return np.array([each.setting(position) for each, position in zip(self.controls, positions, strict=True)])

    def added_admittance(self, positions: np.ndarray) -> np.ndarray:
        """dY (S, m, m) among the `changed` states, which is the sum over the controls of u first + u^2 second."""
        u = self.settings(positions)
        coefficients = np.stack([u, u**2], axis=1).reshape(2 * len(u), -1)
        m = len(self.changed)
        return (self._admittance_terms @ coefficients).T.reshape(-1, m, m)

    def added_currents(self, positions: np.ndarray) -> sparse.csr_array:
        """What one sample's `positions` (controls,) add to the matrix `Branches.current`."""
        added = 0 * self.controls[0].currents.first
        for control, u in zip(self.controls, self.settings(positions).tolist(), strict=True):
            if u:
                added = added + (u * control.currents.first + u**2 * control.currents.second)
        return sparse.csr_array(added)

    def readings(self, local_state: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """What the sensors read (sensors, S)."""
        settings = self.settings(positions)
        readings = np.empty((len(self.sensors), local_state.shape[1]))
        for k, sensor in enumerate(self.sensors):
            values = self._evaluate(sensor.phasors, local_state, settings)
            if sensor.current:
                readings[k] = (values * self._evaluate(sensor.current, local_state, settings).conj()).imag.sum(axis=0)
            elif len(values) == 1:
                readings[k] = np.abs(values[0])
            else:
                readings[k] = REDUCTIONS[sensor.pick](np.abs(values), axis=0)
        return readings

    def gradients(self, local_state: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """For one sample, G (sensors, len(states)) such that the readings change by Re(G dx) with the local state x.

        For phasors v = V x and currents i = I x,

            d|v| = Re(exp(-j angle(v)) V dx),    d Im(v conj(i)) = Re(j (conj(v) I - conj(i) V) dx).

        A sensor that reads the least or greatest magnitude follows that phasor, or the mean of those that tie.
        """
        settings = self.settings(positions)[:, None]
        identity = np.eye(len(local_state))
        gradients = np.empty((len(self.sensors), len(local_state)), dtype=complex)
        for k, sensor in enumerate(self.sensors):
            phasor_rows = self._evaluate(sensor.phasors, identity, settings)
            values = phasor_rows @ local_state
            if sensor.current:
                current_rows = self._evaluate(sensor.current, identity, settings)
                currents = current_rows @ local_state
                gradients[k] = 1j * (values.conj() @ current_rows - currents.conj() @ phasor_rows)
            else:
                weights = _pick_weights(np.abs(values), sensor.pick)
                gradients[k] = (weights * np.exp(-1j * np.angle(values))) @ phasor_rows
        return gradients

    def _evaluate(self, phasors: Phasors, local_state: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """(base + u first + u^2 second) x, for the setting u of the control that the phasors follow."""
        terms = self._local_terms[phasors] @ local_state
        if phasors.change is None:
            return terms[0]
        base, first, second = terms
        u = settings[self._index_of[phasors.follows]]
        return base + u * (first + u * second)


def _pick_weights(magnitudes: np.ndarray, pick: str) -> np.ndarray:
    """The share that each magnitude has in a sensor's reading."""
    if pick == "mean":
        return np.ones(len(magnitudes)) / len(magnitudes)
    picked = magnitudes == REDUCTIONS[pick](magnitudes)
    return picked / picked.sum()


def _change_terms(change: Change | None) -> list[sparse.csr_array]:
    return [change.first, change.second] if change else []


def _phasor_terms(phasors: Phasors) -> list[sparse.csr_array]:
    return [phasors.base, *_change_terms(phasors.change)]


def _used_columns(matrices: Sequence[sparse.sparray]) -> np.ndarray:
    """The columns in which any of the matrices has an entry."""
    columns = [matrix.nonzero()[1] for matrix in matrices]
    return np.unique(np.concatenate([np.zeros(0, dtype=int), *columns]))


def _flattened_blocks(matrices: Sequence[sparse.csr_array], states: np.ndarray) -> sparse.csr_array:
    """A column for each matrix, which holds its block among `states`, row after row."""
    if not len(states):
        return sparse.csr_array((0, len(matrices)))
    blocks = [matrix[states][:, states].reshape(1, -1) for matrix in matrices]
    return sparse.csr_array(sparse.vstack(blocks).T)
