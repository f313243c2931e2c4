"""A MATPOWER case file as a transmission case."""

from pathlib import Path

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.matpower.case_file import Fields, parse_case
from tdflex.feeders.transmission.case import F_BUS, GEN_BUS, PD, T_BUS, Case, Cost, Matrices, build_case


def read_matpower(path: str | Path) -> Case:
    file = parse_case(path)
    source, fields, bus, gen, branch = file.source, file.fields, file.bus, file.gen.copy(), file.branch.copy()
    if "gencost" not in fields:
        raise InputError(
            f"{source}: has no generator costs, so dispatch and prices would mean nothing; add mpc.gencost"
        )
    gencost, gen_names, branch_names = file.matrix("gencost", 5), file.gen_names, file.branch_names
    notes = [*file.notes, *_check_extensions(fields, source)]
    bus_index = {int(number): row for row, number in enumerate(bus[:, 0])}
    for matrix, columns in ((gen, [GEN_BUS]), (branch, [F_BUS, T_BUS])):
        matrix[:, columns] = np.vectorize(bus_index.get, otypes=[float])(matrix[:, columns])

    place = f"{source}, line {fields['gencost'][0]}"
    if len(gencost) not in (len(gen), 2 * len(gen)):  # a second half prices reactive power
        raise InputError(f"{place}: {len(gencost)} costs for {len(gen)} generators; give a row for each")
    costs = [_cost(row, f"{place}: the cost of {name}") for row, name in zip(gencost, gen_names, strict=False)]
    matrices = Matrices(file.base_mva, bus, gen, branch, bus[:, PD], bus_index, gen_names, branch_names, costs)
    return build_case(source, matrices, notes)


def _check_extensions(fields: Fields, source: str) -> list[str]:
    for name in ("A", "N", "userfcn"):
        if name in fields and fields[name][1].strip("[] \n"):
            raise InputError(
                f"{source}, line {fields[name][0]}: added constraints and costs (mpc.{name}) are not supported; "
                "remove them"
            )
    ignored = sorted({name.partition(".")[0] for name in fields} & {"reserves", "if", "softlims", "busdc"})
    return [f"the extension mpc.{name} is not modelled" for name in ignored]


def _cost(row: np.ndarray, place: str) -> Cost:
    model, count, values = row[0], row[3], row[4:]
    width = count * (2 if model == 1 else 1)
    if model not in (1, 2) or not 0 <= width <= len(values) or count % 1:
        raise InputError(f"{place} needs model 1 or 2, and as many values as its fourth column says")
    used = values[: int(width)]
    return Cost(points=used.reshape(-1, 2).tolist()) if model == 1 else Cost(polynomial=used.tolist())
