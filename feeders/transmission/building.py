"""Builds a transmission case from matrices in MATPOWER's layout, whichever reader they come from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, refuse
from tdflex.feeders.matpower import columns as col
from tdflex.feeders.transmission.ac_grid import AcGrid
from tdflex.feeders.transmission.case import UNLIMITED_MW, Case, island_numbers
from tdflex.feeders.transmission.costs import Cost, cost_at_zero, cost_tables, segments_to_zero
from tdflex.feeders.transmission.equipment import DcLine, Store

NO_ANGLE_LIMIT_DEGREES = 360


@dataclass(frozen=True)
class Matrices:
    """A case as a reader found it, with everything that is out of service still in it.

    Attributes
    ----------
    bus, gen, branch : arrays
        MATPOWER's matrices, but `gen` and `branch` refer to rows of `bus` and not to bus numbers.
    load_mw : array
        The part of each bus's PD that is load, and not a fixed injection.
    bus_index : mapping
        From a bus's number to its row.
    areas : sequence of str
        The name of each bus's area.
    following : mapping
        From the name of a series to its row of `gen`.
    from_zero : sequence of int
        The rows of `gen` whose minimum output is relaxed to zero.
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

    @property
    def gen_bus(self) -> np.ndarray:
        return self.gen[:, col.GEN_BUS].astype(int)

    @property
    def branch_ends(self) -> np.ndarray:
        return self.branch[:, [col.F_BUS, col.T_BUS]].astype(int)

    def listed_buses(self, rows: np.ndarray) -> str:
        """The numbers of these rows of `bus`, for a message."""
        wanted = set(rows.tolist())
        return listed([number for number, row in self.bus_index.items() if row in wanted])


def build_case(source: str, given: Matrices, notes: Sequence[str] = ()) -> Case:
    """Leaves out what is out of service or isolated, and refuses what a convex DC dispatch cannot express."""
    notes = list(notes)
    errors: list[str] = []
    live = _in_service(source, given, notes, errors)
    reference = _reference_buses(live, errors)
    errors += _data_errors(live)
    cost, segments = cost_tables(live.costs, live.gen_names, errors)
    refuse([f"{source}: {error}" for error in errors])

    susceptance_mw = live.base_mva / _reactance_pu(live.branch)
    limit_mw = _branch_limits_mw(live, susceptance_mw, notes)
    min_mw = live.gen[:, col.PMIN].copy()
    max_mw = live.gen[:, col.PMAX]
    relaxed = [gen for gen in live.from_zero if min_mw[gen] > 0]
    if relaxed:
        min_mw[relaxed] = 0
        segments = np.vstack([segments, segments_to_zero(live.costs, relaxed)])
        idle = sum(cost_at_zero(cost, segments, gen) for gen in relaxed)
        notes.append(f"{len(relaxed)} generators may run from zero; at zero they still cost {idle:,.2f} an hour in all")

    area_names, area = np.unique(np.array(live.areas), return_inverse=True)
    return Case(
        bus_index=dict(live.bus_index),
        load_mw=live.load_mw,
        fixed_mw=live.bus[:, col.PD] - live.load_mw + live.bus[:, col.GS],
        reference=reference,
        from_bus=live.branch[:, col.F_BUS].astype(int),
        to_bus=live.branch[:, col.T_BUS].astype(int),
        susceptance_mw=susceptance_mw,
        shift_rad=np.radians(live.branch[:, col.SHIFT]),
        limit_mw=limit_mw,
        branch_names=tuple(live.branch_names),
        gen_bus=live.gen_bus,
        gen_min_mw=np.where(min_mw <= -UNLIMITED_MW, -np.inf, min_mw),
        gen_max_mw=np.where(max_mw >= UNLIMITED_MW, np.inf, max_mw),
        gen_names=tuple(live.gen_names),
        cost=cost,
        cost_segments=segments,
        notes=tuple(f"{source}: {note}" for note in notes),
        area=area,
        area_names=tuple(area_names.tolist()),
        ac=live.ac,
        dc_lines=tuple(live.dc_lines),
        stores=tuple(live.stores),
        following=dict(live.following),
    )


