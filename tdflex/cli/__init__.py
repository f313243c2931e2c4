"""The `tdflex` command."""

from tdflex.cli.commands import main

__all__ = ["main"]
