"""What a scenario's federates are called."""

import re
import zlib

from tdflex.federation.scenario.keys import Scenario
from tdflex.feeders.files.error_text import listed, quoted, refuse, suggestion

TRANSMISSION, RECORDER = "transmission", "tdflex-recorder"  # helics_recorder calls itself "recorder"


def federates(scenario: Scenario) -> list[str]:
    own = (f"{role}-{slug(keys.name)}" for keys in scenario.feeders for role in ("aggregator", "feeder"))
    return [TRANSMISSION, *own, RECORDER]


def slug(name: str) -> str:
    """A feeder's name as it stands in federates' names, keys and file names."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:40]
    return safe if safe == name else f"{safe}.{zlib.crc32(name.encode()):08x}"


def unknown_federate(name: str, known: list[str]) -> str:
    return f"there is no federate {quoted(name)}; {suggestion(name, known) or 'use one of ' + listed(known)}"


def check_external(scenario: Scenario) -> None:
    known = federates(scenario)[:-1]  # the recorder writes the run folder, so it is always ours
    refuse([unknown_federate(name, known) for name in scenario.external if name not in known])
