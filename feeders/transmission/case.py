"""A transmission case as a DC optimal power flow needs it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tdflex.feeders.transmission.ac_grid import AcGrid
from tdflex.feeders.transmission.equipment import DcLine, Store

UNLIMITED_MW = 1e9  # what pandapower writes for no limit


@dataclass(frozen=True, eq=False)
class Case:
    """The buses, branches and generators that are in service. Each is referred to by its position in these arrays.

    A branch carries susceptance_mw * (angle at from_bus - angle at to_bus - shift_rad).

    Attributes
    ----------
    bus_index : dict
        From a bus's number in the source to its position. Buses that closed switches join share a position.
    load_mw, fixed_mw : (buses,) arrays
        The demand that a profile scales, and that of shunts and fixed injections, which it does not.
    reference : (islands,) array
        The bus of each island whose angle is zero.
    from_bus, to_bus, susceptance_mw, shift_rad, limit_mw, branch_names
        One entry for each branch. No limit is infinity.
    gen_bus, gen_min_mw, gen_max_mw, gen_names
        One entry for each generator. Stores and the ends of DC lines are among them.
    cost : (generators, 3) array
        [c2, c1, c0], for an hourly cost of c2 p^2 + c1 p + c0.
    cost_segments : (segments, 3) array
        [generator, slope, intercept]. The greatest slope * p + intercept of a generator's rows adds to its cost.
    notes : tuple of str
        What the user should know about how the source was read.
    area : (buses,) array
        The position of each bus's area in `area_names`.
    following : dict
        From the name of a series of available power to the generator that follows it.
    """

    bus_index: dict[int, int]
    load_mw: np.ndarray
    fixed_mw: np.ndarray
    reference: np.ndarray
    from_bus: np.ndarray
    to_bus: np.ndarray
    susceptance_mw: np.ndarray
    shift_rad: np.ndarray
    limit_mw: np.ndarray
    branch_names: tuple[str, ...]
    gen_bus: np.ndarray
    gen_min_mw: np.ndarray
    gen_max_mw: np.ndarray
    gen_names: tuple[str, ...]
    cost: np.ndarray
    cost_segments: np.ndarray
    notes: tuple[str, ...]
    area: np.ndarray
    area_names: tuple[str, ...]
    ac: AcGrid
    dc_lines: tuple[DcLine, ...]
    stores: tuple[Store, ...]
    following: dict[str, int]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the grid and its costs, whatever the file's name, comments or layout.

        It covers the fields before `notes`, in their order, and the DC lines. Stored runs hold it, so that must not
        change. The other fields are hashed elsewhere, and only in the scenarios that use them.
        """
        names = [field.name for field in fields(self)]
        content = []
        for name in names[: names.index("notes")]:
            value = getattr(self, name)
            content.append(value.tolist() if isinstance(value, np.ndarray) else value)
        content += self.dc_lines
        return hashlib.sha256(repr(content).encode()).hexdigest()

    @property
    def terminals(self) -> list[int]:
        """The generators that stand for the ends of DC lines."""
        return [end for line in self.dc_lines for end in (line.sender, line.receiver)]

    @property
    def store_gens(self) -> list[int]:
        """The generators that stand for stores."""
        return [store.gen for store in self.stores]

    @property
    def series_gens(self) -> list[int]:
        """The generators that follow a series, in the order of the columns of any `available_mw`."""
        return list(self.following.values())

    @property
    def dearest_price_per_mwh(self) -> float:
        """A bound on the marginal cost of any generator, up to its rating or the case's whole load."""
        rating_mw = np.maximum(abs(self.gen_max_mw), abs(self.gen_min_mw))
        most_mw = np.minimum(rating_mw, abs(self.load_mw).sum())
        polynomial = 2 * self.cost[:, 0] * most_mw + abs(self.cost[:, 1])
        piecewise = abs(self.cost_segments[:, 1])
        return float(np.concatenate([polynomial, piecewise]).max(initial=0))

    def branch_incidence(self) -> sp.csr_array:
        """The matrix (branches, buses) with 1 at each branch's from bus and -1 at its to bus."""
        buses = sp.eye_array(len(self.load_mw), format="csr")
        return buses[self.from_bus] - buses[self.to_bus]

    def levels_by_bus(self, levels: np.ndarray) -> np.ndarray:
        """Each bus's multiplier in each period, from one for the system (T,) or one for each area (T, areas)."""
        return levels[:, None] if levels.ndim == 1 else levels[:, self.area]

    def demand_mw(self, levels: np.ndarray, buses: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The load of these buses together in each period, with shunts and fixed injections."""
        load_mw = self.load_mw[buses]
        fixed_mw = self.fixed_mw[buses].sum()
        if levels.ndim == 1:
            return levels * load_mw.sum() + fixed_mw
        area_load_mw = np.bincount(self.area[buses], load_mw, len(self.area_names))
        return levels @ area_load_mw + fixed_mw

    def output_range_mw(self, available_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most output (T, generators), given `available_mw` (T, generators with a series)."""
        most_mw = np.tile(self.gen_max_mw, (len(available_mw), 1))
        most_mw[:, self.series_gens] = available_mw
        return np.minimum(self.gen_min_mw, most_mw), most_mw

    def islands(self, through_dc_lines: bool = False) -> np.ndarray:
        """A number for each bus, which those that are connected share."""
        ends = np.column_stack([self.from_bus, self.to_bus])
        if through_dc_lines:
            ends = np.vstack([ends, self.gen_bus[self.terminals].reshape(-1, 2)])
        return island_numbers(ends, len(self.load_mw))

    def bus_numbers(self, positions: np.ndarray) -> list[int]:
        """What the case calls these buses, leaving out those that stand for the inside of an element."""
        first_number: dict[int, int] = {}
        for number, position in self.bus_index.items():
            first_number.setdefault(position, number)
        return [first_number[position] for position in positions.tolist() if position in first_number]


@dataclass(frozen=True)
class CaseOptions:
    """What a scenario changes in a case: the names that have a series, and whether generators may run from zero."""

    series: Sequence[str] = ()
    from_zero: bool = False


AS_WRITTEN = CaseOptions()


def island_numbers(ends: np.ndarray, buses: int) -> np.ndarray:
    """A number for each bus, shared by those that the links `ends` (links, 2) connect."""
    graph = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(buses, buses))
    _, numbers = connected_components(graph, directed=False)
    return numbers
