"""The paper's load uncertainty: three classes, whose errors lie in a unit ball in each period."""

import numpy as np

LOAD_CLASSES = ("residential", "commercial", "industrial")


def classify(load_mw: np.ndarray) -> np.ndarray:
    """Each load's position in LOAD_CLASSES: under 10 kW, up to 100 kW, or more."""
    size_kw = np.round(np.abs(load_mw) * 1e3, 9)
    return (size_kw >= 10).astype(int) + (size_kw > 100)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scaled to length 1 along the last axis; zero stays zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)


def sample_ball(rng: np.random.Generator, shape: tuple[int, ...], boundary: bool | np.ndarray) -> np.ndarray:
    """Uniform in the unit ball of the last axis, or on its sphere where `boundary` holds."""
    directions = unit(rng.normal(size=shape))
    return directions * np.where(boundary, 1.0, rng.uniform(size=(*shape[:-1], 1)) ** (1 / shape[-1]))


def sphere(count: int) -> np.ndarray:
    """Evenly spread directions (count, 3), on a Fibonacci spiral."""
    height, angle = 1 - (2 * np.arange(count) + 1) / max(count, 1), np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return unit(np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height]))
