"""An OpenDSS feeder's own generators, shapes and limits, judged by OpenDSS's daily and yearly modes."""

import numpy as np
import pandas as pd
import pytest

from flexcore.devices.kinds import KINDS
from tdflex.feeders.engines import read_network
from tdflex.feeders.grid.engine import Connection
from tdflex.feeders.grid.shapes import period_means
from tests.feeders.grid.moving import assert_follows_the_engine, random_points
from tests.feeders.opendss.scripts import BASES, HEAD, base_flow, written

SHAPES = """new loadshape.day npts=6 interval=4 mult=[.3 .5 .9 1 .7 .4]
new loadshape.both npts=6 interval=4 mult=[.3 .5 .9 1 .7 .4] qmult=[1 .2 .6 .1 .8 .5]
new loadshape.kw npts=6 interval=4 mult=[30 50 90 120 70 40] useactual=yes
new loadshape.kva npts=6 interval=4 mult=[30 50 90 120 70 40] qmult=[5 20 30 -10 40 9] useactual=yes
new loadshape.uneven npts=4 interval=0 hour=[0 7 13 24] mult=[.2 .9 .5 .2]
new loadshape.short npts=2 interval=4 mult=[.5 1]
new loadshape.sun npts=6 interval=4 mult=[0 .15 .7 1 .15 0]
new tshape.heat npts=6 interval=4 temp=[10 20 50 60 30 15]
new xycurve.derating npts=3 xarray=[0 25 75] yarray=[1.1 1 .8]
new xycurve.efficiency npts=3 xarray=[.1 .4 1] yarray=[.86 .93 .97]
"""
AT_A = "bus1=a kv=12.47"
FOLLOWERS = {
    "loads": f"""new load.p {AT_A} kw=200 pf=.9 daily=day
    new load.pq {AT_A} kw=200 pf=.9 daily=both
    new load.uneven {AT_A} kw=200 pf=.9 daily=uneven
    new load.short {AT_A} kw=200 pf=.9 daily=short
    new load.fixed {AT_A} kw=200 pf=.9 daily=day status=fixed
    new load.exempt {AT_A} kw=200 pf=.9 daily=day status=exempt
    new load.fixed_q {AT_A} kw=200 pf=.9 daily=both model=6
    set loadmult=.8""",
    "actual": f"""new load.kw {AT_A} pf=.8 daily=kw
    new load.kw_alone {AT_A} daily=kw
    new load.kvar_after {AT_A} daily=kw kw=100 kvar=50
    new load.kva {AT_A} daily=kva kw=10 kvar=10
    set loadmult=.8""",
    "generators": f"""new generator.g {AT_A} kw=300 pf=.9 daily=both
    new generator.actual {AT_A} daily=kva
    new generator.fixed {AT_A} kw=100 daily=day status=fixed
    set genmult=.5""",
    "pv": f"""new pvsystem.cut_out {AT_A} pmpp=300 kva=330 pf=-.95 daily=sun irradiance=.8
    new pvsystem.clipped {AT_A} pmpp=400 kva=300 %cutin=30 %cutout=1 daily=sun
    new pvsystem.kvar {AT_A} pmpp=100 kva=130 kvar=40 daily=sun
    new pvsystem.curves {AT_A} pmpp=300 kva=330 %cutin=0 %cutout=0 daily=sun tdaily=heat p-tcurve=derating
    ~ effcurve=efficiency""",
}


def through_the_shapes(network, start, periods, minutes):
    values, follows = period_means(
        network.shapes()[0], pd.date_range(start, periods=periods, freq=f"{minutes}min"), minutes
    )
    scale = np.full((periods, network.circuit.scale_size), 1 + 1j)
    scale[:, list(follows)] = values[:, list(follows.values())]
    flows = network.connect([]).flows(scale, np.zeros((periods, 0)))
    return flows.p0_mw + 1j * flows.q0_mvar


