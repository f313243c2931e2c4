"""Moving generated devices to buses that can carry them.

A large feeder's share of a small fleet would otherwise stand behind one house's transformer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.network import Network, Site

MAX_SWING_PU = 0.05  # half the usual band, for one device alone
RANDOM_TRIES = 5  # they spread the moved devices over the feeder; another number would change every seed's fleet
LIGHT_LOAD = 0.01  # of every load and generator: a device then hardly moves the current of a transformer elsewhere
LEAST_EFFECT = 1e-3  # share of a transformer's rating, under which a device does not count as behind it
MOST_WINDINGS = 48  # monitored between a bus and the source: three phases and two sides of eight transformers
BATCH = 64  # sites measured at once, which bounds memory
TRANSFORMERS = ("trafo", "transformer", "autotrans")  # how the engines' names for their monitors begin


@dataclass(frozen=True)
class Unplaced:
    """A device before it has a bus. `site` is the one that was drawn for it."""

    name: str
    site: Site
    injects_mw: float
    draws_mw: float

    @property
    def rating_mw(self) -> float:
        return max(self.injects_mw, self.draws_mw)


def _both_parts(current_pu: np.ndarray) -> np.ndarray:
    return np.outer([1, 1j], np.ones(len(current_pu)))


class _Strength:
    """What a MW does at each site, measured when first asked for: a large feeder has thousands."""

    def __init__(self, network: Network, sites: Sequence[Site]) -> None:
        connections = [Connection("", site.bus, site.phase, 0.0) for site in sites]
        stated = np.ones(len(network.load_mw)), np.zeros(len(sites)), np.zeros((len(network.load_mw), 1))
        grid = network.connect(connections)
        self._voltages = grid.linearise(*stated).per_mw
        monitors = [k for k, name in enumerate(grid.branches) if name.lower().startswith(TRANSFORMERS)]
        self.transformers = [grid.branches[k].rpartition(" ")[0] for k in monitors]  # one for each monitored winding
        ports = tuple(replace(port, s_mva=LIGHT_LOAD * port.s_mva) for port in network.circuit.ports)
        light = replace(network, circuit=replace(network.circuit, ports=ports))
        self._currents = light.connect(connections).linearise(*stated, facing=_both_parts).per_mw if monitors else None
        self._rows = len(grid.nodes) + np.add.outer([0, len(grid.branches)], np.array(monitors, dtype=int))
        shape = len(sites), min(MOST_WINDINGS, len(monitors))
        self._swing_pu = np.full(len(sites), np.nan)
        self._windings, self._loading = np.zeros(shape, dtype=int), np.zeros(shape)

    def per_mw(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each site: the largest change of a voltage, the windings that it loads most, and their loading."""
        new = np.unique(sites[np.isnan(self._swing_pu[sites])])
        for first in range(0, len(new), BATCH):
            some = new[first : first + BATCH]
            columns = np.zeros((len(self._swing_pu), len(some)))
            columns[some, range(len(some))] = 1
            self._swing_pu[some] = np.abs(self._voltages @ columns).max(axis=0)
            if self._currents is not None:
                loading = np.hypot(*(self._currents @ columns)[self._rows]).T
                self._windings[some] = np.argsort(-loading, axis=1)[:, :MOST_WINDINGS]
                self._loading[some] = np.take_along_axis(loading, self._windings[some], axis=1)
        return self._swing_pu[sites], self._windings[sites], self._loading[sites]


