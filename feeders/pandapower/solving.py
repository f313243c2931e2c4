"""Calling pandapower's power flows, and reading the internal cases that they leave."""

import copy
from dataclasses import dataclass

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_bus import BUS_TYPE, NONE

MAX_ZIP_ROUNDS = 100
ZIP_TOLERANCE_PU = 1e-9
RECYCLE = {"bus_pq": True, "gen": True, "trafo": False}  # runpp reads new powers and set-points, and keeps its matrix


@dataclass(frozen=True)
class ZipLoads:
    """The n rows of net.load whose power depends on their voltage."""

    index: np.ndarray  # (n,)
    stated: np.ndarray  # (n, 2): MW and Mvar at 1 p.u.
    shares: np.ndarray  # (n, 4): the ZIP_COLUMNS, as shares of 1


def run_balanced(
    net: pp.pandapowerNet, zip_loads: ZipLoads, tolerance_mva: float = 1e-8, case: dict | None = None
) -> None:
    """runpp, with each ZIP load set to what it draws at its own voltage.

    runpp's own ZIP model averages the shares of a bus's loads, and applies them to its generators and devices too. So
    this is a fixed-point iteration around runpp. From v = 1 it sets each load's P and Q to

        stated (z v^2 + i v + 1 - z - i),

    and solves for v, until v stops changing. `case` is a solved internal case of the same branches and shunts, which
    saves building one.
    """
    z = zip_loads.shares[:, 0::2]
    i = zip_loads.shares[:, 1::2]
    v_pu = np.ones((len(zip_loads.index), 1))
    for _ in range(MAX_ZIP_ROUNDS):
        if v_pu.size:
            net.load.loc[zip_loads.index, ["p_mw", "q_mvar"]] = zip_loads.stated * (z * v_pu**2 + i * v_pu + 1 - z - i)
        recycle = None
        if case:
            net["_ppc"] = copy.deepcopy(case)  # a copy, so that every flow starts from the same voltages
            recycle = dict(RECYCLE)
        pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=50, tolerance_mva=tolerance_mva, recycle=recycle)

        previous_pu = v_pu
        buses = net.load.bus.loc[zip_loads.index]
        v_pu = net.res_bus.vm_pu.loc[buses].fillna(1).to_numpy()[:, None]
        if np.abs(v_pu - previous_pu).max(initial=0) < ZIP_TOLERANCE_PU:
            return
    raise pp.LoadflowNotConverged("the voltage-dependent loads did not converge")


def run_unbalanced(net: pp.pandapowerNet, tolerance_mva: float = 1e-8, likely_solvable: bool = True) -> None:
    """runpp_3ph, with fewer iterations if the flow is not `likely_solvable`.

    It limits two nested loops by one number, so with the full limit it takes half a minute to give up.
    """
    pp.runpp_3ph(net, numba=False, max_iteration=100 if likely_solvable else 30, tolerance_mva=tolerance_mva)


def solved_cases(net: pp.pandapowerNet, unbalanced: bool) -> list[dict]:
    """pandapower's internal case, or those of the zero, positive and negative sequences."""
    return [net._ppc0, net._ppc1, net._ppc2] if unbalanced else [net._ppc]


def live_buses(case: dict) -> np.ndarray:
    """The rows of a case's bus matrix that have a supply. pandapower puts them first."""
    count = int((case["bus"][:, BUS_TYPE] != NONE).sum())
    return case["bus"][:count]
