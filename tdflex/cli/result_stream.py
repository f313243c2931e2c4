"""Where a command's result is written. Under --json, nothing else in the process can write there."""

import os
import sys
from pathlib import Path
from typing import TextIO

STDOUT = 1
STDERR = 2

_reserved: TextIO | None = None


def reserve_standard_output() -> None:
    """Keep standard output for `write`, and send to standard error all else that is written to it.

    HELICS, OpenDSS and the solvers write to the file descriptor itself, and child processes inherit it. This is never
    undone, since a C library may flush its buffer as late as the process's exit.
    """
    global _reserved
    if _reserved or sys.stdout is not sys.__stdout__ or sys.stdout is None:  # a caller may collect the result itself
        return
    sys.stdout.flush()
    with Path(os.devnull).open("wb") as nowhere:  # opened first, or the copy would take a closed standard error's place
        _reserved = os.fdopen(os.dup(STDOUT), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
        os.dup2(STDERR if sys.stderr else nowhere.fileno(), STDOUT)


def write(text: str) -> None:
    """Write a result, and the end of its line."""
    print(text, file=_reserved or sys.stdout, flush=True)
