"""Which files an OpenDSS master script needs."""

from pathlib import Path

from tdflex.feeders.opendss.session import Session


def included(master: Path) -> list[Path]:
    """The files that it reads and the folders that it enters, each by the way that the script takes to it."""
    return Session(str(master)).parse(master).found
