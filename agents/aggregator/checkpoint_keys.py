"""An aggregator's checkpoint is one flat mapping of arrays. Each part's keys have a prefix, as in "plan.step"."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def with_prefix(prefix: str, part: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A part's values as arrays, under the checkpoint's keys."""
    return {f"{prefix}.{key}": np.asarray(value) for key, value in part.items()}


def part_of(saved: Mapping[str, np.ndarray], prefix: str) -> dict[str, Any]:
    """The inverse of `with_prefix`, with single values as Python's own. It is empty if the part was not saved."""
    part = {}
    for key, value in saved.items():
        if key.startswith(f"{prefix}."):
            part[key.removeprefix(f"{prefix}.")] = value if value.ndim else value.item()
    return part
