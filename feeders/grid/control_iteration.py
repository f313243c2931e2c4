"""How controls move while a batch of flows is solved: as the real ones do, or as ideal regulators would."""

from collections import defaultdict
from typing import Protocol

import numpy as np

from tdflex.feeders.grid.control_bank import ControlBank

READABLE_PU = 1e-5  # a flow that moves by less has settled enough for a real control to read it
SETTLED_PU = 1e-8  # from here it reads again, so that it is at rest in the flow that is reported
MAX_ROUNDS = 200  # of real moves: more than every tap in turn needs
MAX_TURNS = 5  # a capacitor that turns back so often is hunting. It is left where it is, so that the others can settle
TAP_TURNS = 40  # regulators in a row turn back often as they settle, and follow each turn of a capacitor too
ROUGH_PU = 3e-3  # a flow that moves by less is near enough for an ideal regulator to steer by
ANSWERED_PU_PER_TAP = 1e-3  # and after a move, by less than this for each tap: the loads have then mostly answered it
AT_STOP = 1e-3  # of a tap: a move that small may not be made
TWINS = 1e-4  # regulators whose effects differ by a smaller share act as one, as parallel transformers do


class ControlIteration(Protocol):
    bands_held_from: int | None  # the iteration from which each load stays on its side of any jump in its law

    def __call__(self, near: np.ndarray, positions: np.ndarray, step: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The next positions of these `samples` of the batch, whose voltages last moved by `step`."""


class Acting:
    """Whole taps and steps, within dead bands and in the order of the delays. It serves one batch of `count`."""

    bands_held_from: int | None = None

    def __init__(self, bank: ControlBank, count: int) -> None:
        self._bank, self._rounds = bank, np.zeros(count, dtype=int)
        self._looked = np.zeros(count, dtype=bool)  # since its last move
        self._last, self._turns = np.zeros((2, len(bank), count))
        self._hunting = np.zeros(count, dtype=bool)
        self._most_turns = np.where(np.isin(np.arange(len(bank)), list(bank.regulators)), TAP_TURNS, MAX_TURNS)[:, None]
        self._opened = np.zeros((len(bank), count), dtype=bool)

    @property
    def hunting(self) -> np.ndarray:
        return self._hunting | (self._rounds >= MAX_ROUNDS)

    def __call__(self, near: np.ndarray, positions: np.ndarray, step: np.ndarray, samples: np.ndarray) -> np.ndarray:
        if not (
            ready := (step < np.where(self._looked[samples], SETTLED_PU, READABLE_PU))
            & (self._rounds[samples] < MAX_ROUNDS)
        ).any():
            return positions
        moves = np.zeros_like(positions)
        readings = self._bank.readings(near[:, ready], positions[:, ready])
        which = samples[ready]
        wanted, delays = self._wanted(readings, positions[:, ready], self._opened[:, which])
        parked = (self._turns[:, which] >= self._most_turns) & (wanted * self._last[:, which] < 0)
        self._hunting[which] |= parked.any(axis=0)
        delays = np.where(parked | (wanted == 0), np.inf, delays)
        moves[:, ready] = wanted * ~parked * (delays == delays.min(axis=0))
        self._turns[:, samples] += moves * self._last[:, samples] < 0
        self._last[:, samples] = np.where(moves != 0, moves, self._last[:, samples])
        self._opened[:, samples] |= (moves < 0) & (positions + moves == 0)
        self._looked[samples[ready]] = ~moves[:, ready].any(axis=0)
        self._rounds[samples] += moves.any(axis=0)
        return positions + moves

    def _wanted(self, readings: np.ndarray, positions: np.ndarray, opened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bank, moves, delays = self._bank, np.zeros_like(positions), np.empty_like(positions)
        for reading, (k, regulator) in zip(readings, bank.regulators.items(), strict=False):
            lacking = (regulator.target - reading) / regulator.per_tap
            if not regulator.stepless:
                whole = np.round(lacking)
                taps = np.floor(regulator.eagerness * np.abs(whole) + 1e-9)
                lacking = np.sign(whole) * np.clip(taps, 1, regulator.most_taps)
            wanted = positions[k] + lacking * (np.abs(regulator.target - reading) > regulator.half_band)
            low, high = np.minimum(regulator.lowest, positions[k]), np.maximum(regulator.highest, positions[k])
            moves[k], delays[k] = np.clip(wanted, low, high) - positions[k], regulator.delay
        for k, capacitor in bank.capacitors.items():
            for trigger in reversed(capacitor.triggers):
                reading, after = readings[bank.sensors.index(trigger.sensor)], positions[k] + trigger.move
                calls = reading > trigger.threshold if trigger.above else reading < trigger.threshold
                calls &= (capacitor.lowest <= after) & (after <= capacitor.highest)
                moves[k, calls] = trigger.move
                delays[k, calls] = capacitor.delay if trigger.delay is None else trigger.delay
            delays[k, opened[k] & (moves[k] > 0)] += capacitor.dead_time
        return moves, delays


class Ideal:
    """Each tap is any number between its stops, and holds its reading at its target. Capacitors stay as they are.

    `slopes` (R, R) is about how each regulator's reading changes with each one's position.
    """

    def __init__(self, bank: ControlBank, slopes: np.ndarray) -> None:
        self._bank, self._slopes, self.taps = bank, slopes, np.array(list(bank.regulators), dtype=int)
        self.targets = np.array([each.target for each in bank.regulators.values()])[:, None]
        self._stops = bank.lowest[self.taps, None], bank.highest[self.taps, None]
        self._inverses: dict[bytes, np.ndarray] = {}

    def moves(self, near: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """(R, S): what would bring the readings to their targets, as far as the stops allow."""
        readings, taps = self._bank.readings(near, positions), positions[self.taps]
        lacking = self.targets - readings[: len(taps)]
        free, (low, high), diagonal = (
            self.free(positions, readings),
            self._stops,
            self._slopes.diagonal()[:, None],
        )
        ends = taps
        # A tap that meets its stop leaves the others more to do, and may come free again as they do it.
        for _ in range(len(taps) + 1):
            ends = np.where(free, taps, ends)
            ends = ends + self._free_moves(free, lacking - self._slopes @ (ends - taps))
            pressing = (lacking - self._slopes @ (ends - taps)) / diagonal * np.where(ends >= high - AT_STOP, 1, -1) > 0
            before, free = free, np.where(free, (low <= ends) & (ends <= high), ~pressing)
            ends = np.clip(ends, low, high)
            if np.array_equal(before, free):
                break
        return ends - taps

    def _free_moves(self, free: np.ndarray, lacking: np.ndarray) -> np.ndarray:
        moves, samples = np.empty_like(lacking), defaultdict(list)
        for k, pattern in enumerate(free.T if not free.all() else ()):
            samples[pattern.tobytes()].append(k)
        for key, columns in (samples or {free[:, 0].tobytes(): slice(None)}).items():
            if key not in self._inverses:
                self._inverses[key] = self.inverse(self._slopes, np.frombuffer(key, dtype=bool))
            moves[:, columns] = self._inverses[key] @ lacking[:, columns]
        return moves

    def reaches_stop(self, positions: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return (positions[self.taps] + moves <= self._stops[0] + AT_STOP) | (
            positions[self.taps] + moves >= self._stops[1] - AT_STOP
        )

    def wanted(self, positions: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """The taps (R, S) that the regulators would take if they had no stops."""
        return positions[self.taps] + (self.targets - readings[: len(self.taps)]) / self._slopes.diagonal()[:, None]

    def free(self, positions: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """(R, S): whether each regulator is not pressing against a stop."""
        taps, wanted, (low, high) = positions[self.taps], self.wanted(positions, readings), self._stops
        return ~(((taps <= low + AT_STOP) & (wanted < low)) | ((taps >= high - AT_STOP) & (wanted > high)))

    def inverse(self, slopes: np.ndarray, free: np.ndarray) -> np.ndarray:
        """From changes wanted of the readings to the moves of the `free` regulators that bring them."""
        return np.linalg.pinv(slopes / self.targets * np.outer(free, free), rcond=TWINS) / self.targets.T


class Seeking:
    """Takes one batch of `count` to where ideal regulators rest. A sample whose taps swing to and fro is damped."""

    # Holding a voltage exactly can take a load across its jump and back for ever. By now all are on about their side.
    bands_held_from: int | None = 18

    def __init__(self, ideal: Ideal, count: int) -> None:
        self._ideal, self._wait_pu = ideal, np.full(count, ROUGH_PU)
        self._last, self._share = np.zeros((len(ideal.taps), count)), np.ones(count)

    def __call__(self, near: np.ndarray, positions: np.ndarray, step: np.ndarray, samples: np.ndarray) -> np.ndarray:
        if not (ready := np.flatnonzero(step < self._wait_pu[samples])).size:
            return positions
        moves, which, moved = self._ideal.moves(near[:, ready], positions[:, ready]), samples[ready], positions.copy()
        last = self._last[:, which]
        self._share[which] /= np.where((moves * last).sum(axis=0) < -np.square(last).sum(axis=0) / 3, 1.4, 1)
        moves *= np.where(self._ideal.reaches_stop(positions[:, ready], moves), 1, self._share[which])
        moved[np.ix_(self._ideal.taps, ready)] += moves
        self._last[:, which] = moves
        self._wait_pu[which] = np.clip(ANSWERED_PU_PER_TAP * np.abs(moves).max(axis=0), READABLE_PU / 10, ROUGH_PU)
        return moved
