"""A feeder with a power flow of its own, a load that has no error, and one battery."""

import pandapower as pp
import pandapower.networks
import pandapower.topology
from joining import STEP_SECONDS, STEPS, joined

BATTERY = {"name": "cell", "kind": "storage"}
BATTERY_BUS = 1
FULL_MWH = 1.6
V_MIN_PU = 0.90
V_MAX_PU = 1.05

net = pandapower.networks.case33bw()
battery = pp.create_sgen(net, BATTERY_BUS, p_mw=0)
stored_mwh = FULL_MWH / 2

sends = [f"feeder-two/{key}" for key in ("inventory", "states", "load_errors", "report")]
with joined("feeder-two", sends, ["aggregator-two/setpoints"]) as member:
    for step in range(STEPS):
        member.at(step, 1)
        if step == 0:
            member.send(
                "feeder-two/inventory",
                devices=[BATTERY],
                initial_states=[stored_mwh],
                nodes=[str(bus) for bus in net.bus.index],
                distance_km=pandapower.topology.calc_distance_to_bus(net, 0)[net.bus.index].tolist(),
                peak_load_mw=net.load.p_mw.sum(),
                engine="the example's own pandapower",
                source_nodes=[0],
            )
        member.send("feeder-two/states", states=[stored_mwh])

        member.at(step, 4)
        member.send("feeder-two/load_errors", zeta=[[0, 0, 0]])

        member.at(step, 6)
        (p_mw,) = member.read("aggregator-two/setpoints")["p_mw"][0]
        net.sgen.loc[battery, "p_mw"] = p_mw
        pp.runpp(net, numba=False)
        stored_mwh -= p_mw * STEP_SECONDS / 3600
        v_pu = net.res_bus.vm_pu.tolist()
        member.send(
            "feeder-two/report",
            zeta=[0, 0, 0],
            load_levels=[1, 1, 1],
            p_mw=[p_mw],
            states=[stored_mwh],
            realized_mw=net.res_ext_grid.p_mw.sum(),
            v_pu=v_pu,
            loading_percent=None,
            v_low_pu=v_pu,
            v_high_pu=v_pu,
            tally={
                "samples": 1,
                "voltage_violations": int(min(v_pu) < V_MIN_PU or max(v_pu) > V_MAX_PU),
                "device_violations": int(not -1e-6 <= stored_mwh <= FULL_MWH + 1e-6),
            },
        )
