"""Moving generated devices to buses that can carry them.

A device of a small fleet on a large feeder could otherwise stand behind one house's transformer.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from tdflex.feeders.files.error_text import listed
from tdflex.feeders.fleet.site_sensitivities import SiteSensitivities
from tdflex.feeders.grid.network import Network, Site

MAX_VOLTAGE_CHANGE_PU = 0.05  # half the usual band, for one device alone
RANDOM_TRIES = 5  # they spread the moved devices over the feeder; another number would change every seed's fleet
MIN_LOADING = 1e-3  # share of a transformer's rating, under which a device does not count as behind it
FIRST_CANDIDATES = 4  # the sites that a search tries first; it doubles their number until one fits


@dataclass(frozen=True)
class DrawnDevice:
    """A generated device before it has its final bus. `site` is the one that was drawn for it."""

    name: str
    kind: str
    site: Site
    injects_mw: float
    draws_mw: float

    @property
    def rating_mw(self) -> float:
        return max(self.injects_mw, self.draws_mw)


class Siting:
    """A greedy heuristic that places a fleet on a network. Call `try_other_buses` and `fit`, and then read `places`.

    A device fits at a site if, at full power and in the linear model,

    - it alone moves no voltage by more than MAX_VOLTAGE_CHANGE_PU, and
    - it overloads no transformer, together with the devices placed before it, when all inject or when all draw.

    The feeder's own loads do not count towards a transformer's loading. In the methods, a device and a site are
    indices. The sites are first one for each bus that can take a device, and then those that were drawn. The array
    `loading`, (2, windings), is that of the devices placed so far, when all inject and when all draw.
    """

    def __init__(self, network: Network, devices: Sequence[DrawnDevice]) -> None:
        self._circuit = network.circuit
        self._devices = devices
        self._ratings_mw = np.array([device.rating_mw for device in devices])
        self._buses = list(network.circuit.buses.values())

        self._sites = []
        self._candidate_buses = []  # the index of each bus that has a site
        for k, bus in enumerate(self._buses):
            choices = bus.choices
            if choices and not bus.is_source:
                phase = "abc" if "abc" in choices else choices[0]
                self._sites.append(Site(bus.name, phase, 0.0))
                self._candidate_buses.append(k)
        self._is_three_phase = np.array([site.phase == "abc" for site in self._sites], dtype=bool)

        index_of_drawn = {}
        for device in devices:
            if device.site not in index_of_drawn:
                index_of_drawn[device.site] = len(self._sites)
                self._sites.append(device.site)
        self._site_of = np.array([index_of_drawn[device.site] for device in devices])
        self._sensitivities = SiteSensitivities(network, self._sites)

    @property
    def places(self) -> list[Site]:
        """Where each device is."""
        return [self._sites[site] for site in self._site_of]

    def try_other_buses(self, rng: np.random.Generator) -> None:
        """Each device that moves a voltage too far tries a few three-phase buses at random, and keeps the strongest."""
        three_phase_sites = np.flatnonzero(self._is_three_phase)
        change_pu = self._voltage_changes_pu()
        for _ in range(RANDOM_TRIES):
            too_large = np.flatnonzero(change_pu > MAX_VOLTAGE_CHANGE_PU)
            if not len(too_large) or not len(three_phase_sites):
                return
            tried_sites = three_phase_sites[rng.integers(len(three_phase_sites), size=len(too_large))]
            tried_change_pu = self._ratings_mw[too_large] * self._sensitivities.per_mw(tried_sites).voltage_pu
            is_better = tried_change_pu < change_pu[too_large]
            moved = too_large[is_better]
            self._site_of[moved] = tried_sites[is_better]
            change_pu[moved] = tried_change_pu[is_better]

    def fit(self) -> None:
        """Devices that fit stay. Each other one, largest first, goes to the nearest bus that can carry it."""
        self._sensitivities.per_mw(self._site_of)  # computing them together is quicker
        loading = self._no_loading()
        to_move = []
        for device in range(len(self._devices)):
            if self._utilisation(device, self._site_of[[device]], loading)[0] <= 1:
                self._add_loading(device, loading)
            else:
                to_move.append(device)
        for device in sorted(to_move, key=lambda device: -self._ratings_mw[device]):
            self._site_of[device] = self._nearest_fitting_site(device, loading)
            self._add_loading(device, loading)

    def warnings(self, size: float) -> list[str]:
        """What still does not fit, once every rating is multiplied by `size`."""
        remedy = "lower devices.size, or list the devices"
        warnings = []

        overloaded = []
        for name, loading in self._transformer_loadings(size).items():
            if round(loading, 2) > 1:
                overloaded.append(f"{name} ({loading:.0%})")
        if overloaded:
            warnings.append(
                f"the generated devices alone, at full power, would overload {listed(overloaded)}; {remedy}"
            )

        # A size above 1 asks for larger changes of voltage, so only those that a size of 1 would give are reported.
        changes_pu = min(size, 1) * self._voltage_changes_pu()
        too_large = []
        for device, change_pu in zip(self._devices, changes_pu, strict=True):
            if change_pu > MAX_VOLTAGE_CHANGE_PU:
                too_large.append(f"{device.name} ({change_pu:.3f})")
        if too_large:
            warnings.append(
                f"no bus can carry {listed(too_large)} without moving a voltage by over {MAX_VOLTAGE_CHANGE_PU} p.u.; "
                f"ask for more devices, so that each is smaller, {remedy}"
            )
        return warnings

    def _transformer_loadings(self, size: float) -> dict[str, float]:
        """The loading that the whole fleet puts on the most loaded winding of each transformer."""
        loading = self._no_loading()
        for device in range(len(self._devices)):
            self._add_loading(device, loading)
        worst: dict[str, float] = {}
        for name, winding_loading in zip(self._sensitivities.transformers, size * loading.max(axis=0), strict=True):
            worst[name] = max(winding_loading, worst.get(name, 0.0))
        return worst

    def _voltage_changes_pu(self) -> np.ndarray:
        """For each device alone, the largest change of a voltage at its full power."""
        return self._ratings_mw * self._sensitivities.per_mw(self._site_of).voltage_pu

    def _no_loading(self) -> np.ndarray:
        return np.zeros((2, len(self._sensitivities.transformers)))

    def _own_loading(self, device: int, loading_per_mw: np.ndarray) -> np.ndarray:
        """The loading, (2, ...), that the device causes when it injects and when it draws."""
        powers_mw = [self._devices[device].injects_mw, self._devices[device].draws_mw]
        return np.multiply.outer(powers_mw, loading_per_mw)

    def _add_loading(self, device: int, loading: np.ndarray) -> None:
        effects = self._sensitivities.per_mw(self._site_of[[device]])
        loading[:, effects.windings[0]] += self._own_loading(device, effects.loading[0])

    def _utilisation(self, device: int, sites: np.ndarray, loading: np.ndarray) -> np.ndarray:
        """For each site, the largest share of a limit that the device would reach there. It fits up to 1."""
        effects = self._sensitivities.per_mw(sites)
        own_loading = self._own_loading(device, effects.loading)  # (2, sites, windings)
        total_loading = loading[:, effects.windings] + own_loading
        is_behind = own_loading > MIN_LOADING
        of_transformers = np.where(is_behind, total_loading, 0).max(axis=(0, 2), initial=0)
        of_voltage = self._ratings_mw[device] * effects.voltage_pu / MAX_VOLTAGE_CHANGE_PU
        return np.maximum(of_transformers, of_voltage)

    def _nearest_fitting_site(self, device: int, loading: np.ndarray) -> int:
        """The first site in the order of search at which the device fits, or else the one of least utilisation."""
        sites = self._search_order(self._site_of[device])
        count = FIRST_CANDIDATES
        utilisation = self._utilisation(device, sites[:count], loading)
        while utilisation.min() > 1 and count < len(sites):
            count *= 2
            utilisation = self._utilisation(device, sites[:count], loading)
        # Rounded, so that the last digits do not choose among equals. Of equals, argmin takes the first.
        rank = np.where(utilisation <= 1, 0, utilisation.round(2))
        return int(sites[np.argmin(rank)])

    def _search_order(self, start: int) -> np.ndarray:
        """The site `start`, then the three-phase buses' sites and then the others, each breadth first from `start`."""
        start_bus = self._bus_index[self._sites[start].bus]
        reached = breadth_first_order(self._adjacency, start_bus, directed=False, return_predecessors=False)
        visit_number = np.full(len(self._buses), len(reached))  # the buses of other sources come last
        visit_number[reached] = np.arange(len(reached))
        by_phases_then_distance = np.lexsort((visit_number[self._candidate_buses], ~self._is_three_phase))
        return np.append(start, by_phases_then_distance)

    @cached_property
    def _bus_index(self) -> dict[str, int]:
        return {bus.name: k for k, bus in enumerate(self._buses)}

    @cached_property
    def _adjacency(self) -> sparse.csr_array:
        """(buses, buses): nonzero where the admittance matrix joins two buses."""
        buses = []
        conductors = []
        for k, bus in enumerate(self._buses):
            for conductor in bus.phases.values():
                buses.append(k)
                conductors.append(conductor)
        shape = (len(self._buses), self._circuit.to_voltages.shape[0])
        bus_conductors = sparse.csr_array((np.ones(len(buses)), (buses, conductors)), shape)
        bus_states = bus_conductors @ abs(self._circuit.to_voltages)
        return sparse.csr_array(bus_states @ abs(self._circuit.admittance) @ bus_states.T).sorted_indices()