class Siting:
    """A fleet on a network. Sites are numbered: first one for each bus, then those that were drawn."""

    def __init__(self, network: Network, devices: Sequence[Unplaced]) -> None:
        self._circuit, self._devices = network.circuit, devices
        self._buses = list(network.circuit.buses.values())
        self._open = [k for k, bus in enumerate(self._buses) if bus.choices and not bus.is_source]
        self._sites = [
            Site(bus.name, "abc" if "abc" in bus.choices else bus.choices[0], 0.0)
            for bus in (self._buses[k] for k in self._open)
        ]
        self._three_phase = np.array([site.phase == "abc" for site in self._sites], dtype=bool)
        drawn = {site: len(self._open) + k for k, site in enumerate(dict.fromkeys(d.site for d in devices))}
        self._sites += drawn
        self._at = np.array([drawn[device.site] for device in devices])
        self._ratings_mw = np.array([device.rating_mw for device in devices])
        self._strength = _Strength(network, self._sites)

    @property
    def places(self) -> list[Site]:
        return [self._sites[k] for k in self._at]

    def try_other_buses(self, rng: np.random.Generator) -> None:
        """A device that moves a voltage too far tries a few three-phase buses at random, and keeps the strongest."""
        choices, swing_pu = np.flatnonzero(self._three_phase), self._swings_pu()
        for _ in range(RANDOM_TRIES if len(choices) else 0):
            if not len(weak := np.flatnonzero(swing_pu > MAX_SWING_PU)):
                return
            tried = choices[rng.integers(len(choices), size=len(weak))]
            there_pu = self._ratings_mw[weak] * self._strength.per_mw(tried)[0]
            better = there_pu < swing_pu[weak]
            self._at[weak[better]], swing_pu[weak[better]] = tried[better], there_pu[better]

    def fit(self) -> None:
        """Devices that fit stay. Each other one, largest first, goes to the nearest bus that can carry it."""
        used, misfits = np.zeros((2, len(self._strength.transformers))), []
        self._strength.per_mw(self._at)  # measured together, which is quicker
        for d in range(len(self._devices)):
            if self._strain(d, self._at[[d]], used)[0] <= 1:
                self._take(d, used)
            else:
                misfits.append(d)
        for d in sorted(misfits, key=lambda d: -self._ratings_mw[d]):
            self._at[d] = self._search(d, used)
            self._take(d, used)

    def complaints(self, size: float) -> list[str]:
        """What still does not fit, once every rating is multiplied by `size`."""
        used, notes = np.zeros((2, len(self._strength.transformers))), []
        for d in range(len(self._devices)):
            self._take(d, used)
        worst: dict[str, float] = {}
        for name, loading in zip(self._strength.transformers, size * used.max(axis=0), strict=True):
            worst[name] = max(loading, worst.get(name, 0.0))
        remedy = "lower devices.size, or list the devices"
        if over := [f"{name} ({loading:.0%})" for name, loading in worst.items() if round(loading, 2) > 1]:
            notes.append(f"the generated devices alone, at full power, would overload {listed(over)}; {remedy}")
        swings = zip(self._devices, min(size, 1) * self._swings_pu(), strict=True)
        if weak := [f"{device.name} ({swing_pu:.3f})" for device, swing_pu in swings if swing_pu > MAX_SWING_PU]:
            notes.append(
                f"no bus can carry {listed(weak)} without moving a voltage by over {MAX_SWING_PU} p.u.; "
                f"ask for more devices, so that each is smaller, {remedy}"
            )
        return notes

    def _swings_pu(self) -> np.ndarray:
        return self._ratings_mw * self._strength.per_mw(self._at)[0]

    def _added(self, d: int, loading_per_mw: np.ndarray) -> np.ndarray:
        """The loading that a device adds when all inject, and when all draw."""
        return np.multiply.outer([self._devices[d].injects_mw, self._devices[d].draws_mw], loading_per_mw)

    def _take(self, d: int, used: np.ndarray) -> None:
        _, windings, loading = self._strength.per_mw(self._at[[d]])
        used[:, windings[0]] += self._added(d, loading[0])

    def _strain(self, d: int, sites: np.ndarray, used: np.ndarray) -> np.ndarray:
        """The largest share of a limit that the device would reach at each site. It fits up to 1."""
        swing_pu, windings, loading = self._strength.per_mw(sites)
        added = self._added(d, loading)
        reached = np.where(added > LEAST_EFFECT, used[:, windings] + added, 0).max(axis=(0, 2), initial=0)
        return np.maximum(reached, self._ratings_mw[d] * swing_pu / MAX_SWING_PU)

    def _search(self, d: int, used: np.ndarray) -> int:
        """The nearest site that fits, three-phase ones first; or else, of them all, the least strained."""
        here = self._sites[self._at[d]].bus
        reached = breadth_first_order(self._neighbours, self._numbers[here], directed=False, return_predecessors=False)
        hops = np.full(len(self._buses), len(reached))  # last come the buses of other sources
        hops[reached] = np.arange(len(reached))
        order = np.append(self._at[d], np.lexsort((hops[self._open], ~self._three_phase)))
        count = 4
        while (strain := self._strain(d, order[:count], used)).min() > 1 and count < len(order):
            count *= 2
        # Rounded, so that the last digits do not choose among equals.
        return int(order[np.argmin(np.where(strain <= 1, 0, strain.round(2)))])

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {bus.name: k for k, bus in enumerate(self._buses)}

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        """Which buses the admittance matrix joins."""
        pairs = np.array([(k, conductor) for k, bus in enumerate(self._buses) for conductor in bus.phases.values()])
        shape = len(self._buses), self._circuit.to_voltages.shape[0]
        states = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape) @ abs(self._circuit.to_voltages)
        return sparse.csr_array(states @ abs(self._circuit.admittance) @ states.T).sorted_indices()
