"""A MATPOWER case file as a transmission case."""

from pathlib import Path

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed
from tdflex.feeders.matpower.case_file import CaseFile, Fields, parse_case
from tdflex.feeders.transmission.ac_grid import AcGrid
from tdflex.feeders.transmission.case import (
    AS_WRITTEN,
    BR_X,
    BS,
    BUS_TYPE,
    F_BUS,
    GEN_BUS,
    GEN_STATUS,
    GS,
    PD,
    PMAX,
    PMIN,
    QD,
    QG,
    RATE_A,
    REFERENCE,
    SHIFT,
    T_BUS,
    TAP,
    VG,
    Case,
    Choices,
    Cost,
    Matrices,
    build_case,
)
from tdflex.feeders.transmission.equipment import DcLine
from tdflex.feeders.transmission.matpower_file import generator_names
from tdflex.feeders.transmission.naming import match

AREA, QMAX, QMIN, BR_R, BR_B = 6, 3, 4, 2, 4
DC_STATUS, DC_VF, DC_VT, DC_PMIN, DC_PMAX, DC_LOSS0, DC_LOSS1 = 2, 7, 8, 9, 10, 15, 16
HOLDS_VOLTAGE = 2, REFERENCE  # bus types


def read_matpower(path: str | Path, choices: Choices = AS_WRITTEN) -> Case:
    file = parse_case(path)
    source, fields, bus, gen, branch = file.source, file.fields, file.bus, file.gen.copy(), file.branch.copy()
    if "gencost" not in fields:
        raise InputError(
            f"{source}: has no generator costs, so dispatch and prices would mean nothing; add mpc.gencost"
        )
    gencost, gen_names, count = file.matrix("gencost", 5), file.gen_names, len(gen)
    notes = [*file.notes, *_check_extensions(fields, source)]
    place = f"{source}, line {fields['gencost'][0]}"
    if len(gencost) not in (count, 2 * count):  # a second half prices reactive power
        raise InputError(f"{place}: {len(gencost)} costs for {count} generators; give a row for each")
    costs = [_cost(row, f"{place}: the cost of {name}") for row, name in zip(gencost, gen_names, strict=False)]
    both_ways = (gen[:, GEN_STATUS] > 0) & (gen[:, PMIN] < 0) & (gen[:, PMAX] > 0)
    if names := [gen_names[i] for i in np.flatnonzero(both_ways)]:
        notes.append(f"{listed(names)} can both draw and generate, with no limit on energy, as the case gives none")

    following = _following(file, choices, gen, notes)
    terminals, dc_lines = _dc_lines(file, gen_names, costs, notes)
    gen = np.vstack([gen, terminals])
    bus_index = {int(number): row for row, number in enumerate(bus[:, 0])}
    for matrix, columns in ((gen, [GEN_BUS]), (branch, [F_BUS, T_BUS])):
        matrix[:, columns] = np.vectorize(bus_index.get, otypes=[float])(matrix[:, columns])
    matrices = Matrices(
        *(file.base_mva, bus, gen, branch, bus[:, PD], bus_index, gen_names, file.branch_names, costs),
        areas=[f"{area:.12g}" for area in bus[:, AREA]],
        ac=_ac_grid(file, gen),
        dc_lines=dc_lines,
        following=following,
        from_zero=range(count * choices.from_zero),
    )
    return build_case(source, matrices, notes)


def _following(file: CaseFile, choices: Choices, gen: np.ndarray, notes: list[str]) -> dict[str, int]:
    """The generator of each series. Puts it in service in `gen`."""
    if not choices.series:
        return {}
    names = [(name, f"gen {i}") for i, name in enumerate(generator_names(file), 1)]
    following = match(choices.series, names, file.source)
    if idle := [name for name, row in following.items() if gen[row, GEN_STATUS] <= 0]:
        notes.append(f"out of service in the case, and put in service for their series: {listed(idle)}")
    gen[list(following.values()), GEN_STATUS] = 1
    return following


