"""A distribution network as a reader returns it, whichever engine it came from."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.grid.circuit import FIXED, Bus, Circuit
from tdflex.feeders.grid.engine import ConnectedDevice, Connection, Engine
from tdflex.feeders.grid.power_flows import Grid


@dataclass(frozen=True)
class Site:
    """A load's terminal, where a generated device may go, and the load there."""

    bus: str
    phase: str
    load_mw: float


@dataclass(frozen=True)
class Generator:
    """A generator or store in the network's file. At a multiplier of 1 it injects `p_mw`, as in the base flow.

    `device` has the keys of the device that it would be, if it can be one. `name` is as messages give it.
    """

    name: str
    kind: Literal["pv", "storage", "other"]
    p_mw: float
    device: Mapping[str, object] | None = None


@dataclass(frozen=True, eq=False)
class Shape:
    """A profile in the network's file. Each of `values` is a complex multiplier that holds for `seconds`.

    They repeat, and count from each midnight or from each new year by the local clock. With `at_s` they are instead
    points at those times, joined by straight lines, and a period takes the value at its end.
    """

    name: str
    values: np.ndarray
    seconds: float
    counts_from: Literal["day", "year"]
    at_s: np.ndarray | None = None

    @property
    def span_s(self) -> float:
        """The time after which it repeats."""
        return len(self.values) * self.seconds if self.at_s is None else float(self.at_s[-1])


@dataclass(frozen=True, eq=False)
class Network:
    """A network that has been read and checked, with no devices yet.

    Attributes
    ----------
    engine : str
        The power-flow program's name, as messages give it.
    snapshot_suffix : str
        The extension of the files that the engine exports.
    fingerprint : str
        A digest of the network's data.
    notes : tuple of str
        What the reader converted or assumed.
    sites : tuple of Site
    circuit : Circuit
    start_engine : callable
        Loads the network into its engine, with the given devices.
    source_pu : float
        The first source's voltage.
    generators : tuple of Generator
        In the order of their entries in the scale.
    v_limits_pu : mapping
        The lower and upper voltage limit of each bus that states its own.
    has_shapes : bool
        Whether the file has profiles.
    shapes : callable
        Reads them. It returns the profile of each entry of the scale that has one, and notes.
    settings_digest : str
        A digest of the profiles and the controls' settings, which `fingerprint` may not cover.
    voltage_warnings : tuple of str
        Those notes that would explain voltages far from 1 p.u.
    """

    engine: str
    snapshot_suffix: str
    fingerprint: str
    notes: tuple[str, ...]
    sites: tuple[Site, ...] = field(repr=False)
    circuit: Circuit = field(repr=False)
    start_engine: Callable[[Sequence[ConnectedDevice]], Engine] = field(repr=False)
    source_pu: float = 1.0
    generators: tuple[Generator, ...] = field(default=(), repr=False)
    v_limits_pu: Mapping[str, tuple[float, float]] = field(default_factory=dict, repr=False)
    has_shapes: bool = False
    shapes: Callable[[], tuple[Mapping[int, Shape], list[str]]] = field(default=lambda: ({}, []), repr=False)
    settings_digest: str = ""
    voltage_warnings: tuple[str, ...] = ()

    @property
    def n_buses(self) -> int:
        return len(self.circuit.buses)

    @cached_property
    def load_mw(self) -> np.ndarray:
        """The stated real power of each live load."""
        load_mw = np.zeros(self.circuit.n_loads)
        for port in self.circuit.ports:
            if FIXED < port.owner < len(load_mw):
                load_mw[port.owner] += port.s_mva.real
        return load_mw

    def connect(self, connections: Sequence[Connection]) -> Grid:
        """The grid with these devices. Raises an InputError that names every one that cannot be connected."""
        devices = []
        errors = []
        for connection in connections:
            bus = self.circuit.buses.get(str(connection.bus).strip().lower())
            error = self._connection_error(connection, bus)
            if error:
                errors.append(f"device {connection.name}: {error}")
            elif bus:
                devices.append((connection, bus))
        if errors:
            raise InputError(*dict.fromkeys(errors))
        return Grid(self.circuit, devices, self.start_engine)

    def _connection_error(self, connection: Connection, bus: Bus | None) -> str | None:
        if bus is None:
            nearest = difflib.get_close_matches(str(connection.bus).lower(), self.circuit.buses, n=1)
            hint = f", such as {nearest[0]}" if nearest else ""
            return f"bus {connection.bus} is not in the network, or has no supply; name a live bus{hint}"
        if not math.isfinite(connection.q_per_p):
            return "its ratio of reactive to real power is not a number; check its power factor"
        if connection.phase in bus.choices:
            return None
        if "abc" in bus.phases:
            return f"phase {connection.phase} needs an unbalanced network; set phases: unbalanced, or use phase abc"
        remedy = f"use {', '.join(bus.choices)}" if bus.choices else "use another bus"
        if connection.phase in bus.phases:
            return f"bus {bus.name} is ungrounded, so phase {connection.phase} has no return path; {remedy}"
        return f"bus {bus.name} has no live phase {connection.phase}; {remedy}"
