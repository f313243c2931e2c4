"""Batched AC flows against a plain loop of runpp_3ph, on the same samples: python -m benchmarks.flows"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower as pp
from threadpoolctl import threadpool_limits

from tdflex.feeders.engines import read_network
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.power_flows import Grid
from tdflex.feeders.pandapower.engine import LOAD_TABLES, PHASE_P, PHASE_Q
from tdflex.feeders.pandapower.opening import quiet

NETWORKS = ("ieee_european_lv_asymmetric", "mv_oberrhein")
N_DEVICES = 40
TARGET_RATIO = 50
TARGET_PU = 1e-5


def plain_loop(grid: Grid, load_scale: np.ndarray, injection_mw: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Seconds a flow, voltages and substation power, from runpp_3ph with its default options."""
    with tempfile.TemporaryDirectory() as folder:
        grid.export(np.ones(load_scale.shape[1]), np.ones(N_DEVICES), path := Path(folder) / "net.json")
        net = pp.from_json(str(path))
    loads = {table: net[table].scaling[net[table].in_service].copy() for table in LOAD_TABLES}
    devices = net.asymmetric_sgen.index[-N_DEVICES:]
    per_mw = net.asymmetric_sgen.loc[devices, PHASE_P + PHASE_Q].to_numpy()
    buses = [int(node.partition(".")[0]) for node in grid.nodes[::3]]
    seconds, v_pu, p0_mw = [], [], []
    for scale, mw in zip(load_scale, injection_mw, strict=True):
        for (table, stated), part in zip(loads.items(), np.split(scale, [len(loads["load"])]), strict=True):
            net[table].loc[stated.index, "scaling"] = stated * part
        net.asymmetric_sgen.loc[devices, PHASE_P + PHASE_Q] = per_mw * mw[:, None]
        start = time.process_time()
        pp.runpp_3ph(net)
        seconds.append(time.process_time() - start)
        v_pu.append(net.res_bus_3ph.loc[buses, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy().ravel())
        p0_mw.append(net.res_ext_grid_3ph[PHASE_P].to_numpy().sum())
    return float(np.median(seconds)), np.array(v_pu), np.array(p0_mw)  # the median leaves out any compiling


def compare(name: str, n_batched: int, n_looped: int) -> bool:
    network, rng = read_network(f"pandapower:{name}", "unbalanced"), np.random.default_rng(0)
    phases = ("a", "b", "c", "ab", "bc", "ca", "abc")
    buses = rng.choice([site.bus for site in network.sites], N_DEVICES)
    grid = network.connect([Connection(f"d{k}", bus, phases[k % 7], 0.2) for k, bus in enumerate(buses)])
    load_scale = rng.uniform(0.5, 1.1, (n_batched, network.load_mw.size))
    injection_mw = rng.uniform(-1, 1, (n_batched, N_DEVICES)) * network.load_mw.mean()
    start = time.process_time()
    flows = grid.flows(load_scale, injection_mw)
    batched_s = (time.process_time() - start) / n_batched
    looped_s, v_pu, p0_mw = plain_loop(grid, load_scale[:n_looped], injection_mw[:n_looped])
    gap_pu, gap_mw = np.abs(flows.v_pu[:n_looped] - v_pu).max(), np.abs(flows.p0_mw[:n_looped] - p0_mw).max()
    ratio = looped_s / batched_s
    print(
        f"| {name} | {len(grid.nodes)} | {1e3 * looped_s:.1f} | {1e3 * batched_s:.3f} | {ratio:.0f} | "
        f"{gap_pu:.1e} | {gap_mw:.1e} |"
    )
    return bool(flows.converged.all() and ratio >= TARGET_RATIO and gap_pu <= TARGET_PU)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batched", type=int, default=2000, help="samples solved together")
    parser.add_argument("--looped", type=int, default=20, help="how many of them runpp_3ph solves too")
    options = parser.parse_args()
    if not 0 < options.looped <= options.batched:
        parser.error("--looped must be at least 1, and at most --batched")
    print("| network | nodes | runpp_3ph, CPU ms | batched, CPU ms | ratio | largest gap, p.u. | substation gap, MW |")
    print("| --- " * 7 + "|")
    with threadpool_limits(1), quiet():
        met = [compare(name, options.batched, options.looped) for name in NETWORKS]
    if not all(met):
        raise SystemExit(f"missed a target: {TARGET_RATIO} times faster, within {TARGET_PU} p.u., and all converged")


if __name__ == "__main__":
    main()
