"""A transmission case as a DC optimal power flow needs it, built from matrices in MATPOWER's layout."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, refuse
from tdflex.feeders.transmission.ac_grid import AcGrid
from tdflex.feeders.transmission.equipment import DcLine, Store

# MATPOWER's columns, counted from 0.
BUS_TYPE, PD, QD, GS, BS = 1, 2, 3, 4, 5
GEN_BUS, QG, VG, GEN_STATUS, PMAX, PMIN = 0, 2, 5, 7, 8, 9
F_BUS, T_BUS, BR_X, RATE_A, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = 0, 1, 3, 5, 8, 9, 10, 11, 12
REFERENCE, ISOLATED = 3, 4
UNLIMITED_MW = 1e9  # what pandapower writes for no limit


@dataclass(frozen=True, eq=False)
class Case:
    """A branch carries susceptance_mw * (angle at from_bus - angle at to_bus - shift_rad). Buses are positions.

    A generator's hourly cost is its row of `cost`, [c2, c1, c0], plus the greatest slope * p + intercept among its
    rows of `cost_segments`, [generator, slope, intercept]. A profile scales `load_mw` and leaves `fixed_mw` alone.
    `area` is each bus's position in `area_names`. `following` maps the name of a series to its generator.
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

        Stored runs hold it, so the fields from `notes` on count elsewhere, and only where they are used.
        """
        names = [each.name for each in fields(self)]
        content = [getattr(self, name) for name in names[: names.index("notes")]] + list(self.dc_lines)
        plain = [part.tolist() if isinstance(part, np.ndarray) else part for part in content]
        return hashlib.sha256(repr(plain).encode()).hexdigest()

    @property
    def terminals(self) -> list[int]:
        """The generators that stand for the ends of DC lines."""
        return [end for line in self.dc_lines for end in (line.sender, line.receiver)]

    def by_bus(self, levels: np.ndarray) -> np.ndarray:
        """Each bus's multiplier in each period, from one for the system (T,) or one for each area (T, areas)."""
        return levels[:, None] if levels.ndim == 1 else levels[:, self.area]

    def demand_mw(self, levels: np.ndarray, buses: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The load of these buses together in each period, with shunts and fixed injections."""
        load_mw, fixed_mw = self.load_mw[buses], self.fixed_mw[buses].sum()
        if levels.ndim == 1:
            return levels * load_mw.sum() + fixed_mw
        return levels @ np.bincount(self.area[buses], load_mw, len(self.area_names)) + fixed_mw

    def output_range_mw(self, available_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each generator's least and most in each period, given a column for each of `following`."""
        most_mw = np.tile(self.gen_max_mw, (len(available_mw), 1))
        most_mw[:, list(self.following.values())] = available_mw
        return np.minimum(self.gen_min_mw, most_mw), most_mw

    def islands(self, through_dc_lines: bool = False) -> np.ndarray:
        """A number for each bus, which those that are connected share."""
        ends = np.column_stack([self.from_bus, self.to_bus])
        links = self.gen_bus[self.terminals if through_dc_lines else []].reshape(-1, 2)
        return _connected(np.vstack([ends, links]), len(self.load_mw))

    def bus_numbers(self, positions: np.ndarray) -> list[int]:
        """What the case calls these buses, leaving out those that stand for the inside of an element."""
        numbers = {at: number for number, at in reversed(self.bus_index.items())}
        return [numbers[at] for at in positions.tolist() if at in numbers]


@dataclass(frozen=True)
class Choices:
    """What a scenario changes in a case: the names that have a series, and whether generators may run from zero."""

    series: Sequence[str] = ()
    from_zero: bool = False


AS_WRITTEN = Choices()


@dataclass(frozen=True)
class Cost:
    """Per hour: a polynomial in MW with its highest power first, or the line through `points` of (MW, cost)."""

    polynomial: Sequence[float] = ()
    points: Sequence[Sequence[float]] = ()


@dataclass(frozen=True)
class Matrices:
    """MATPOWER's matrices, with rows of `bus` in place of bus numbers. `load_mw` is the part of PD that is load.

    `from_zero` are the generators whose minimum output is lifted.
    """

    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    load_mw: np.ndarray
    bus_index: Mapping[int, int]
    gen_names: Sequence[str]
    branch_names: Sequence[str]
    costs: Sequence[Cost]
    areas: Sequence[str]
    ac: AcGrid
    dc_lines: Sequence[DcLine] = ()
    stores: Sequence[Store] = ()
    following: Mapping[str, int] = field(default_factory=dict)
    from_zero: Sequence[int] = ()


def build_case(source: str, given: Matrices, notes: Sequence[str] = ()) -> Case:
    """Leaves out what is out of service or isolated, and refuses what a convex DC dispatch cannot express."""
    notes, problems = list(notes), list[str]()
    alive = given.bus[:, BUS_TYPE] != ISOLATED
    ends, at = given.branch[:, [F_BUS, T_BUS]].astype(int), given.gen[:, GEN_BUS].astype(int)
    closed = (given.branch[:, BR_STATUS] > 0) & alive[ends].all(axis=1)
    on = (given.gen[:, GEN_STATUS] > 0) & alive[at]
    for line in given.dc_lines:
        on[[line.sender, line.receiver]] = on[line.sender] and on[line.receiver]
    running, dc_lines = np.flatnonzero(on), [line for line in given.dc_lines if on[line.sender]]
    if len(running) == 2 * len(dc_lines):
        raise InputError(f"{source}: no generator is in service; add one, with its cost")
    if lost_mw := given.bus[~alive, PD].sum():
        notes.append(f"{lost_mw:g} MW of load on isolated buses is left out")
    alive, reference = _islands(given, alive, ends[closed], at[running], problems)
    kept = np.flatnonzero(closed & alive[ends[:, 0]])
    position = np.cumsum(alive) - 1
    bus, gen, branch = given.bus[alive], given.gen[running], given.branch[kept]
    gen_names = tuple(given.gen_names[i] for i in running.tolist())
    branch_names = tuple(given.branch_names[i] for i in kept.tolist())

    reactance_pu = branch[:, BR_X] * np.where(branch[:, TAP] == 0, 1, branch[:, TAP])
    usable = np.isfinite(reactance_pu + branch[:, SHIFT]) & (reactance_pu != 0) & (branch[:, RATE_A] >= 0)
    for i in np.flatnonzero(~usable):
        problems.append(f"{branch_names[i]} needs a finite reactance other than 0, and a rating of 0 or more")
    for i in np.flatnonzero(~(gen[:, PMIN] <= gen[:, PMAX])):
        problems.append(f"{gen_names[i]} has limits of {gen[i, PMIN]:g} to {gen[i, PMAX]:g} MW; put the lower first")
    if unknown := np.flatnonzero(alive & ~np.isfinite(given.bus[:, PD] + given.bus[:, GS])).tolist():
        problems.append(f"the load or shunt at bus {_numbers(given, unknown)} is not a finite number; correct it")
    for line in dc_lines:
        if not (0 <= line.loss_mw < np.inf and 0 <= line.loss_share < 1):
            problems.append(f"{given.gen_names[line.sender]} needs losses of 0 or more, and below 100%; correct them")
    lifted = np.isin(running, given.from_zero) & (gen[:, PMIN] > 0)
    gen[lifted, PMIN] = 0
    costs = [given.costs[i] for i in running.tolist()]
    cost, segments = _costs(costs, gen_names, problems)
    refuse([f"{source}: {problem}" for problem in problems])

    susceptance_mw = given.base_mva / reactance_pu
    limit_mw = _limits_mw(branch, susceptance_mw, branch_names, notes)
    if lifted.any():
        segments = np.vstack([segments, *_lines_to_zero(costs, np.flatnonzero(lifted).tolist())])
        idle = sum(cost[i, 2] + max(segments[segments[:, 0] == i, 2], default=0) for i in np.flatnonzero(lifted))
        notes.append(f"{lifted.sum()} generators may run from zero; at zero they still cost {idle:,.2f} an hour in all")
    area_names, area = np.unique(np.array(given.areas)[alive], return_inverse=True)
    place = (np.cumsum(on) - 1).tolist()
    return Case(
        bus_index={number: int(position[row]) for number, row in given.bus_index.items() if alive[row]},
        load_mw=given.load_mw[alive],
        fixed_mw=bus[:, PD] - given.load_mw[alive] + bus[:, GS],
        reference=position[reference],
        from_bus=position[ends[kept, 0]],
        to_bus=position[ends[kept, 1]],
        susceptance_mw=susceptance_mw,
        shift_rad=np.radians(branch[:, SHIFT]),
        limit_mw=limit_mw,
        branch_names=branch_names,
        gen_bus=position[at[running]],
        gen_min_mw=np.where(gen[:, PMIN] <= -UNLIMITED_MW, -np.inf, gen[:, PMIN]),
        gen_max_mw=np.where(gen[:, PMAX] >= UNLIMITED_MW, np.inf, gen[:, PMAX]),
        gen_names=gen_names,
        cost=cost,
        cost_segments=segments,
        notes=tuple(f"{source}: {note}" for note in notes),
        area=area,
        area_names=tuple(area_names.tolist()),
        ac=given.ac.part(alive, kept, running),
        dc_lines=tuple(replace(each, sender=place[each.sender], receiver=place[each.receiver]) for each in dc_lines),
        stores=tuple(replace(each, gen=place[each.gen]) for each in given.stores if on[each.gen]),
        following={name: place[row] for name, row in given.following.items() if on[row]},
    )


def _lines_to_zero(costs: Sequence[Cost], lifted: Sequence[int]) -> Iterator[tuple[float, float, float]]:
    """Below its first point a cost follows its first line, unless that would pay a generator for standing still."""
    for i in (i for i in lifted if costs[i].points):
        (first_mw, first), (second_mw, second) = costs[i].points[:2]
        if first_mw > 0 and 0 <= first * second_mw < second * first_mw:
            yield i, first / first_mw, 0


def _connected(ends: np.ndarray, buses: int) -> np.ndarray:
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(buses, buses))
    return connected_components(graph, directed=False)[1]


