"""Generated fleets behind service transformers, checked against nameplates and OpenDSS's own flow."""

from collections import defaultdict

import numpy as np
import pandapower as pp
import pytest

from tdflex.feeders.engines import read_network
from tdflex.feeders.fleet.generated import generate_fleet
from tdflex.feeders.grid.engine import Connection

WIRE = "r1=0.2 x1=0.4 r0=0.5 x0=1.2 units=km"
SHOPS, SHOP_KVA, HOUSES, HOUSE_KVA = 12, 75, 4, 15


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """Most of its load is at one works, so its fleet is far too large for the shops and the houses."""
    lines = ["New Circuit.town basekv=12.47 bus1=m0 MVAsc3=1500 MVAsc1=1500"]
    lines += [f"New Line.m{k} bus1=m{k - 1} bus2=m{k} length=0.2 {WIRE}" for k in (1, 2, 3)]
    for k in range(SHOPS):
        lines += [
            f"New Transformer.shop{k} buses=[m{1 + k % 3} shop{k}] conns=[delta wye] kvs=[12.47 0.48] "
            f"kvas=[{SHOP_KVA} {SHOP_KVA}] normhkva={SHOP_KVA} xhl=2",
            f"New Line.shop{k} bus1=shop{k} bus2=shop{k}_till length=0.005 {WIRE}",
            f"New Load.shop{k} bus1=shop{k}_till kv=0.48 kw=30",
        ]
    for k in range(HOUSES):
        lines += [
            f"New Transformer.house{k} phases=1 windings=3 buses=[m3.{1 + k % 3} house{k}.1.0 house{k}.0.2] "
            f"kvs=[7.2 0.12 0.12] kvas=[{HOUSE_KVA} {HOUSE_KVA} {HOUSE_KVA}] normhkva={HOUSE_KVA} xhl=2 xht=2 xlt=1.4",
            f"New Load.house{k} bus1=house{k}.1.2 phases=1 kv=0.24 kw=8",
        ]
    lines += ["New Load.works bus1=m2 kv=12.47 kw=2500", "Set VoltageBases=[12.47 0.48 0.208]", "CalcVoltageBases"]
    (path := tmp_path_factory.mktemp("town") / "town.dss").write_text("\n".join([*lines, "Solve"]))
    return read_network(path)


def fleet(network, counts, seed=0, size=1.0):
    notes, rng = [], np.random.default_rng(seed)
    sizing = counts, size, network.sites, network.load_mw.sum(), np.array([30.0])
    return generate_fleet(*sizing, rng, network, notes=notes), notes


def nameplate_shares(devices):
    kw = defaultdict(lambda: np.zeros(2))
    for device in devices:
        kw[device.bus.split("_")[0]] += device.p_max_kw * np.array([device.kind != "hvac", device.kind != "pv"])
    return [each.max() / (SHOP_KVA if "shop" in bus else HOUSE_KVA) for bus, each in kw.items() if bus[0] != "m"]


@pytest.mark.parametrize("counts", [{"pv": 2, "storage": 2}, {"pv": 33, "storage": 28, "hvac": 5}, {"pv": 400}])
@pytest.mark.parametrize("seed", range(3))
def test_the_devices_behind_a_transformer_fit_it_together(town, counts, seed):
    devices, notes = fleet(town, counts, seed)
    assert notes == [] and max(nameplate_shares(devices), default=0) <= 1.005
    grid = town.connect([Connection(device.name, device.bus, device.phase, 0) for device in devices])
    full_mw = np.array([device.p_max_kw / 1e3 * (device.kind != "hvac") for device in devices])
    loading = np.abs(grid.engine_flow(np.zeros(len(town.load_mw)), full_mw).current_pu[0])
    assert max(share for name, share in zip(grid.branches, loading, strict=True) if "transformer" in name) <= 1.005


def test_only_what_does_not_fit_moves_and_not_far(town, monkeypatch):
    counts = {"pv": 33, "storage": 28, "hvac": 5}
    after, _ = fleet(town, counts)
    monkeypatch.setattr("tdflex.feeders.fleet.siting.Siting.fit", lambda siting: None)
    before, notes = fleet(town, counts)
    assert max(nameplate_shares(before)) > 2 and "would overload transformer shop" in notes[0]
    assert [device.p_max_kw for device in before] == [device.p_max_kw for device in after]
    assert sum(share > 0.5 for share in nameplate_shares(after)) >= SHOPS
    moved = [(old.bus, new.bus) for old, new in zip(before, after, strict=True) if old.bus != new.bus]
    assert all(new == f"m{1 + int(old[4:-5]) % 3}" for old, new in moved if "shop" in old) and moved


def test_size_moves_nothing_and_a_note_says_what_it_overloads(town):
    (usual, _), (large, notes) = fleet(town, {"pv": 60}), fleet(town, {"pv": 60}, size=3)
    assert [device.bus for device in usual] == [device.bus for device in large]
    assert len(notes) == 1 and "would overload transformer" in notes[0]


def test_a_note_names_a_device_that_no_bus_can_carry():
    net = pp.create_empty_network()
    source, near, far = pp.create_buses(net, 3, 10.0)
    pp.create_ext_grid(net, source)
    pp.create_lines_from_parameters(net, [source, near], [near, far], [12, 2], 1.0, 0.1, 0, 0.2)
    pp.create_load(net, far, 1.0)
    (device,), notes = fleet(read_network(net), {"pv": 1})  # 0.5 MW through 12 ohms at 10 kV is 0.06 p.u.
    assert device.bus == str(near) and len(notes) == 1 and "no bus can carry pv_1" in notes[0]
