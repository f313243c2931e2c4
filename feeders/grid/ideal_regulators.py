"""Regulators with continuous taps and no dead band, which is how the aggregator models them."""

from collections import defaultdict

import numpy as np

from tdflex.feeders.grid.control_bank import ControlBank

AT_LIMIT = 1e-3  # of a tap: one this near its limit is at it, because so small a move may not be made
PARALLEL_RCOND = 1e-4  # regulators whose effects differ by a smaller share act as one, as parallel transformers do

# Heuristics of the iteration. The taps move when the flow's step is below WAIT_PU_PER_TAP for each tap of their last
# move, because the loads have then mostly responded to it. That threshold is kept between the other two.
WAIT_PU_PER_TAP = 1e-3
LEAST_WAIT_PU = 1e-5 / 10  # a tenth of the step at which real controls read
MOST_WAIT_PU = 3e-3  # also the threshold for the first move
OVERSHOOT_RATIO = 3  # a move that undoes more than the last one divided by this is an oscillation
DAMPING = 1.4  # each oscillation divides the sample's later moves by this


class IdealRegulators:
    """The R regulators of a bank, taken as ideal. Capacitors stay as they are.

    In control equilibrium each tap t and its reading r meet one of these complementarity conditions:

        lowest <= t <= highest  and  r = target,    and the regulator is *free*;
        t = lowest   and  t_wanted < lowest;
        t = highest  and  t_wanted > highest,

    where t_wanted = t + (target - r) / (dr / dt) is the tap that it would take if it had no limits.

    Parameters
    ----------
    bank : ControlBank
    slopes : (R, R) array
        About how each regulator's reading changes with each one's tap.
    """

    def __init__(self, bank: ControlBank, slopes: np.ndarray) -> None:
        self._bank = bank
        self._slopes = slopes
        self._own_slopes = slopes.diagonal()[:, None]
        self.indices = np.array(list(bank.regulators), dtype=int)  # among the controls
        self._targets = np.array([each.target for each in bank.regulators.values()])[:, None]
        self._lowest = bank.lowest[self.indices, None]
        self._highest = bank.highest[self.indices, None]
        self._inverses: dict[bytes, np.ndarray] = {}  # for each set of free regulators that has been met

    def wanted(self, positions: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """t_wanted (R, S), for all the controls' `positions` (controls, S) and all `readings` (sensors, S)."""
        return positions[self.indices] + self._errors(readings) / self._own_slopes

    def free(self, positions: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Whether each regulator is free (R, S), and not pressing against a limit."""
        taps = positions[self.indices]
        wanted = self.wanted(positions, readings)
        held_low = (taps <= self._lowest + AT_LIMIT) & (wanted < self._lowest)
        held_high = (taps >= self._highest - AT_LIMIT) & (wanted > self._highest)
        return ~(held_low | held_high)

    def at_limit(self, taps: np.ndarray) -> np.ndarray:
        return (taps <= self._lowest + AT_LIMIT) | (taps >= self._highest - AT_LIMIT)

    def inverse(self, slopes: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The matrix (R, R) from changes of the readings to the moves of the `free` (R,) taps that cause them.

        It is the pseudo-inverse of the free regulators' block of `slopes`, with each reading in units of its target.
        Regulators in parallel make that block singular, and then share their move.
        """
        relative_slopes = slopes / self._targets * np.outer(free, free)
        return np.linalg.pinv(relative_slopes, rcond=PARALLEL_RCOND) / self._targets.T

    def moves(self, local_state: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The moves dt (R, S) that meet the conditions if the readings change by slopes @ dt.

        This is an active-set method. Each pass solves for the free taps with the others at their limits. Then a tap
        that has passed a limit is held there, and one that no longer presses against its limit is freed.
        """
        readings = self._bank.readings(local_state, positions)
        errors = self._errors(readings)
        free = self.free(positions, readings)
        start = positions[self.indices]
        taps = start
        for _ in range(len(start) + 1):
            taps = np.where(free, start, taps)
            taps = taps + self._free_moves(free, errors - self._slopes @ (taps - start))

            further_move = (errors - self._slopes @ (taps - start)) / self._own_slopes
            outward = np.where(taps >= self._highest - AT_LIMIT, 1, -1)
            pressing = further_move * outward > 0
            within_limits = (self._lowest <= taps) & (taps <= self._highest)
            next_free = np.where(free, within_limits, ~pressing)
            taps = np.clip(taps, self._lowest, self._highest)
            if np.array_equal(next_free, free):
                break
            free = next_free
        return taps - start

    def _errors(self, readings: np.ndarray) -> np.ndarray:
        return self._targets - readings[: len(self.indices)]

    def _free_moves(self, free: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The moves (R, S) of the `free` (R, S) taps that cancel their `errors` (R, S)."""
        moves = np.empty_like(errors)
        if free.all():
            moves[:] = self._cached_inverse(free[:, 0].tobytes()) @ errors
            return moves
        samples_by_pattern = defaultdict(list)
        for sample, pattern in enumerate(free.T):
            samples_by_pattern[pattern.tobytes()].append(sample)
        for key, samples in samples_by_pattern.items():
            moves[:, samples] = self._cached_inverse(key) @ errors[:, samples]
        return moves

    def _cached_inverse(self, free_bytes: bytes) -> np.ndarray:
        if free_bytes not in self._inverses:
            self._inverses[free_bytes] = self.inverse(self._slopes, np.frombuffer(free_bytes, dtype=bool))
        return self._inverses[free_bytes]


class IdealControlIteration:
    """Takes one batch of `count` samples to the equilibrium of ideal regulators.

    It is a damped chord method, t <- t + damping * moves, with the same slopes throughout. It runs between the
    iterations of the power flow, without waiting for that to converge.
    """

    # Holding a voltage exactly can take a load across its jump and back for ever. By this iteration, each load is
    # about on its final side.
    bands_held_from: int | None = 18

    def __init__(self, regulators: IdealRegulators, count: int) -> None:
        self._regulators = regulators
        self._wait_pu = np.full(count, MOST_WAIT_PU)
        self._last_moves = np.zeros((len(regulators.indices), count))
        self._damping = np.ones(count)

    def next_positions(
        self, local_state: np.ndarray, positions: np.ndarray, step_pu: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        ready = np.flatnonzero(step_pu < self._wait_pu[samples])
        if not ready.size:
            return positions
        moves = self._damped_moves(local_state[:, ready], positions[:, ready], samples[ready])
        moved = positions.copy()
        moved[np.ix_(self._regulators.indices, ready)] += moves
        return moved

    def _damped_moves(self, local_state: np.ndarray, positions: np.ndarray, samples: np.ndarray) -> np.ndarray:
        regulators = self._regulators
        moves = regulators.moves(local_state, positions)
        last_moves = self._last_moves[:, samples]
        oscillating = (moves * last_moves).sum(axis=0) < -np.square(last_moves).sum(axis=0) / OVERSHOOT_RATIO
        self._damping[samples] /= np.where(oscillating, DAMPING, 1)
        reaches_limit = regulators.at_limit(positions[regulators.indices] + moves)
        moves *= np.where(reaches_limit, 1, self._damping[samples])  # a damped tap would never arrive at its limit

        self._last_moves[:, samples] = moves
        self._wait_pu[samples] = np.clip(WAIT_PU_PER_TAP * np.abs(moves).max(axis=0), LEAST_WAIT_PU, MOST_WAIT_PU)
        return moves
