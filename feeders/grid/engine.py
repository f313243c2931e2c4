"""What a power-flow program must do to check tdflex's own flows."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from tdflex.feeders.grid.circuit import Bus


@dataclass(frozen=True)
class Connection:
    """Where a device injects, in equal shares among its phases: p + j q_per_p p for a size p, or j q if `reactive`."""

    name: str
    bus: str
    phase: str
    q_per_p: float
    reactive: bool = False

    @property
    def s_mva(self) -> complex:
        """For a size of 1."""
        return 1j if self.reactive else complex(1, self.q_per_p)


Hookup = tuple[Connection, Bus]


@dataclass(frozen=True)
class Point:
    """One flow to solve: the circuit's complex scale, each connection's size, and each control's position.

    If `acting`, the engine's own controls move from there as they will.
    """

    scale: np.ndarray
    injection_mw: np.ndarray
    positions: np.ndarray
    acting: bool = False


@dataclass(frozen=True)
class Solution:
    """The circuit's state, the substation's power into the feeder, and where the controls ended."""

    state: np.ndarray
    s0_mva: complex
    positions: np.ndarray


class Engine(Protocol):
    """A power-flow program with the network and its devices loaded. No result depends on what it solved before."""

    def solve(self, point: Point, rough: Callable[[], np.ndarray]) -> Solution | None:
        """None if the flow does not converge, or the controls do not come to rest.

        It may start from the `rough` state, which is NaN if there is none. Its own equations decide where it ends.
        """

    def export(self, point: Point, path: Path) -> None:
        """One file that the program alone solves to the same flow, with its controls on if the point is `acting`."""