def terminal_row(width: int, bus: float, v_pu: float, min_mw: float, max_mw: float) -> np.ndarray:
    """The row of `gen` that stands for one end of a DC line. Power that the line takes there is negative."""
    row = np.zeros(width)
    row[col.GEN_BUS] = bus
    row[col.VG] = v_pu
    row[col.GEN_STATUS] = 1
    row[col.PMIN] = min_mw
    row[col.PMAX] = max_mw
    return row


def tap_ratio(branch: np.ndarray) -> np.ndarray:
    """The ratio of each branch, where MATPOWER writes 0 for a line."""
    return np.where(branch[:, col.TAP] == 0, 1, branch[:, col.TAP])


def _reactance_pu(branch: np.ndarray) -> np.ndarray:
    return branch[:, col.BR_X] * tap_ratio(branch)


def _in_service(source: str, given: Matrices, notes: list[str], errors: list[str]) -> Matrices:
    """The generators that are in service, and the buses and branches that they reach."""
    connected = given.bus[:, col.BUS_TYPE] != col.ISOLATED
    ends = given.branch_ends
    closed = (given.branch[:, col.BR_STATUS] > 0) & connected[ends].all(axis=1)
    running = (given.gen[:, col.GEN_STATUS] > 0) & connected[given.gen_bus]
    for line in given.dc_lines:
        terminals = [line.sender, line.receiver]
        running[terminals] = running[terminals].all()
    running_terminals = 2 * sum(running[line.sender] for line in given.dc_lines)
    if running.sum() == running_terminals:
        raise InputError(f"{source}: no generator is in service; add one, with its cost")
    isolated_mw = given.bus[~connected, col.PD].sum()
    if isolated_mw:
        notes.append(f"{isolated_mw:g} MW of load on isolated buses is left out")

    island = island_numbers(ends[closed], len(given.bus))
    supplied = np.isin(island, island[given.gen_bus[running]])
    stranded = np.flatnonzero(connected & ~supplied & (given.bus[:, col.PD] != 0))
    if len(stranded):
        errors.append(f"no generator reaches the load at bus {given.listed_buses(stranded)}; connect it, or remove it")
    return _subset(given, buses=supplied, branches=closed & supplied[ends[:, 0]], gens=running)


def _subset(given: Matrices, buses: np.ndarray, branches: np.ndarray, gens: np.ndarray) -> Matrices:
    """The rows that three masks keep, with every reference to a row renumbered."""
    new_bus = np.cumsum(buses) - 1
    new_gen = (np.cumsum(gens) - 1).tolist()
    gen = given.gen[gens]
    gen[:, col.GEN_BUS] = new_bus[given.gen_bus[gens]]
    branch = given.branch[branches]
    branch[:, [col.F_BUS, col.T_BUS]] = new_bus[given.branch_ends[branches]]
    dc_lines = [
        replace(line, sender=new_gen[line.sender], receiver=new_gen[line.receiver])
        for line in given.dc_lines
        if gens[line.sender]
    ]
    return Matrices(
        base_mva=given.base_mva,
        bus=given.bus[buses],
        gen=gen,
        branch=branch,
        load_mw=given.load_mw[buses],
        bus_index={number: int(new_bus[row]) for number, row in given.bus_index.items() if buses[row]},
        gen_names=[given.gen_names[row] for row in np.flatnonzero(gens).tolist()],
        branch_names=[given.branch_names[row] for row in np.flatnonzero(branches).tolist()],
        costs=[given.costs[row] for row in np.flatnonzero(gens).tolist()],
        areas=[given.areas[row] for row in np.flatnonzero(buses).tolist()],
        ac=given.ac.part(buses, branches, gens),
        dc_lines=dc_lines,
        stores=[replace(store, gen=new_gen[store.gen]) for store in given.stores if gens[store.gen]],
        following={name: new_gen[row] for name, row in given.following.items() if gens[row]},
        from_zero=[new_gen[row] for row in given.from_zero if gens[row]],
    )