def _dc_lines(file: CaseFile, names: list[str], costs: list[Cost], notes: list[str]) -> tuple[np.ndarray, list[DcLine]]:
    """Two rows of `gen` for each line in service, whose names and costs are added to the generators'."""
    terminals, lines = list[np.ndarray](), list[DcLine]()
    if "dcline" not in file.fields or not file.matrix("dcline", DC_STATUS + 1)[:, DC_STATUS].any():
        return file.gen[:0], lines
    table, place = file.matrix("dcline", DC_LOSS1 + 1), f"{file.source}, line {file.fields['dcline'][0]}"
    priced = file.matrix("dclinecost", 5) if "dclinecost" in file.fields else table[:0]
    if len(priced) not in (0, len(table)):
        raise InputError(f"{place}: {len(priced)} costs for {len(table)} DC lines; give mpc.dclinecost a row for each")
    for i, row in enumerate(table):
        name = f"DC line {i + 1} ({row[F_BUS]:.0f}-{row[T_BUS]:.0f})"
        if row[DC_STATUS] <= 0:
            continue
        if not np.isin(row[[F_BUS, T_BUS]], file.bus[:, 0]).all():
            raise InputError(f"{place}: {name}: no such bus in mpc.bus; correct the bus number")
        if np.isnan(row[DC_STATUS]) or not row[DC_PMIN] <= row[DC_PMAX]:
            raise InputError(f"{place}: {name} needs a status, and a PMIN no higher than its PMAX; correct them")
        if row[DC_PMIN] < 0 < row[DC_LOSS1]:
            notes.append(f"{name} loses power in either direction; in MATPOWER it would gain some in reverse")
        ends = np.zeros((2, file.gen.shape[1]))
        ends[:, [GEN_BUS, VG, GEN_STATUS, PMIN, PMAX]] = [
            [row[F_BUS], row[DC_VF], 1, -row[DC_PMAX], -row[DC_PMIN]],
            [row[T_BUS], row[DC_VT], 1, -np.inf, np.inf],
        ]
        terminals.append(ends)
        lines.append(DcLine(len(names), len(names) + 1, float(row[DC_LOSS0]), float(row[DC_LOSS1])))
        costs += [_mirrored(_cost(priced[i], f"{place}: the cost of {name}")) if len(priced) else Cost(), Cost()]
        names += [name, f"the far end of {name}"]
    return np.vstack([file.gen[:0], *terminals]), lines


def _mirrored(cost: Cost) -> Cost:
    """The cost of power drawn, as one of power generated."""
    polynomial = [value * (-1) ** power for power, value in enumerate(reversed(cost.polynomial))]
    return Cost(polynomial[::-1], [(-p_mw, per_hour) for p_mw, per_hour in reversed(cost.points)])


def _ac_grid(file: CaseFile, gen: np.ndarray) -> AcGrid:
    bus, branch, kind = file.bus, file.branch, file.bus[gen[:, GEN_BUS].astype(int), BUS_TYPE]
    with np.errstate(all="ignore"):  # what is not finite is named if an AC flow is asked for
        series = 1 / (branch[:, BR_R] + 1j * branch[:, BR_X])
        tap = np.where(branch[:, TAP] == 0, 1, branch[:, TAP]) * np.exp(1j * np.radians(branch[:, SHIFT]))
        own = series + 0.5j * branch[:, BR_B]
        branch_mva = file.base_mva * np.column_stack([own / abs(tap) ** 2, -series / tap.conj(), -series / tap, own])
        shunt_mva = bus[:, GS] + 1j * bus[:, BS]
    holds, own_rows = np.isin(kind, HOLDS_VOLTAGE), slice(len(file.gen))
    holds[own_rows] &= (file.gen[:, GEN_STATUS] > 0) | (file.gen[:, QMAX] > file.gen[:, QMIN])
    holds[len(file.gen) :] = True  # a DC line's ends do so at any bus
    return AcGrid(
        branch_mva=branch_mva,
        rating_mva=branch[:, RATE_A],
        rates_current=False,
        shunt_mva=shunt_mva,
        load_mvar=bus[:, QD],
        fixed_mvar=np.zeros(len(bus)),
        gen_mvar=gen[:, QG],
        held_pu=np.where(holds, np.nan_to_num(gen[:, VG]), np.nan),
        slack_rad=np.where(holds & (kind == REFERENCE), 0.0, np.nan),
    )


def _check_extensions(fields: Fields, source: str) -> list[str]:
    for name in ("A", "N", "userfcn"):
        if name in fields and fields[name][1].strip("[] \n"):
            raise InputError(
                f"{source}, line {fields[name][0]}: added constraints and costs (mpc.{name}) are not supported; "
                "remove them"
            )
    ignored = sorted({name.partition(".")[0] for name in fields} & {"reserves", "if", "softlims", "busdc", "storage"})
    return [f"the extension mpc.{name} is not modelled" for name in ignored]


def _cost(row: np.ndarray, place: str) -> Cost:
    model, count, values = row[0], row[3], row[4:]
    width = count * (2 if model == 1 else 1)
    if model not in (1, 2) or not 0 <= width <= len(values) or count % 1:
        raise InputError(f"{place} needs model 1 or 2, and as many values as its fourth column says")
    used = values[: int(width)]
    return Cost(points=used.reshape(-1, 2).tolist()) if model == 1 else Cost(polynomial=used.tolist())
