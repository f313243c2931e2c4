"""Estimating how far forecast errors can move a feeder's voltages and currents, from a few AC flows."""

import numpy as np

from flexcore.problems.uncertainty import unit
from tdflex.feeders.grid.power_flows import LinearModel

CAPTURED_SHARE = 0.995  # of each output's linear worst case that some chosen direction must reach: it is within 5.7°
NEGLIGIBLE_PU = 1e-6  # an output that falls short of that share by no more than this needs no direction of its own
MAX_EXTRA_DIRECTIONS = 16  # besides the axes; each costs two AC flows
RANGE_FACTOR = 1.05  # widens the range that the flows show, since the true worst case lies between the directions


def extreme_errors(linear: LinearModel) -> np.ndarray:
    """Errors (S, K) whose flows come near the worst case of every output: first zero, and then unit vectors ±u.

    In the linear model an output with the gradient g moves most, by |g|, along g / |g|. The directions u start as the
    K axes. A greedy heuristic then adds the gradient of the output whose worst case is missed by most, until

        max_u |g u| >= CAPTURED_SHARE |g|        for every output.
    """
    gradients = linear.per_direction
    K = gradients.shape[1]
    worst_cases = np.linalg.norm(gradients, axis=1)
    if not worst_cases.any():
        return np.zeros((1, K))

    directions = list(np.eye(K))
    for _ in range(MAX_EXTRA_DIRECTIONS):
        captured = np.abs(gradients @ np.transpose(directions)).max(axis=1)
        missed = worst_cases * CAPTURED_SHARE - captured
        if not missed.max() > NEGLIGIBLE_PU:
            break
        directions.append(unit(gradients[missed.argmax()]))
    return np.vstack([np.zeros(K), directions, -np.array(directions)])


def range_over_errors(values: np.ndarray) -> np.ndarray:
    """Each output's lowest and highest value (2, outputs) over the uncertainty set.

    `values` (S, outputs) are for errors all round the set, of which the first is zero.
    """
    at_forecast = values[0]
    extremes = np.array([values.min(axis=0), values.max(axis=0)])
    return at_forecast + RANGE_FACTOR * (extremes - at_forecast)


def real_and_imaginary(current_pu: np.ndarray) -> np.ndarray:
    """The directions (2, branches) with which `Grid.linearise` follows both parts of every branch's current."""
    return np.outer([1, 1j], np.ones(len(current_pu)))
