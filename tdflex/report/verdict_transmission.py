"""The verdict on the transmission branches under the feeders' realized power."""

from typing import Any


def overload_sentence(summary: dict[str, Any]) -> str:
    """What passed its rating in the coordinated run; empty if nothing did."""
    return ""
