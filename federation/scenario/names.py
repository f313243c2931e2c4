"""What a scenario's federates are called."""

import re
import zlib

from tdflex.federation.scenario.keys import Scenario
from tdflex.feeders.files.error_text import listed, quoted, refuse, suggestion

TRANSMISSION = "transmission"
RECORDER = "tdflex-recorder"  # helics_recorder calls itself "recorder"
MAX_SLUG_LENGTH = 40


def federates(scenario: Scenario) -> list[str]:
    """The names of all the federates, external ones included. Observers choose their own."""
    names = [TRANSMISSION]
    for keys in scenario.feeders:
        names += [f"aggregator-{slug(keys.name)}", f"feeder-{slug(keys.name)}"]
    return [*names, RECORDER]


def slug(name: str) -> str:
    """A feeder's name as it stands in federates' names, HELICS keys and file names.

    A name that had to be changed gets a checksum, so that different names stay different.
    """
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:MAX_SLUG_LENGTH]
    if safe == name:
        return name
    return f"{safe}.{zlib.crc32(name.encode()):08x}"


def unknown_federate_message(name: str, known: list[str]) -> str:
    remedy = suggestion(name, known) or f"use one of {listed(known)}"
    return f"there is no federate {quoted(name)}; {remedy}"


def check_external(scenario: Scenario) -> None:
    """Refuse unknown names in `external`. The recorder writes the run folder, so it cannot be external."""
    known = [name for name in federates(scenario) if name != RECORDER]
    refuse([unknown_federate_message(name, known) for name in scenario.external if name not in known])
