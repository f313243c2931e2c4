"""Pieces of feeders, and ways to read them, that these tests share."""

import numpy as np

from tdflex.feeders.grid.engine import Connection

MASTERS = {
    "ieee13": "IEEE13Nodeckt.dss",
    "ieee34": "ieee34Mod1.dss",
    "ieee37": "ieee37.dss",
    "ieee123": "IEEE123Master.dss",
    "epri_ckt5": "Master_ckt5.dss",
    "ieee8500": "Master-unbal.dss",
}
HEAD = """clear
new circuit.t basekv=12.47 bus1=s mvasc3=200 mvasc1=210
new linecode.c nphases=3 r1=.3 x1=.6 r0=.7 x0=1.9 c1=3 c0=1.5 units=km normamps=300
new line.l1 bus1=s bus2=a linecode=c length=2 units=km
new load.a bus1=a kv=12.47 kw=1000 pf=.9
"""
BASES = "\nset voltagebases=[12.47 4.16 .48 .208]\ncalcv\n"


def monitored(nodes, phasors):
    def one(node):
        bus, leg = node.rsplit(".", 1)
        first, *other = (phasors[f"{bus}.{'abcn'.index(letter) + 1}"] for letter in leg)
        return abs(first - sum(other)) / (3**0.5 if other and "n" not in leg else 1)

    return np.array([one(node) for node in nodes])


def written(folder, text, name="master.dss"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def base_flow(network):
    grid = network.connect([])
    return grid, grid.flows(np.ones((1, network.load_mw.size)), np.zeros((1, 0)))


def with_devices(network, n):
    buses = [network.circuit.buses[site.bus] for site in network.sites[:: max(1, len(network.sites) // n)]]
    devices = [Connection(f"d{k}", bus.name, bus.choices[k % len(bus.choices)], 0.3) for k, bus in enumerate(buses)]
    return network.connect(devices), len(devices)
