"""A run folder as pandas tables and a figure."""

from tdflex.results.run import Run, load

__all__ = ["Run", "load"]
