"""Small networks, and ways to solve them, that these tests share."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


@cache
def _small():
    net = pp.create_empty_network(sn_mva=10)
    pp.create_buses(net, 6, [110, 20, 20, 20, 20, 0.4], index=[7, 3, 10, 11, 12, 20])
    pp.create_ext_grid(net, 7, 1.02, va_degree=10)
    pp.create_transformer(net, 7, 3, "25 MVA 110/20 kV", tap_pos=-1)
    pp.create_transformer(net, 12, 20, "0.4 MVA 20/0.4 kV")
    net.trafo["vector_group"] = "Dyn"
    pp.create_lines(net, [3, 10, 11], [10, 11, 12], 2, CABLE)
    pp.create_loads(net, [11, 20], [2, 0.1], [0.5, 0.02], scaling=0.8)
    return net


def small():
    return copy.deepcopy(_small())


@cache
def crowded():
    """One of everything that runpp_3ph ignores, misreads or fails on."""
    net = small()
    pp.create_storage(net, 10, 0.5, 1, q_mvar=0.1, scaling=0.5)
    pp.create_motor(net, 10, 0.4, 0.9, efficiency_percent=90)
    pp.create_ward(net, 10, 0.1, 0.1, 0.2, 0.1)
    pp.create_xward(net, 11, 0.1, 0.1, 0.2, 0.1, 1, 10, 1.02)
    pp.create_gen(net, 12, 1, 1.025)
    pp.create_sgen(net, 11, 0.3, type="PV")
    pp.create_shunt(net, 7, 1, 0.1)
    fused, cut_off, resistive, idle = pp.create_buses(net, 4, 20)
    pp.create_switch(net, 11, fused, "b")
    pp.create_switch(net, 11, cut_off, "b", closed=False)
    pp.create_switch(net, 11, resistive, "b", z_ohm=0.5)
    pp.create_loads(net, [7, fused, cut_off, resistive], 0.3)
    pp.create_switch(net, 12, pp.create_line(net, 3, 12, 2, CABLE), "l", closed=False)
    pp.create_line(net, 11, idle, 2, CABLE)
    net.bus.loc[idle, "in_service"] = False
    return net


def solved(net, nodes, phases="balanced"):
    """Voltages at `nodes`, and the substation power, from pandapower alone."""
    buses = [int(node.partition(".")[0]) for node in nodes]
    if phases == "balanced":
        pp.runpp(net, numba=False)
        return net.res_bus.vm_pu[buses].to_numpy(), net.res_ext_grid.p_mw.sum()
    pp.runpp_3ph(net, numba=False)
    v_pu = [net.res_bus_3ph.at[bus, f"vm_{node[-1]}_pu"] for bus, node in zip(buses, nodes, strict=True)]
    return np.array(v_pu), net.res_ext_grid_3ph[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().sum()


def base_flow(network):
    grid = network.connect([])
    return grid, grid.flows(np.ones((1, network.load_mw.size)), np.zeros((1, 0)))
