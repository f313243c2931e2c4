"""The interface of a power-flow program, such as pandapower or OpenDSS, that checks tdflex's own flows."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from tdflex.feeders.grid.circuit import Bus


@dataclass(frozen=True)
class Connection:
    """Where a device injects power, in equal shares among its phases.

    At a size p it injects p + j q_per_p p, in MVA. If it is `reactive`, it injects j q at a size q.
    """

    name: str
    bus: str
    phase: str
    q_per_p: float
    reactive: bool = False

    @property
    def s_mva(self) -> complex:
        """What it injects at a size of 1."""
        return 1j if self.reactive else complex(1, self.q_per_p)


ConnectedDevice = tuple[Connection, Bus]  # a device's connection, with the bus that it names


@dataclass(frozen=True)
class Point:
    """One flow to solve: the circuit's complex scale, each connection's size, and each control's position.

    If `acting`, the engine's own controls start at these positions and move to their equilibrium.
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

    def solve(self, point: Point, approximate_state: Callable[[], np.ndarray]) -> Solution | None:
        """Solve one flow. Returns None if it does not converge, or if the controls reach no equilibrium.

        `approximate_state()` gives an approximate state, or NaN if there is none. The engine may start from it, but its
        own equations decide where it ends.
        """

    def export(self, point: Point, path: Path) -> None:
        """Write one file that the program alone solves to the same flow, with its controls on if `point.acting`."""
