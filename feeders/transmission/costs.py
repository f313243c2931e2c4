"""Generators' costs, checked for convexity and put in the form of `Case.cost` and `Case.cost_segments`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

POINT_ROUNDING = 1e-6  # of a cost's largest value, by which rounded points may miss being convex
MAX_PRICE = 1e12  # for each MWh: many times a market's price cap, in the currency of least worth
MAX_COST_PER_HOUR = 1e4 * MAX_PRICE  # of a unit of 10 GW at that price


@dataclass(frozen=True)
class Cost:
    """Per hour: a polynomial in MW with its highest power first, or the line through `points` of (MW, cost)."""

    polynomial: Sequence[float] = ()
    points: Sequence[Sequence[float]] = ()


def cost_tables(costs: Sequence[Cost], names: Sequence[str], errors: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows [c2, c1, c0] and [generator, slope, intercept]. Adds to `errors` each cost that cannot be used."""
    coefficients = np.zeros((len(costs), 3))
    segments = []
    for gen, (cost, name) in enumerate(zip(costs, names, strict=True)):
        polynomial = np.array([0, 0, 0, *cost.polynomial], float)
        points = np.array(cost.points, float).reshape(-1, 2)
        error = _cost_error(polynomial, points, name)
        if error:
            errors.append(error)
            continue
        coefficients[gen] = polynomial[-3:]
        if len(points):
            slopes, intercepts = _lines_through(points)
            segments += [(gen, slope, intercept) for slope, intercept in zip(slopes, intercepts, strict=True)]
    if not errors and not coefficients.any() and not segments:
        errors.append("has no generator costs, so dispatch and prices would mean nothing; add costs")
    return coefficients, np.array(segments, float).reshape(-1, 3)


def segments_to_zero(costs: Sequence[Cost], gens: Sequence[int]) -> np.ndarray:
    """More rows [generator, slope, intercept], for `gens` that may run below the first point of their cost.

    There a cost follows its first segment. Where that would be negative at zero output, and so pay the generator for
    standing still, it follows the line from the origin to the first point instead.
    """
    segments = []
    for gen in gens:
        if not costs[gen].points:
            continue
        (first_mw, first_cost), (second_mw, second_cost) = costs[gen].points[:2]
        if first_mw > 0 and 0 <= first_cost * second_mw < second_cost * first_mw:
            segments.append((gen, first_cost / first_mw, 0))
    return np.array(segments, float).reshape(-1, 3)


def cost_at_zero(coefficients: np.ndarray, segments: np.ndarray, gen: int) -> float:
    """What a generator costs in an hour with no output."""
    intercepts = segments[segments[:, 0] == gen, 2]
    return coefficients[gen, 2] + max(intercepts, default=0)


def _lines_through(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the intercept of the line from each point to the next."""
    p_mw, per_hour = points.T
    slopes = np.diff(per_hour) / np.diff(p_mw)
    return slopes, per_hour[:-1] - slopes * p_mw[:-1]


def _cost_error(polynomial: np.ndarray, points: np.ndarray, name: str) -> str | None:
    """Why a cost cannot be used, if so. `polynomial` has at least three coefficients."""
    if not (np.isfinite(polynomial).all() and np.isfinite(points).all()):
        return f"the cost of {name} is not a finite number; correct it"
    if polynomial[:-3].any():
        return f"the cost of {name} is cubic or higher; give a quadratic or piecewise-linear one"
    if polynomial[-3] < 0:
        return f"the quadratic cost of {name} is not convex; change the sign of its squared term"
    if abs(polynomial[-3:-1]).max() > MAX_PRICE or abs(polynomial[-1]) > MAX_COST_PER_HOUR:
        return _too_large(name)
    if not len(points):
        return None

    p_mw, per_hour = points.T
    if len(points) == 1 or (np.diff(p_mw) <= 0).any():
        return f"the piecewise-linear cost of {name} needs two or more points, in rising order of MW"
    slopes, intercepts = _lines_through(points)
    if abs(slopes).max() > MAX_PRICE or abs(per_hour).max() > MAX_COST_PER_HOUR:
        return _too_large(name)
    highest_line = (np.outer(p_mw, slopes) + intercepts).max(axis=1)
    if (highest_line - per_hour).max() > POINT_ROUNDING * np.abs(per_hour).max():
        return f"the piecewise-linear cost of {name} is not convex; its slopes must not fall"
    return None


def _too_large(name: str) -> str:
    return (
        f"the cost of {name} is outside what the solvers can work with, which is up to {MAX_PRICE:g} for each MWh "
        f"and {MAX_COST_PER_HOUR:g} an hour in size; correct it"
    )
