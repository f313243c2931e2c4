"""The paper's uncertainty set: three classes of load, whose errors lie in a unit ball in each period."""

import numpy as np

LOAD_CLASSES = ("residential", "commercial", "industrial")
COMMERCIAL_FROM_KW = 10
INDUSTRIAL_ABOVE_KW = 100
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def classify(load_mw: np.ndarray) -> np.ndarray:
    """Each load's position in LOAD_CLASSES, by its size."""
    size_kw = np.round(np.abs(load_mw) * 1e3, 9)  # so that converting units moves no load across a threshold
    return (size_kw >= COMMERCIAL_FROM_KW).astype(int) + (size_kw > INDUSTRIAL_ABOVE_KW)


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors along the last axis, scaled to length 1. A zero vector stays zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)


def sample_ball(rng: np.random.Generator, shape: tuple[int, ...], boundary: bool | np.ndarray) -> np.ndarray:
    """Vectors along the last axis that are uniform in the unit ball, or on its sphere where `boundary` holds."""
    *count, dimensions = shape
    directions = unit(rng.normal(size=shape))
    radius = rng.uniform(size=(*count, 1)) ** (1 / dimensions)
    return directions * np.where(boundary, 1.0, radius)


def sphere(count: int) -> np.ndarray:
    """Evenly spread directions (count, 3), on a Fibonacci spiral."""
    height = 1 - (2 * np.arange(count) + 1) / max(count, 1)
    angle = GOLDEN_ANGLE * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return unit(np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height]))
