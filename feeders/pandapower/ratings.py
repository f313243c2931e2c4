"""The current ratings of a solved network's lines and transformers, as pandapower rates them."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp

CHARGING_PU = 1e-6  # a line whose ends' currents differ by less than this share of its rating needs only one monitor
FROM_SIDE = 0
TO_SIDE = 1


@dataclass(frozen=True)
class Rating:
    """One end of a line or transformer."""

    element: str
    end: str
    branch: int  # its row in the branch matrix of pandapower's internal case
    side: int  # FROM_SIDE or TO_SIDE of that branch
    rated_ka: float


def ratings(net: pp.pandapowerNet) -> list[Rating]:
    """Every end that may limit the loading, whether or not it is in service."""
    return [*_line_ratings(net), *_trafo_ratings(net), *_trafo3w_ratings(net)]


def branch_of(net: pp.pandapowerNet, table: str, row: int, winding: int = 0) -> int:
    """The internal branch of a table's `row`, counted from zero.

    A three-winding transformer is a star of three branches. pandapower lists the first windings of all such
    transformers, then the second, and then the third.
    """
    branch = net._pd2ppc_lookups["branch"][table][0] + row
    if table == "trafo3w":
        branch += winding * len(net.trafo3w)
    return branch


def side_of(winding: int) -> int:
    """The side of its branch at which a winding has its terminal. Winding 0 is the high-voltage one."""
    return FROM_SIDE if winding == 0 else TO_SIDE


def _line_ratings(net: pp.pandapowerNet) -> list[Rating]:
    found = []
    for row, line in enumerate(net.line.itertuples()):
        name = f"line {line.Index}"
        branch = branch_of(net, "line", row)
        rated_ka = line.max_i_ka * line.df * line.parallel
        found.append(Rating(name, "from", branch, FROM_SIDE, rated_ka))

        siemens_per_km = np.hypot(2e-9 * np.pi * net.f_hz * line.c_nf_per_km, 1e-6 * line.g_us_per_km)
        charging_ka = siemens_per_km * line.length_km * line.parallel * net.bus.vn_kv[line.from_bus] / np.sqrt(3)
        if charging_ka > CHARGING_PU * rated_ka:
            found.append(Rating(name, "to", branch, TO_SIDE, rated_ka))
    return found


def _trafo_ratings(net: pp.pandapowerNet) -> list[Rating]:
    found = []
    for row, (index, trafo) in enumerate(net.trafo.iterrows()):
        for winding, end in enumerate(("hv", "lv")):
            rated_ka = trafo.sn_mva * trafo.parallel * trafo.df / (np.sqrt(3) * trafo[f"vn_{end}_kv"])
            found.append(Rating(f"trafo {index}", end, branch_of(net, "trafo", row), side_of(winding), rated_ka))
    return found


def _trafo3w_ratings(net: pp.pandapowerNet) -> list[Rating]:
    found = []
    for row, (index, trafo) in enumerate(net.trafo3w.iterrows()):
        for winding, end in enumerate(("hv", "mv", "lv")):
            rated_ka = trafo[f"sn_{end}_mva"] / (np.sqrt(3) * trafo[f"vn_{end}_kv"])
            branch = branch_of(net, "trafo3w", row, winding)
            found.append(Rating(f"trafo3w {index}", end, branch, side_of(winding), rated_ka))
    return found
