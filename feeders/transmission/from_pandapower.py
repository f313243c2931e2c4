"""A pandapower network as a transmission case, through the same conversion that `rundcopp` uses."""

import copy
from typing import Any

import numpy as np
from pandapower.auxiliary import _init_rundcopp_options
from pandapower.pd2ppc import _pd2ppc

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import listed, refuse
from tdflex.feeders.matpower import columns as col
from tdflex.feeders.pandapower.opening import quiet
from tdflex.feeders.transmission import pandapower_parts as parts
from tdflex.feeders.transmission.building import Matrices, build_case
from tdflex.feeders.transmission.case import AS_WRITTEN, Case, CaseOptions
from tdflex.feeders.transmission.costs import Cost
from tdflex.feeders.transmission.pandapower_ac import ac_grid
from tdflex.feeders.transmission.pandapower_parts import Element

_DC_REMEDY = "DC grids and their converters are not supported; replace each link with a dcline"
_UNSUPPORTED = {
    **dict.fromkeys(("line_dc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc"), _DC_REMEDY),
    "tcsc": "series compensators are not supported; replace each with an impedance",
    "asymmetric_load": "the dispatch would leave them out; replace each with a load",
    "asymmetric_sgen": "the dispatch would leave them out; replace each with a static generator",
}
_NEED_NO_COST = ("xward", "dcline", parts.FAR_END)
_CONSUMERS = ("load", "storage", "dcline")  # dispatched as generators of negative power


def case_from_pandapower(net: Any, source: str, choices: CaseOptions = AS_WRITTEN) -> Case:
    """The case of a pandapower network, which is left unchanged. `source` names it in messages."""
    _refuse_unsupported(net, source)
    net = copy.deepcopy(net)
    notes: list[str] = []
    followers = parts.follow_series(net, choices.series, source, notes)
    # pandapower's own cost matrix is not used: it cannot mix the two forms of cost, and it gives the cost of a
    # generator that is out of service to another one. DC lines are added here too.
    poly_cost = _take_table(net, "poly_cost")
    pwl_cost = _take_table(net, "pwl_cost")
    dcline = _take_table(net, "dcline")
    _fill_loading_limits(net, notes)
    ppc = _convert(net, source)

    bus = ppc["bus"].real
    bus_row = net._pd2ppc_lookups["bus"]
    generators = _generators(net)
    adjustable = [row for row, element in enumerate(generators) if parts.is_adjustable(net, element)]
    gen, dc_lines = parts.add_dc_lines(dcline, bus_row, ppc["gen"], generators, source, notes)
    stores = parts.stores(net, generators, gen, notes)
    costs = _costs(generators, poly_cost, pwl_cost[pwl_cost.power_type == "p"], source, notes)
    branch = ppc["branch"].real[:, : col.ANGMIN].copy()  # pandapower has no angle limits
    branch[np.isnan(branch[:, col.RATE_A]), col.RATE_A] = 0
    matrices = Matrices(
        base_mva=float(ppc["baseMVA"]),
        bus=bus,
        gen=gen,
        branch=branch,
        load_mw=parts.bus_loads(net, "p_mw", len(bus)),
        bus_index={int(index): int(bus_row[index]) for index in net.bus.index},
        gen_names=[element.label for element in generators],
        branch_names=_branch_names(net),
        costs=costs,
        areas=parts.areas(net, len(bus)),
        ac=ac_grid(net, ppc, generators, gen, branch[:, col.RATE_A]),
        dc_lines=dc_lines,
        stores=stores,
        following={name: generators.index(each) for name, each in followers.items() if each in generators},
        from_zero=adjustable if choices.from_zero else (),
    )
    return build_case(source, matrices, notes)


def _refuse_unsupported(net: Any, source: str) -> None:
    errors = []
    for table, remedy in _UNSUPPORTED.items():
        if table in net and len(net[table]) and net[table].in_service.any():
            errors.append(f"{source}: {table} {listed(parts.in_service(net, table))}: {remedy}")
    refuse(errors)


def _take_table(net: Any, name: str) -> Any:
    """Returns a table, and leaves it empty in `net` so that the conversion does not see it."""
    table = net[name]
    net[name] = table[:0]
    return table


