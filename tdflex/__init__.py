"""Transmission and distribution co-simulation with robust offers of aggregate flexibility."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tdflex.offers import offer, validate
    from tdflex.results import Run, load
    from tdflex.runs import run

__all__ = ["Run", "load", "offer", "run", "validate"]

_HOMES = {"Run": "results", "load": "results", "offer": "offers", "run": "runs", "validate": "offers"}


def __getattr__(name: str) -> Any:
    """Names load on first use, so that `tdflex --help` need not wait for NumPy."""
    if name not in _HOMES:
        raise AttributeError(f"module 'tdflex' has no attribute {name!r}")
    return getattr(import_module(f"tdflex.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