def _reference_buses(live: Matrices, errors: list[str]) -> np.ndarray:
    """For each island, the bus that the case marks as its reference, or else its first."""
    island = island_numbers(live.branch_ends, len(live.bus))
    is_reference = live.bus[:, col.BUS_TYPE] == col.REFERENCE
    reference = []
    for number in np.unique(island):
        buses = np.flatnonzero(island == number)
        marked = buses[is_reference[buses]]
        if len(marked) > 1:  # MATPOWER would hold each one's angle, which forces flows between them
            errors.append(
                f"buses {live.listed_buses(marked)} are all reference buses of one island; keep one, and make the "
                "others ordinary generator buses"
            )
        reference.append(marked[0] if len(marked) else buses[0])
    return np.array(reference)


def _data_errors(live: Matrices) -> list[str]:
    """The values of branches, generators, buses and DC lines that cannot be used. The comparisons also catch NaN."""
    errors = []
    reactance_pu = _reactance_pu(live.branch)
    finite = np.isfinite(reactance_pu + live.branch[:, col.SHIFT])
    usable = finite & (reactance_pu != 0) & (live.branch[:, col.RATE_A] >= 0)
    for i in np.flatnonzero(~usable).tolist():
        errors.append(f"{live.branch_names[i]} needs a finite reactance other than 0, and a rating of 0 or more")

    min_mw = live.gen[:, col.PMIN]
    max_mw = live.gen[:, col.PMAX]
    for i in np.flatnonzero(~(min_mw <= max_mw)).tolist():
        errors.append(f"{live.gen_names[i]} has limits of {min_mw[i]:g} to {max_mw[i]:g} MW; put the lower first")

    not_finite = np.flatnonzero(~np.isfinite(live.bus[:, col.PD] + live.bus[:, col.GS]))
    if len(not_finite):
        errors.append(f"the load or shunt at bus {live.listed_buses(not_finite)} is not a finite number; correct it")

    for line in live.dc_lines:
        if not (0 <= line.loss_mw < np.inf and 0 <= line.loss_share < 1):
            errors.append(f"{live.gen_names[line.sender]} needs losses of 0 or more, and below 100%; correct them")
    return errors


def _branch_limits_mw(live: Matrices, susceptance_mw: np.ndarray, notes: list[str]) -> np.ndarray:
    """Each branch's rating, or less where the angle across it is limited.

    In a DC flow, an angle limit is the power limit |b| (ANGMAX - shift) forward and |b| (shift - ANGMIN) in reverse.
    """
    branch = live.branch
    unrated = (branch[:, col.RATE_A] == 0) | (branch[:, col.RATE_A] >= UNLIMITED_MW)
    rating_mw = np.where(unrated, np.inf, branch[:, col.RATE_A])
    if branch.shape[1] <= col.ANGMAX:
        return rating_mw

    # These arrays have a column for the reverse direction and one for the forward direction.
    degrees = branch[:, [col.ANGMIN, col.ANGMAX]]
    unlimited = (np.abs(degrees) >= NO_ANGLE_LIMIT_DEGREES) | (degrees == 0).all(axis=1, keepdims=True)
    allowed_rad = np.radians(degrees - branch[:, [col.SHIFT]]) * [-1, 1]
    by_angle_mw = np.where(unlimited, np.inf, allowed_rad * np.abs(susceptance_mw)[:, None])
    limit_mw = np.minimum(by_angle_mw, rating_mw[:, None])

    symmetric = limit_mw[:, 0] == limit_mw[:, 1]
    tighter = [live.branch_names[i] for i in np.flatnonzero(symmetric & (limit_mw[:, 0] < rating_mw)).tolist()]
    if tighter:
        notes.append(f"the angle limit, not the rating, sets the power limit of {listed(tighter)}")
    uneven = [live.branch_names[i] for i in np.flatnonzero(~symmetric).tolist()]
    if uneven:
        notes.append(f"angle limits that differ by direction are enforced at the looser of the two on {listed(uneven)}")
    return limit_mw.max(axis=1)