def _numbers(given: Matrices, rows: Sequence[int]) -> str:
    wanted = set(rows)
    return listed([number for number, row in given.bus_index.items() if row in wanted])


def _islands(
    given: Matrices, alive: np.ndarray, ends: np.ndarray, gen_rows: np.ndarray, problems: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Which buses a generator can reach, and a reference bus for each island of them."""
    island = _connected(ends, len(alive))
    supplied = np.isin(island, island[gen_rows])
    if stranded := np.flatnonzero(alive & ~supplied & (given.bus[:, PD] != 0)).tolist():
        problems.append(f"no generator reaches the load at bus {_numbers(given, stranded)}; connect it, or remove it")
    reference = []
    for each in np.unique(island[gen_rows]):
        marked = np.flatnonzero((island == each) & (given.bus[:, BUS_TYPE] == REFERENCE)).tolist()
        if len(marked) > 1:  # MATPOWER would hold each one's angle, which forces flows between them
            problems.append(
                f"buses {_numbers(given, marked)} are all reference buses of one island; keep one, and make the "
                "others ordinary generator buses"
            )
        reference.append(marked[0] if marked else np.argmax(island == each))
    return supplied, np.array(reference)


def _limits_mw(branch: np.ndarray, susceptance_mw: np.ndarray, names: Sequence[str], notes: list[str]) -> np.ndarray:
    """Ratings, and limits on the angle across a branch, which in a DC flow are limits on its power."""
    limit_mw = np.where((branch[:, RATE_A] == 0) | (branch[:, RATE_A] >= UNLIMITED_MW), np.inf, branch[:, RATE_A])
    if branch.shape[1] <= ANGMAX:
        return limit_mw
    angles = branch[:, [ANGMIN, ANGMAX]]
    free = (np.abs(angles) >= 360) | (angles == 0).all(axis=1, keepdims=True)
    room_rad = np.radians(angles - branch[:, [SHIFT]]) * [-1, 1]
    room_mw = np.minimum(np.where(free, np.inf, room_rad * np.abs(susceptance_mw)[:, None]), limit_mw[:, None])
    even = room_mw[:, 0] == room_mw[:, 1]
    if tighter := [names[i] for i in np.flatnonzero(even & (room_mw[:, 0] < limit_mw)).tolist()]:
        notes.append(f"the angle limit, not the rating, sets the power limit of {listed(tighter)}")
    if uneven := [names[i] for i in np.flatnonzero(~even).tolist()]:
        notes.append(f"angle limits that differ by direction are enforced at the looser of the two on {listed(uneven)}")
    return room_mw.max(axis=1)


def _costs(costs: Sequence[Cost], names: Sequence[str], problems: list[str]) -> tuple[np.ndarray, np.ndarray]:
    coefficients, segments = np.zeros((len(costs), 3)), list[tuple[float, float, float]]()
    for i, (cost, name) in enumerate(zip(costs, names, strict=True)):
        polynomial, points = np.array([0, 0, 0, *cost.polynomial], float), np.array(cost.points, float).reshape(-1, 2)
        coefficients[i] = polynomial[-3:]
        if not (np.isfinite(polynomial).all() and np.isfinite(points).all()):
            problems.append(f"the cost of {name} is not a finite number; correct it")
        elif polynomial[:-3].any():
            problems.append(f"the cost of {name} is cubic or higher; give a quadratic or piecewise-linear one")
        elif polynomial[-3] < 0:
            problems.append(f"the quadratic cost of {name} is not convex; change the sign of its squared term")
        elif len(points) == 1 or (np.diff(points[:, 0]) <= 0).any():
            problems.append(f"the piecewise-linear cost of {name} needs two or more points, in rising order of MW")
        elif len(points):
            p_mw, per_hour = points.T
            slope = np.diff(per_hour) / np.diff(p_mw)
            intercept = per_hour[:-1] - slope * p_mw[:-1]
            excess = (np.outer(p_mw, slope) + intercept).max(axis=1) - per_hour
            if excess.max() > 1e-6 * np.abs(per_hour).max():  # published points are rounded
                problems.append(f"the piecewise-linear cost of {name} is not convex; its slopes must not fall")
            segments += [(i, *line) for line in zip(slope, intercept, strict=True)]
    if not problems and not coefficients.any() and not segments:
        problems.append("has no generator costs, so dispatch and prices would mean nothing; add costs")
    return coefficients, np.array(segments, float).reshape(-1, 3)
