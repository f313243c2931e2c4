"""Transmission and distribution co-simulation with robust offers of aggregate flexibility."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tdflex.results import Run, load
    from tdflex.studies.checking import check
    from tdflex.studies.simulation import run
    from tdflex.studies.single_offer import offer, validate
    from tdflex.studies.sweeps.study import sweep

__all__ = ["Run", "check", "load", "offer", "run", "sweep", "validate"]

# The module in which each public name is defined.
_MODULES = {
    "Run": "results",
    "check": "studies.checking",
    "load": "results",
    "offer": "studies.single_offer",
    "run": "studies.simulation",
    "sweep": "studies.sweeps.study",
    "validate": "studies.single_offer",
}

# In a clone, `agents`, `federation`, `feeders` and `scenarios` lie beside this package. Installed, they lie inside it.
if not (Path(__file__).parent / "agents").is_dir():
    __path__.append(str(Path(__file__).parents[1]))


def __getattr__(name: str) -> Any:
    """Names load on first use, so that `tdflex --help` need not wait for NumPy."""
    if name not in _MODULES:
        raise AttributeError(f"module 'tdflex' has no attribute {name!r}")
    module = import_module(f"tdflex.{_MODULES[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return __all__
