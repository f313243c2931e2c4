"""All of a circuit's controls together, for many samples at once: what they read, and what they change.

Samples are columns. `positions` are (controls, S), and `near` (len(states), S) is the part of the state that some
control reads or changes.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from tdflex.feeders.grid.controls import Capacitor, Change, Control, Phasors, Regulator, Sensor


class ControlBank:
    def __init__(self, controls: Sequence[Control]) -> None:
        self.controls = tuple(controls)
        self.regulators = {k: each for k, each in enumerate(controls) if isinstance(each, Regulator)}
        self.capacitors = {k: each for k, each in enumerate(controls) if isinstance(each, Capacitor)}
        self.start, self.lowest, self.highest = (
            np.array([getattr(each, key) for each in controls], dtype=float) for key in ("start", "lowest", "highest")
        )
        triggered = dict.fromkeys(trigger.sensor for each in self.capacitors.values() for trigger in each.triggers)
        # The regulators' sensors come first, in their order.
        self.sensors: list[Sensor] = [*(each.sensor for each in self.regulators.values()), *triggered]
        self._number = {each.name: k for k, each in enumerate(controls)}
        phasors = [part for sensor in self.sensors for part in (sensor.phasors, sensor.current) if part]

        changes = [each.admittance for each in controls]
        self.changed = _touched([matrix for change in changes for part in _parts(change) for matrix in (part, part.T)])
        read = _touched([matrix for each in phasors for matrix in (each.base, *_parts(each.change))])
        self.states = np.append(self.changed, np.setdiff1d(read, self.changed))  # `changed` come first
        size = len(self.changed)
        blocks = [part[self.changed][:, self.changed].reshape(1, -1) for change in changes for part in _parts(change)]
        self._blocks = sparse.csr_array(sparse.vstack(blocks).T) if size else sparse.csr_array((0, 2 * len(changes)))
        self._rows = {
            each: np.array([part[:, self.states].toarray() for part in (each.base, *_parts(each.change))])
            for each in phasors
        }

    def __len__(self) -> int:
        return len(self.controls)

    def settings(self, positions: np.ndarray) -> np.ndarray:
        return np.array([each.setting(at) for each, at in zip(self.controls, positions, strict=True)])

    def added_admittance(self, positions: np.ndarray) -> np.ndarray:
        """(S, m, m), among the `changed` states."""
        u, size = self.settings(positions), len(self.changed)
        powers = np.stack([u, u**2], axis=1).reshape(2 * len(u), -1)
        return (self._blocks @ powers).T.reshape(-1, size, size)

    def added_currents(self, positions: np.ndarray) -> sparse.csr_array:
        """What one sample's positions (controls,) add to the branches' `current`."""
        parts = (u * each.currents.first + u**2 * each.currents.second for each, u in self._moved(positions))
        return sparse.csr_array(sum(parts, start=0 * self.controls[0].currents.first))

    def _moved(self, positions: np.ndarray) -> list[tuple[Control, float]]:
        return [(each, u) for each, u in zip(self.controls, self.settings(positions).tolist(), strict=True) if u]

    def readings(self, near: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """(sensors, S)."""
        u, found = self.settings(positions), np.empty((len(self.sensors), near.shape[1]))
        for k, sensor in enumerate(self.sensors):
            values = self._values(sensor.phasors, near, u)
            if sensor.current:
                found[k] = (values * self._values(sensor.current, near, u).conj()).imag.sum(axis=0)
            else:
                found[k] = np.abs(values[0]) if len(values) == 1 else getattr(np.abs(values), sensor.pick)(axis=0)
        return found

    def gradients(self, near: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """For one sample, G (sensors, len(states)) such that the readings change by Re(G d_near)."""
        u, each_state = self.settings(positions)[:, None], np.eye(len(near))
        found = np.empty((len(self.sensors), len(near)), dtype=complex)
        for k, sensor in enumerate(self.sensors):
            rows = self._values(sensor.phasors, each_state, u)
            values = rows @ near
            if sensor.current:
                current = self._values(sensor.current, each_state, u)
                found[k] = 1j * (values.conj() @ current - (current @ near).conj() @ rows)
            else:
                sizes = np.abs(values)
                chosen = np.ones(len(sizes)) if sensor.pick == "mean" else sizes == getattr(sizes, sensor.pick)()
                found[k] = (chosen / chosen.sum() * np.exp(-1j * np.angle(values))) @ rows
        return found

    def _values(self, phasors: Phasors, near: np.ndarray, settings: np.ndarray) -> np.ndarray:
        parts = self._rows[phasors] @ near
        if phasors.change is None:
            return parts[0]
        u = settings[self._number[phasors.follows]]
        return parts[0] + u * (parts[1] + u * parts[2])


def _parts(change: Change | None) -> tuple[sparse.csr_array, ...]:
    return (change.first, change.second) if change else ()


def _touched(matrices: Sequence[sparse.sparray]) -> np.ndarray:
    """The columns in which any of them has an entry."""
    return np.unique(np.concatenate([np.zeros(0, dtype=int), *(matrix.nonzero()[1] for matrix in matrices)]))
