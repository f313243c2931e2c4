"""How real regulators and capacitors move while a batch of power flows is solved."""

from typing import Protocol

import numpy as np

from tdflex.feeders.grid.control_bank import ControlBank
from tdflex.feeders.grid.controls import Capacitor, Regulator

FIRST_READING_PU = 1e-5  # the controls read their sensors once the flow's step is below this
FINAL_READING_PU = 1e-8  # and again from here, so that they are in equilibrium in the flow that is reported
MAX_ROUNDS = 200  # of moves: more than every tap in turn needs
MAX_CAPACITOR_REVERSALS = 5
MAX_TAP_REVERSALS = 40  # regulators in series reverse often as they settle, and follow each reversal of a capacitor


class ControlIteration(Protocol):
    """Moves the controls between the iterations of one batch of power flows."""

    bands_held_from: int | None  # the iteration from which each load stays on its side of any jump in its law

    def next_positions(
        self, local_state: np.ndarray, positions: np.ndarray, step_pu: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        """The controls' positions for the next iteration, in the shape of `positions`, which must not be changed.

        Parameters
        ----------
        local_state : (len(bank.states), S) array
        positions : (controls, S) array
        step_pu : (S,) array
            How far each sample's voltages moved in the last iteration.
        samples : (S,) array
            The index in the batch of each sample that is still being solved.
        """


class DiscreteControlIteration:
    """Whole taps and steps, with dead bands and in the order of the delays, for one batch of `count` samples.

    In each round, once a sample's flow has nearly converged, every control works out the move that it wants. Those
    with the least delay make theirs, and the flow converges again. The sample is in control equilibrium when no
    control wants to move.

    A control that has reversed its direction too often is *hunting*. It may not reverse again, so that the others can
    settle.
    """

    bands_held_from: int | None = None

    def __init__(self, bank: ControlBank, count: int) -> None:
        self._bank = bank
        self._max_reversals = np.full((len(bank), 1), MAX_CAPACITOR_REVERSALS)
        self._max_reversals[list(bank.regulators)] = MAX_TAP_REVERSALS

        self._rounds = np.zeros(count, dtype=int)
        self._read_since_move = np.zeros(count, dtype=bool)
        self._was_blocked = np.zeros(count, dtype=bool)
        self._last_move = np.zeros((len(bank), count))
        self._reversals = np.zeros((len(bank), count))
        self._has_opened = np.zeros((len(bank), count), dtype=bool)  # whether it has switched off altogether

    @property
    def hunting(self) -> np.ndarray:
        """Whether each sample's controls failed to reach an equilibrium."""
        return self._was_blocked | (self._rounds >= MAX_ROUNDS)

    def next_positions(
        self, local_state: np.ndarray, positions: np.ndarray, step_pu: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        reading_step_pu = np.where(self._read_since_move[samples], FINAL_READING_PU, FIRST_READING_PU)
        ready = (step_pu < reading_step_pu) & (self._rounds[samples] < MAX_ROUNDS)
        if not ready.any():
            return positions
        moves = np.zeros_like(positions)
        moves[:, ready] = self._round(local_state[:, ready], positions[:, ready], samples[ready])
        return positions + moves

    def _round(self, local_state: np.ndarray, positions: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The moves (controls, S) of one round, for samples that are ready for it."""
        readings = self._bank.readings(local_state, positions)
        wanted, delays = self._wanted_moves(readings, positions, self._has_opened[:, samples])

        last_move = self._last_move[:, samples]
        blocked = (self._reversals[:, samples] >= self._max_reversals) & (wanted * last_move < 0)
        delays = np.where(blocked | (wanted == 0), np.inf, delays)
        moves_first = ~blocked & (delays == delays.min(axis=0))
        moves = wanted * moves_first

        any_moved = moves.any(axis=0)
        self._rounds[samples] += any_moved
        self._read_since_move[samples] = ~any_moved
        self._was_blocked[samples] |= blocked.any(axis=0)
        self._reversals[:, samples] += moves * last_move < 0
        self._last_move[:, samples] = np.where(moves != 0, moves, last_move)
        self._has_opened[:, samples] |= (moves < 0) & (positions + moves == 0)
        return moves

    def _wanted_moves(
        self, readings: np.ndarray, positions: np.ndarray, has_opened: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The move that each control wants and its delay, both (controls, S). Without a move, a delay means nothing."""
        moves = np.zeros_like(positions)
        delays = np.zeros_like(positions)
        for sensor, (k, regulator) in enumerate(self._bank.regulators.items()):
            moves[k] = _tap_move(regulator, readings[sensor], positions[k])
            delays[k] = regulator.delay
        for k, capacitor in self._bank.capacitors.items():
            moves[k], delays[k] = self._capacitor_move(capacitor, readings, positions[k])
            delays[k, has_opened[k] & (moves[k] > 0)] += capacitor.dead_time
        return moves, delays

    def _capacitor_move(
        self, capacitor: Capacitor, readings: np.ndarray, position: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The move (S,) and the delay (S,) of the first trigger that calls for a possible move."""
        move = np.zeros_like(position)
        delay = np.zeros_like(position)
        for trigger in reversed(capacitor.triggers):  # so that earlier triggers overwrite later ones
            reading = readings[self._bank.sensors.index(trigger.sensor)]
            fires = reading > trigger.threshold if trigger.above else reading < trigger.threshold
            after = position + trigger.move
            fires &= (capacitor.lowest <= after) & (after <= capacitor.highest)
            move[fires] = trigger.move
            delay[fires] = capacitor.delay if trigger.delay is None else trigger.delay
        return move, delay


def _tap_move(regulator: Regulator, reading: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The move (S,) that a regulator wants, by the rule in `Regulator`."""
    error = regulator.target - reading
    taps = error / regulator.per_tap
    if not regulator.stepless:
        whole_taps = np.round(taps)
        taken = np.floor(regulator.move_fraction * np.abs(whole_taps) + 1e-9)  # a whole product must not round down
        taps = np.sign(whole_taps) * np.clip(taken, 1, regulator.max_taps_per_round)
    out_of_band = np.abs(error) > regulator.half_band
    wanted = position + taps * out_of_band

    # A tap that starts beyond a limit may stay there, but goes no further.
    lowest = np.minimum(regulator.lowest, position)
    highest = np.maximum(regulator.highest, position)
    return np.clip(wanted, lowest, highest) - position
