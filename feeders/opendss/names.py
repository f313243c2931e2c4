"""OpenDSS's names: "class.name" for an element, and "bus.number" for a node.

An element's own name may contain dots, so its class ends at the first dot.
"""

import re
from collections.abc import Sequence

from tdflex.feeders.files.error_text import listed

# The classes of element that tdflex supports, besides loads.
DELIVERY = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
SOURCES = ("vsource", "isource")
GENERATORS = ("generator", "pvsystem", "storage")
METERS = ("monitor", "energymeter", "sensor")
PROTECTION = ("relay", "recloser", "fuse", "swtcontrol")
POWER_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
FROZEN_CONTROLS = (*PROTECTION, *POWER_CONTROLS)  # these act in the base flow only
CONTROLS = ("regcontrol", "capcontrol", *FROZEN_CONTROLS)

# The full names of a circuit's enabled elements, in lower case. A class with no elements gives an empty list.
NamesByClass = dict[str, list[str]]


def class_of(element: str) -> str:
    return element.partition(".")[0]


def own_name(element: str) -> str:
    return element.partition(".")[2]


def bus_of_node(node: str) -> str:
    return node.rpartition(".")[0]


def node_number(node: str) -> int:
    return int(node.rpartition(".")[2])


def bus_of_terminal(terminal: str) -> str:
    """The bus of a terminal such as "632.1.2"."""
    return terminal.partition(".")[0]


def quoted(element: str) -> str:
    """The element's name as a command must give it."""
    return f'"{element}"' if re.search(r"[\s,=!]|//", element) else element


def display_name(element: str) -> str:
    """The element's name as messages and results give it, such as "line l1"."""
    return element.replace(".", " ", 1)


def display_names(elements: Sequence[str]) -> str:
    """Several elements of one class as messages give them, such as "load a, b"."""
    return f"{class_of(elements[0])} {listed(own_name(name) for name in elements)}"
