"""A pandapower network as a transmission case, through the same conversion that `rundcopp` uses."""

import copy
from typing import Any

import numpy as np
from pandapower.auxiliary import _init_rundcopp_options
from pandapower.pd2ppc import _pd2ppc

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, refuse
from tdflex.feeders.pandapower.opening import quiet
from tdflex.feeders.transmission import pandapower_parts as parts
from tdflex.feeders.transmission.case import ANGMIN, AS_WRITTEN, RATE_A, Case, Choices, Cost, Matrices, build_case

_DC_REMEDY = "DC grids and their converters are not supported; replace each link with a dcline"
_UNSUPPORTED = {
    **dict.fromkeys(("line_dc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc"), _DC_REMEDY),
    "tcsc": "series compensators are not supported; replace each with an impedance",
    "asymmetric_load": "the dispatch would leave them out; replace each with a load",
    "asymmetric_sgen": "the dispatch would leave them out; replace each with a static generator",
}
_NO_SOURCES = ("xward", "dcline", parts.FAR_END)
_CONSUMERS = ("load", "storage", "dcline")


def case_from_pandapower(net: Any, source: str, choices: Choices = AS_WRITTEN) -> Case:
    net, notes = copy.deepcopy(net), list[str]()
    refuse(
        [
            f"{source}: {table} {listed(list(net[table].index[net[table].in_service.astype(bool)]))}: {remedy}"
            for table, remedy in _UNSUPPORTED.items()
            if table in net and len(net[table]) and net[table].in_service.any()
        ]
    )
    # pandapower's own cost matrix is not used: it cannot mix the two forms of cost, and it gives the cost of a
    # generator that is out of service to another one.
    polynomial, piecewise = net.poly_cost, net.pwl_cost[net.pwl_cost.power_type == "p"]
    followers, dcline = parts.follow_series(net, choices.series, source, notes), net.dcline
    net.poly_cost, net.pwl_cost, net.dcline = polynomial[:0], piecewise[:0], net.dcline[:0]
    _fill_loading_limits(net, notes)
    ppc = _convert(net, source)

    bus, row_of = ppc["bus"].real, net._pd2ppc_lookups["bus"]
    load = net.load[net._is_elements["load"]]
    load_mw = np.bincount(row_of[load.bus.to_numpy(int)], (load.p_mw * load.scaling).to_numpy(float), len(bus))
    generators = [
        (table, int(index))
        for group in net._gen_order
        for table in [group.removesuffix("_controllable")]
        for index in net[table].index[net._is_elements[group]]
    ]
    adjustable = [row for row, element in enumerate(generators) if parts.is_adjustable(net, element)]
    terminals, dc_lines = parts.dc_lines(dcline, row_of, ppc["gen"].shape[1], generators, source, notes)
    gen = np.vstack([ppc["gen"], terminals])
    stores = parts.stores(net, generators, gen, notes)
    costs = _costs(generators, polynomial, piecewise, source, notes)
    branch = ppc["branch"].real[:, :ANGMIN].copy()  # pandapower has no angle limits
    branch[np.isnan(branch[:, RATE_A]), RATE_A] = 0
    matrices = Matrices(
        base_mva=float(ppc["baseMVA"]),
        bus=bus,
        gen=gen,
        branch=branch,
        load_mw=load_mw.astype(float),
        bus_index={int(index): int(row_of[index]) for index in net.bus.index},
        gen_names=[f"{table} {index}" for table, index in generators],
        branch_names=_branch_names(net),
        costs=costs,
        areas=parts.areas(net, len(bus)),
        ac=parts.ac_grid(net, ppc, generators, gen, branch[:, RATE_A]),
        dc_lines=dc_lines,
        stores=stores,
        following={name: generators.index(each) for name, each in followers.items() if each in generators},
        from_zero=adjustable if choices.from_zero else (),
    )
    return build_case(source, matrices, notes)


def _fill_loading_limits(net: Any, notes: list[str]) -> None:
    for table in ("line", "trafo", "trafo3w"):
        if "max_loading_percent" not in net[table]:
            net[table]["max_loading_percent"] = np.nan
        given = net[table].max_loading_percent.astype(float)
        if given.isna().any():
            notes.append(f"{table} {listed(list(given.index[given.isna()]))}: no max_loading_percent, so 100 is used")
        net[table]["max_loading_percent"] = given.fillna(100.0)


def _convert(net: Any, source: str) -> Any:
    try:
        with quiet():
            _init_rundcopp_options(net, check_connectivity=True, switch_rx_ratio=0.5, delta=0, trafo3w_losses="hv")
            return _pd2ppc(net)[0]
    except Exception as error:  # pandapower reports bad data through many types, UserWarning among them
        raise InputError(
            f"{source}: pandapower cannot convert it ({error!r}); check that rundcopp solves it"
        ) from error


def _branch_names(net: Any) -> list[str]:
    names = []
    for table, (first, last) in sorted(net._pd2ppc_lookups["branch"].items(), key=lambda item: item[1]):
        index = net[table].index[net._impedance_bb_switches] if table == "switch" else net[table].index
        sides = (" hv", " mv", " lv") if table == "trafo3w" else ("",)
        names += [f"{table} {i}{side}" for side in sides for i in index][: last - first]
    return names


def _costs(
    generators: list[parts.Element], polynomial: Any, piecewise: Any, source: str, notes: list[str]
) -> list[Cost]:
    found: dict[parts.Element, Cost] = {}
    dispatched, problems = set(generators), []
    for row in (*polynomial.itertuples(), *piecewise.itertuples()):
        element = row.et, int(row.element)
        if element not in dispatched:
            continue
        name = f"{row.et} {element[1]}"
        if element in found:
            problems.append(f"{source}: {name} has two costs; keep one")
        sign = -1 if row.et in _CONSUMERS else 1  # a consumer is dispatched as a generator of negative power
        if hasattr(row, "points"):
            try:
                found[element] = _piecewise(row.points, sign)
            except (ValueError, TypeError) as error:
                problems.append(f"{source}: the piecewise-linear cost of {name} cannot be used: {error}")
        else:
            found[element] = Cost([sign * row.cp2_eur_per_mw2, sign * row.cp1_eur_per_mw, sign * row.cp0_eur])
            if sign < 0 and (row.cp2_eur_per_mw2 or row.cp0_eur):
                notes.append(
                    f"as in rundcopp, the squared and constant cost terms of {name} count with the sign reversed"
                )
    refuse(problems)
    if free := [
        f"{table} {index}" for table, index in generators if (table, index) not in found and table not in _NO_SOURCES
    ]:
        notes.append(f"no cost is given for {listed(free)}, so that power is free")
    return [found.get(element, Cost()) for element in generators]


def _piecewise(areas: Any, sign: int) -> Cost:
    """From pandapower's rows of [from MW, to MW, slope], whose first row's line passes through the origin."""
    lower_mw, upper_mw, slope = np.array(areas, float).reshape(len(areas), 3).T
    if not len(slope) or (lower_mw[1:] != upper_mw[:-1]).any():
        raise ValueError("each range must start where the last one ends")
    if sign < 0 and len(set(slope)) > 1:
        raise ValueError("rundcopp mirrors a consumer's ranges; split it into consumers with one slope each")
    per_hour = sign * np.cumsum([lower_mw[0] * slope[0], *((upper_mw - lower_mw) * slope)])
    return Cost(points=np.column_stack([[lower_mw[0], *upper_mw], per_hour]).tolist())