def stepped(alone, master, mode, periods):
    alone(master, "set tolerance=1e-9 maxiterations=100", "solve", f"set mode={mode} number=1")
    s0_mva = []
    for _ in range(periods):
        alone.circuit.Solution.Solve()
        s0_mva.append(-complex(*alone.circuit.TotalPower) / 1e3)
    return np.array(s0_mva)


@pytest.mark.parametrize("body", FOLLOWERS.values(), ids=FOLLOWERS)
def test_a_day_matches_the_daily_mode(alone, tmp_path, body):
    master = written(tmp_path, HEAD + SHAPES + body + BASES)
    ours = through_the_shapes(read_network(master), "2024-06-03", 6, 240)
    assert ours == pytest.approx(stepped(alone, master, "daily stepsize=4h", 6), abs=1e-5)


def test_yearly_shapes_run_on_from_the_new_year(alone, shared, tmp_path):
    week = " ".join(f"{value:.3f}" for value in np.random.default_rng(0).random(7))
    body = f"new loadshape.week npts=7 interval=24 mult=[{week}]\nedit load.a daily=day yearly=week"
    master = written(tmp_path, HEAD + SHAPES + body + BASES)
    ours = through_the_shapes(read_network(master), "2023-01-06", 4, 1440)
    assert ours == pytest.approx(stepped(alone, master, "yearly stepsize=24h", 9)[5:], abs=1e-5)

    (master,) = (shared / "data" / "opendss" / "smart_ds").rglob("Master.dss")
    ours = through_the_shapes(read_network(master), "2023-08-01", 96, 15)
    assert ours == pytest.approx(stepped(alone, master, "yearly stepsize=15m", 96), abs=1e-5)


def test_generators_are_entries_of_the_scale_and_can_be_devices(tmp_path):
    body = """new generator.g.1 bus1=a kv=12.47 kw=300 conn=delta
    new pvsystem.roof bus1=a.3.1 phases=1 conn=delta kv=12.47 pmpp=100 kva=120 pf=-.9
    new pvsystem.dark bus1=a kv=12.47 pmpp=80 kva=70 irradiance=0
    new storage.b bus1=a.2 phases=1 kv=7.2 kwrated=50 kwhrated=200 %stored=60 state=discharging %effcharge=95
    new isource.i bus1=a amps=2
    new pvsystem.island bus1=nowhere kv=12.47
    set normvminpu=.92"""
    network = read_network(written(tmp_path, HEAD + body + BASES))
    assert [(each.name, each.kind, round(each.p_mw, 6)) for each in network.generators] == [
        ("generator g.1", "other", 0.3),
        ("pvsystem roof", "pv", 0.1),
        ("pvsystem dark", "pv", 0),
        ("storage b", "storage", 0.05),
    ]
    assert "pvsystem dark: PV that gives nothing in the base flow" in "\n".join(network.notes)
    assert "pvsystem island: no supply" in "\n".join(network.notes)
    assert (network.v_limits_pu["a"], network.has_shapes, len(network.sites)) == ((0.92, 1.05), False, 1)
    roof, dark, store = (KINDS[each.kind].model_validate(each.device) for each in network.generators[1:])
    assert (dark.p_max_kw, store.energy_kwh, store.soc_initial, store.soc_min) == (70, 200, 0.6, 0.2)
    assert (store.charge_efficiency, store.discharge_efficiency) == (0.95, 0.9)

    grid = network.connect([Connection(each.name, each.bus, each.phase, each.q_per_p) for each in (roof, store)])
    swapped = grid.flows(np.array([[1, 1, 0, 0, 0.0]]), np.array([[roof.p_max_kw, store.p_max_kw]]) / 1e3)
    assert swapped.v_pu == pytest.approx(base_flow(network)[1].v_pu, abs=1e-8)
    assert_follows_the_engine(grid, *random_points(network, grid, 2, np.random.default_rng(0), 2))
