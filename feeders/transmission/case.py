"""A transmission case as a DC optimal power flow needs it, built from matrices in MATPOWER's layout."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from flexcore.errors import InputError
from tdflex.feeders.files.complaints import listed, refuse

# MATPOWER's columns, counted from 0.
BUS_TYPE, PD, GS = 1, 2, 4
GEN_BUS, GEN_STATUS, PMAX, PMIN = 0, 7, 8, 9
F_BUS, T_BUS, BR_X, RATE_A, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = 0, 1, 3, 5, 8, 9, 10, 11, 12
REFERENCE, ISOLATED = 3, 4
UNLIMITED_MW = 1e9  # what pandapower writes for no limit


@dataclass(frozen=True, eq=False)
class Case:
    """A branch carries susceptance_mw * (angle at from_bus - angle at to_bus - shift_rad). Buses are positions.

    A generator's hourly cost is its row of `cost`, [c2, c1, c0], plus the greatest slope * p + intercept among its
    rows of `cost_segments`, [generator, slope, intercept]. A profile scales `load_mw` and leaves `fixed_mw` alone.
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

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the content, whatever the file's name, comments or layout."""
        content = [getattr(self, field.name) for field in fields(self) if field.name != "notes"]
        plain = [part.tolist() if isinstance(part, np.ndarray) else part for part in content]
        return hashlib.sha256(repr(plain).encode()).hexdigest()


@dataclass(frozen=True)
class Cost:
    """Per hour: a polynomial in MW with its highest power first, or the line through `points` of (MW, cost)."""

    polynomial: Sequence[float] = ()
    points: Sequence[Sequence[float]] = ()


@dataclass(frozen=True)
class Matrices:
    """MATPOWER's matrices, with rows of `bus` in place of bus numbers. `load_mw` is the part of PD that is load."""

    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    load_mw: np.ndarray
    bus_index: Mapping[int, int]
    gen_names: Sequence[str]
    branch_names: Sequence[str]
    costs: Sequence[Cost]


def build_case(source: str, given: Matrices, notes: Sequence[str] = ()) -> Case:
    """Leaves out what is out of service or isolated, and refuses what a convex DC dispatch cannot express."""
    notes, problems = list(notes), list[str]()
    alive = given.bus[:, BUS_TYPE] != ISOLATED
    ends, at = given.branch[:, [F_BUS, T_BUS]].astype(int), given.gen[:, GEN_BUS].astype(int)
    closed = (given.branch[:, BR_STATUS] > 0) & alive[ends].all(axis=1)
    running = np.flatnonzero((given.gen[:, GEN_STATUS] > 0) & alive[at])
    if not len(running):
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
    cost, segments = _costs([given.costs[i] for i in running.tolist()], gen_names, problems)
    refuse([f"{source}: {problem}" for problem in problems])

    susceptance_mw = given.base_mva / reactance_pu
    limit_mw = _limits_mw(branch, susceptance_mw, branch_names, notes)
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
    )


def _numbers(given: Matrices, rows: Sequence[int]) -> str:
    wanted = set(rows)
    return listed([number for number, row in given.bus_index.items() if row in wanted])


def _islands(
    given: Matrices, alive: np.ndarray, ends: np.ndarray, gen_rows: np.ndarray, problems: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Which buses a generator can reach, and a reference bus for each island of them."""
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(alive), len(alive)))
    island = connected_components(graph, directed=False)[1]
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