def _fill_loading_limits(net: Any, notes: list[str]) -> None:
    for table in ("line", "trafo", "trafo3w"):
        if "max_loading_percent" not in net[table]:
            net[table]["max_loading_percent"] = np.nan
        given = net[table].max_loading_percent.astype(float)
        if given.isna().any():
            notes.append(f"{table} {listed(given.index[given.isna()])}: no max_loading_percent, so 100 is used")
        net[table]["max_loading_percent"] = given.fillna(100.0)


def _convert(net: Any, source: str) -> Any:
    """The network in MATPOWER's layout. pandapower leaves in `net` the lookups from its elements to their rows."""
    try:
        with quiet():
            _init_rundcopp_options(net, check_connectivity=True, switch_rx_ratio=0.5, delta=0, trafo3w_losses="hv")
            return _pd2ppc(net)[0]
    except Exception as error:  # pandapower reports bad data through many types, UserWarning among them
        raise InputError(
            f"{source}: pandapower cannot convert it ({error!r}); check that rundcopp solves it"
        ) from error


def _generators(net: Any) -> list[Element]:
    """The element behind each row of the converted network's `gen`."""
    generators = []
    for group in net._gen_order:
        table = group.removesuffix("_controllable")
        generators += [Element(table, int(index)) for index in net[table].index[net._is_elements[group]]]
    return generators


def _branch_names(net: Any) -> list[str]:
    """A name for each row of the converted network's `branch`."""
    rows_of_table = net._pd2ppc_lookups["branch"]
    names = []
    for table in sorted(rows_of_table, key=rows_of_table.get):
        index = net[table].index
        if table == "switch":
            index = index[net._impedance_bb_switches]
        if table == "trafo3w":
            own_names = [f"{table} {i} {side}" for side in ("hv", "mv", "lv") for i in index]
        else:
            own_names = [f"{table} {i}" for i in index]
        first, end = rows_of_table[table]
        names += own_names[: end - first]
    return names


def _costs(generators: list[Element], poly_cost: Any, pwl_cost: Any, source: str, notes: list[str]) -> list[Cost]:
    """The cost of each generator, from pandapower's two tables of costs."""
    dispatched = set(generators)
    cost_of: dict[Element, Cost] = {}
    errors = []
    for row in (*poly_cost.itertuples(), *pwl_cost.itertuples()):
        element = Element(row.et, int(row.element))
        if element not in dispatched:
            continue
        if element in cost_of:
            errors.append(f"{source}: {element.label} has two costs; keep one")
        sign = -1 if element.table in _CONSUMERS else 1
        if hasattr(row, "points"):
            try:
                cost_of[element] = _piecewise_cost(row.points, sign)
            except (ValueError, TypeError) as error:
                errors.append(f"{source}: the piecewise-linear cost of {element.label} cannot be used: {error}")
        else:
            cost_of[element] = Cost([sign * row.cp2_eur_per_mw2, sign * row.cp1_eur_per_mw, sign * row.cp0_eur])
            if sign < 0 and (row.cp2_eur_per_mw2 or row.cp0_eur):
                notes.append(
                    f"as in rundcopp, the squared and constant cost terms of {element.label} count with the sign "
                    "reversed"
                )
    refuse(errors)

    free = [each.label for each in generators if each not in cost_of and each.table not in _NEED_NO_COST]
    if free:
        notes.append(f"no cost is given for {listed(free)}, so that power is free")
    return [cost_of.get(element, Cost()) for element in generators]


def _piecewise_cost(ranges: Any, sign: int) -> Cost:
    """From pandapower's rows of [from MW, to MW, slope], whose first row's line passes through the origin."""
    lower_mw, upper_mw, slope = np.array(ranges, float).reshape(len(ranges), 3).T
    if not len(slope) or (lower_mw[1:] != upper_mw[:-1]).any():
        raise ValueError("each range must start where the last one ends")
    if sign < 0 and len(set(slope)) > 1:
        raise ValueError("rundcopp mirrors a consumer's ranges; split it into consumers with one slope each")
    p_mw = np.append(lower_mw[0], upper_mw)
    increments = np.append(lower_mw[0] * slope[0], (upper_mw - lower_mw) * slope)
    per_hour = sign * np.cumsum(increments)
    return Cost(points=np.column_stack([p_mw, per_hour]).tolist())
