"""A MATPOWER case file as a transmission case."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.matpower import columns as col
from tdflex.feeders.matpower.case_file import CaseFile, parse_case
from tdflex.feeders.transmission.ac_grid import AcGrid
from tdflex.feeders.transmission.building import Matrices, build_case, tap_ratio, terminal_row
from tdflex.feeders.transmission.case import AS_WRITTEN, Case, CaseOptions
from tdflex.feeders.transmission.costs import Cost
from tdflex.feeders.transmission.equipment import DcLine
from tdflex.feeders.transmission.matpower_names import generator_names
from tdflex.feeders.transmission.naming import match_generators

REFUSED_EXTENSIONS = ("A", "N", "userfcn")
IGNORED_EXTENSIONS = {"reserves", "if", "softlims", "busdc", "storage"}


@dataclass
class _Generators:
    """The rows of mpc.gen with their names and costs. The ends of DC lines are added to them."""

    rows: np.ndarray
    names: list[str]
    costs: list[Cost]


def read_matpower(path: str | Path, choices: CaseOptions = AS_WRITTEN) -> Case:
    file = parse_case(path)
    if "gencost" not in file.fields:
        raise InputError(
            f"{file.source}: has no generator costs, so dispatch and prices would mean nothing; add mpc.gencost"
        )
    gencost = file.matrix("gencost", col.COST + 1)
    notes = [*file.notes, *_check_extensions(file), *_storage_notes(file)]
    generators = _Generators(file.gen.copy(), file.gen_names, _generator_costs(file, gencost))
    following = _follow_series(file, choices, generators.rows, notes)
    dc_lines = _add_dc_lines(file, generators, notes)

    bus_index = {int(number): row for row, number in enumerate(file.bus[:, col.BUS_I])}
    gen = _with_bus_rows(generators.rows, [col.GEN_BUS], bus_index)
    matrices = Matrices(
        base_mva=file.base_mva,
        bus=file.bus,
        gen=gen,
        branch=_with_bus_rows(file.branch, [col.F_BUS, col.T_BUS], bus_index),
        load_mw=file.bus[:, col.PD],
        bus_index=bus_index,
        gen_names=generators.names,
        branch_names=file.branch_names,
        costs=generators.costs,
        areas=[f"{area:.12g}" for area in file.bus[:, col.BUS_AREA]],
        ac=_ac_grid(file, gen),
        dc_lines=dc_lines,
        following=following,
        from_zero=range(len(file.gen)) if choices.from_zero else (),
    )
    return build_case(file.source, matrices, notes)


def _with_bus_rows(matrix: np.ndarray, columns: list[int], bus_index: dict[int, int]) -> np.ndarray:
    """A copy in which these columns hold rows of mpc.bus in place of bus numbers."""
    matrix = matrix.copy()
    for column in columns:
        matrix[:, column] = [bus_index[number] for number in matrix[:, column]]
    return matrix


def _check_extensions(file: CaseFile) -> list[str]:
    """Refuses added constraints and costs, and returns a note for each extension that is ignored."""
    for name in REFUSED_EXTENSIONS:
        if name in file.fields and file.fields[name].text.strip("[] \n"):
            raise InputError(
                f"{file.place_of(name)}: added constraints and costs (mpc.{name}) are not supported; remove them"
            )
    present = {name.split(".")[0] for name in file.fields}
    return [f"the extension mpc.{name} is not modelled" for name in sorted(present & IGNORED_EXTENSIONS)]


def _storage_notes(file: CaseFile) -> list[str]:
    gen = file.gen
    like_storage = (gen[:, col.GEN_STATUS] > 0) & (gen[:, col.PMIN] < 0) & (gen[:, col.PMAX] > 0)
    if not like_storage.any():
        return []
    names = np.array(file.gen_names)[like_storage]
    return [f"{listed(names)} can both draw and generate, with no limit on energy, as the case gives none"]


def _generator_costs(file: CaseFile, gencost: np.ndarray) -> list[Cost]:
    count = len(file.gen)
    place = file.place_of("gencost")
    if len(gencost) not in (count, 2 * count):  # a second half prices reactive power
        raise InputError(f"{place}: {len(gencost)} costs for {count} generators; give a row for each")
    rows = zip(gencost[:count], file.gen_names, strict=True)
    return [_cost(row, f"{place}: the cost of {name}") for row, name in rows]


def _cost(row: np.ndarray, place: str) -> Cost:
    """A row of mpc.gencost or mpc.dclinecost."""
    model = row[col.MODEL]
    count = row[col.NCOST]
    values = row[col.COST :]
    needed = 2 * count if model == col.PW_LINEAR else count
    if model not in (col.PW_LINEAR, col.POLYNOMIAL) or not 0 <= needed <= len(values) or count % 1:
        raise InputError(f"{place} needs model 1 or 2, and as many values as its fourth column says")
    used = values[: int(needed)]
    if model == col.PW_LINEAR:
        return Cost(points=used.reshape(-1, 2).tolist())
    return Cost(polynomial=used.tolist())


def _follow_series(file: CaseFile, choices: CaseOptions, gen: np.ndarray, notes: list[str]) -> dict[str, int]:
    """The generator of each series. Puts it in service in `gen`."""
    if not choices.series:
        return {}
    labels = [f"gen {number}" for number in range(1, len(gen) + 1)]
    following = match_generators(choices.series, generator_names(file), labels, file.source)
    out_of_service = [name for name, row in following.items() if gen[row, col.GEN_STATUS] <= 0]
    if out_of_service:
        notes.append(f"out of service in the case, and put in service for their series: {listed(out_of_service)}")
    gen[list(following.values()), col.GEN_STATUS] = 1
    return following


def _add_dc_lines(file: CaseFile, generators: _Generators, notes: list[str]) -> list[DcLine]:
    """The DC lines that are in service. Adds the two ends of each to `generators`."""
    if not file.has_dc_lines():
        return []
    table = file.matrix("dcline", col.DC_LOSS1 + 1)
    place = file.place_of("dcline")
    costs = file.matrix("dclinecost", col.COST + 1) if "dclinecost" in file.fields else np.empty(0)
    if len(costs) not in (0, len(table)):
        raise InputError(f"{place}: {len(costs)} costs for {len(table)} DC lines; give mpc.dclinecost a row for each")

    width = file.gen.shape[1]
    lines = []
    for i, row in enumerate(table):
        if row[col.DC_STATUS] <= 0:
            continue
        name = f"DC line {i + 1} ({row[col.F_BUS]:.0f}-{row[col.T_BUS]:.0f})"
        if not np.isin(row[[col.F_BUS, col.T_BUS]], file.bus[:, col.BUS_I]).all():
            raise InputError(f"{place}: {name}: no such bus in mpc.bus; correct the bus number")
        if np.isnan(row[col.DC_STATUS]) or not row[col.DC_PMIN] <= row[col.DC_PMAX]:
            raise InputError(f"{place}: {name} needs a status, and a PMIN no higher than its PMAX; correct them")
        if row[col.DC_PMIN] < 0 and row[col.DC_LOSS1] > 0:
            notes.append(f"{name} loses power in either direction; in MATPOWER it would gain some in reverse")
        cost = _cost(costs[i], f"{place}: the cost of {name}") if len(costs) else Cost()

        first = len(generators.rows)
        lines.append(DcLine(first, first + 1, float(row[col.DC_LOSS0]), float(row[col.DC_LOSS1])))
        sender = terminal_row(width, row[col.F_BUS], row[col.DC_VF], -row[col.DC_PMAX], -row[col.DC_PMIN])
        receiver = terminal_row(width, row[col.T_BUS], row[col.DC_VT], -np.inf, np.inf)
        generators.rows = np.vstack([generators.rows, sender, receiver])
        generators.names += [name, f"the far end of {name}"]
        generators.costs += [_mirrored(cost), Cost()]
    return lines


def _mirrored(cost: Cost) -> Cost:
    """The cost c(-p) of generating p, given the cost c(P) of drawing P."""
    rising_powers = [value * (-1) ** power for power, value in enumerate(reversed(cost.polynomial))]
    points = [(-p_mw, per_hour) for p_mw, per_hour in reversed(cost.points)]
    return Cost(rising_powers[::-1], points)


def _ac_grid(file: CaseFile, gen: np.ndarray) -> AcGrid:
    """`gen` has the DC lines' ends after the file's generators, and refers to rows of mpc.bus."""
    bus = file.bus
    with np.errstate(all="ignore"):  # what is not finite is named if an AC flow is asked for
        branch_mva = file.base_mva * _branch_admittances_pu(file.branch)
        shunt_mva = bus[:, col.GS] + 1j * bus[:, col.BS]

    bus_type = bus[gen[:, col.GEN_BUS].astype(int), col.BUS_TYPE]
    holds_voltage = np.isin(bus_type, (col.PV, col.REFERENCE))
    # A generator that only its series puts in service needs a reactive range for that.
    was_in_service = file.gen[:, col.GEN_STATUS] > 0
    has_reactive_range = file.gen[:, col.QMAX] > file.gen[:, col.QMIN]
    holds_voltage[: len(file.gen)] &= was_in_service | has_reactive_range
    holds_voltage[len(file.gen) :] = True  # a DC line's ends do so at any bus
    return AcGrid(
        branch_mva=branch_mva,
        rating_mva=file.branch[:, col.RATE_A],
        rates_current=False,
        shunt_mva=shunt_mva,
        load_mvar=bus[:, col.QD],
        fixed_mvar=np.zeros(len(bus)),
        gen_mvar=gen[:, col.QG],
        held_pu=np.where(holds_voltage, np.nan_to_num(gen[:, col.VG]), np.nan),
        slack_rad=np.where(holds_voltage & (bus_type == col.REFERENCE), 0.0, np.nan),
    )


def _branch_admittances_pu(branch: np.ndarray) -> np.ndarray:
    """MATPOWER's branch model: a pi section behind an ideal transformer of complex ratio N at the from end.

    With y = 1 / (r + jx):  y_tt = y + jb / 2,  y_ff = y_tt / |N|^2,  y_ft = -y / conj(N),  y_tf = -y / N.
    """
    y = 1 / (branch[:, col.BR_R] + 1j * branch[:, col.BR_X])
    N = tap_ratio(branch) * np.exp(1j * np.radians(branch[:, col.SHIFT]))
    y_tt = y + 0.5j * branch[:, col.BR_B]
    return np.column_stack([y_tt / abs(N) ** 2, -y / N.conj(), -y / N, y_tt])
