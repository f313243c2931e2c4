"""Which files an OpenDSS master script needs."""

from pathlib import Path

from tdflex.feeders.opendss.session import Session


def included(master: Path) -> list[Path]:
    """The files that the script reads and the folders that it enters, with each path as the script reaches it."""
    return Session(str(master)).parse(master).paths
