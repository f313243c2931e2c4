"""How far one MW at a site moves a feeder's voltages and loads its transformers, by the feeder's linear model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.network import Network, Site

LIGHT_LOAD = 0.01  # of every load and generator: a device then hardly moves the current of a transformer elsewhere
MAX_WINDINGS = 48  # monitored between a bus and the source: three phases and two sides of eight transformers
BATCH = 64  # sites computed at once, which bounds memory
TRANSFORMER_PREFIXES = ("trafo", "transformer", "autotrans")  # how the engines' names for their monitors begin


@dataclass(frozen=True, eq=False)
class Effects:
    """The effects of one MW at each of several sites."""

    voltage_pu: np.ndarray  # (sites,) the largest change of any node's voltage
    windings: np.ndarray  # (sites, W) the windings that it loads most, as indices into `transformers`
    loading: np.ndarray  # (sites, W) the current that it adds to each of those, as a share of the rating


class SiteSensitivities:
    """The effects of each site, computed when they are first asked for, since a large feeder has thousands.

    For an injection p at a site, the effect on voltage is max over nodes of |d|v| / dp|, at the stated load. The effect
    on a winding is |dI / dp|, where I is its complex current over its rating, at a light load.

    Attributes
    ----------
    transformers : for each monitored winding, the name of its transformer.
    """

    def __init__(self, network: Network, sites: Sequence[Site]) -> None:
        connections = [Connection("", site.bus, site.phase, 0.0) for site in sites]
        n_loads = len(network.load_mw)
        stated_load = np.ones(n_loads)
        no_injection = np.zeros(len(sites))
        no_direction = np.zeros((n_loads, 1))
        grid = network.connect(connections)
        self._voltages_per_mw = grid.linearise(stated_load, no_injection, no_direction).per_mw

        monitors = [k for k, name in enumerate(grid.branches) if name.lower().startswith(TRANSFORMER_PREFIXES)]
        self.transformers = [grid.branches[k].rpartition(" ")[0] for k in monitors]
        self._currents_per_mw = None
        if monitors:
            light_grid = _at_light_load(network).connect(connections)
            linear = light_grid.linearise(
                stated_load, no_injection, no_direction, current_axes=_real_and_imaginary_axes
            )
            self._currents_per_mw = linear.per_mw
        # That model's rows are the nodes' voltages, the currents' real parts, and then their imaginary parts.
        self._real_rows = len(grid.nodes) + np.array(monitors, dtype=int)
        self._imaginary_rows = self._real_rows + len(grid.branches)

        shape = (len(sites), min(MAX_WINDINGS, len(monitors)))
        self._voltage_pu = np.full(len(sites), np.nan)  # NaN until the site has been computed
        self._windings = np.zeros(shape, dtype=int)
        self._loading = np.zeros(shape)

    def per_mw(self, sites: np.ndarray) -> Effects:
        """The effects at these sites, which are indices into the constructor's."""
        new_sites = np.unique(sites[np.isnan(self._voltage_pu[sites])])
        for first in range(0, len(new_sites), BATCH):
            self._compute(new_sites[first : first + BATCH])
        return Effects(self._voltage_pu[sites], self._windings[sites], self._loading[sites])

    def _compute(self, sites: np.ndarray) -> None:
        unit_injections = np.zeros((len(self._voltage_pu), len(sites)))
        unit_injections[sites, range(len(sites))] = 1
        self._voltage_pu[sites] = np.abs(self._voltages_per_mw @ unit_injections).max(axis=0)
        if self._currents_per_mw is None:
            return
        changes = self._currents_per_mw @ unit_injections
        loading = np.hypot(changes[self._real_rows], changes[self._imaginary_rows]).T
        most_loaded = np.argsort(-loading, axis=1)[:, :MAX_WINDINGS]
        self._windings[sites] = most_loaded
        self._loading[sites] = np.take_along_axis(loading, most_loaded, axis=1)


def _at_light_load(network: Network) -> Network:
    ports = tuple(replace(port, s_mva=LIGHT_LOAD * port.s_mva) for port in network.circuit.ports)
    return replace(network, circuit=replace(network.circuit, ports=ports))


def _real_and_imaginary_axes(current_pu: np.ndarray) -> np.ndarray:
    """The two directions, (2, branches), along which the linear model is to follow each current."""
    return np.outer([1, 1j], np.ones(len(current_pu)))
