"""Regulators and capacitor controls, judged by OpenDSS's own."""

import numpy as np
import pytest

from tdflex.feeders.engines import read_network
from tests.feeders.grid.moving import assert_follows_the_engine, assert_ideal_slopes_match_differences, random_points
from tests.feeders.opendss.scripts import BASES, HEAD, base_flow, monitored, with_devices, written

IEEE = ("ieee13", "ieee34", "ieee37", "ieee123")


def regulated(control, conns="wye wye", more=""):
    return f"""new transformer.t.1 xhl=2 buses=[a b] conns=[{conns}] kvs=[12.47 12.47] kvas=[9000 9000] {more}
    new line.l2 bus1=b bus2=c linecode=c length=3 units=km
    new load.c bus1=c kv=12.47 kw=2500 pf=.85 conn=delta
    new load.d bus1=c.2.3 phases=1 kv=12.47 kw=500 conn=delta
    new regcontrol.r transformer=t.1 winding=2 vreg=122 band=2 {control}
    """


def switched(control, bank="kvar=600", watched="line.l2"):
    return f"""{regulated("delay=40 maxtapchange=1")}
    new capacitor.k bus1=c kv=12.47 {bank}
    new capcontrol.k capacitor=k element={watched} {control}
    """


VOLTS, KVAR = "type=voltage on=116 off=120", "type=kvar on=900 off=-100"
# The script, and what a note must say. Every control in them moves.
MODELLED = {
    "ganged, compensated": (regulated("r=3 x=5 ctprim=200 ptphase=2"), ""),
    "highest phase": (regulated("ptphase=max maxtapchange=2"), ""),
    "delta": (regulated("ptratio=103.9 ptphase=3 r=1 x=2", "delta delta"), ""),
    "leading delta": (regulated("ptratio=103.9 r=1 x=2", "wye delta", "leadlag=lead"), ""),
    "other winding": (regulated("tapwinding=1", "delta wye", "wdg=1 numtaps=17 mintap=.92 maxtap=1.09"), ""),
    "regulated bus": (regulated("bus=c.3 remoteptratio=59"), ""),
    "stops": (regulated("vreg=124", more="wdg=2 maxtap=1.04 mintap=.96 numtaps=8"), ""),
    "limit": (regulated("vlimit=135 r=9"), "regcontrol r: Vlimit is not modelled"),
    "reversible": (regulated("reversible=yes inversetime=yes"), "regulates forwards"),
    "compensated lowest phase": (regulated("ptphase=min r=2"), "so it reads phase"),
    "voltage": (switched(f"{VOLTS} terminal=2 ptphase=avg"), ""),
    "delta bank": (switched(f"{VOLTS} terminal=2 ptphase=3 ptratio=103.9", "kvar=600 conn=delta"), ""),
    "steps": (switched("type=kvar on=300 off=-100 delayoff=50", "numsteps=3 kvar=[300 300 300]"), ""),
    "current": (switched("on=2 off=1.2 terminal=2 ctphase=2"), ""),
    "current, highest": (switched("on=2 off=1.2 ctphase=max", watched="transformer.t.1"), ""),
    "kvar of the regulator": (switched(f"{KVAR} delay=50", watched="transformer.t.1"), ""),
    "override": (switched("type=kvar on=9000 off=-9000 terminal=2 voltoverride=y vmin=116 vmax=120"), ""),
    "own star, on": (switched(KVAR, "kvar=600 bus2=c.4.4.4"), ""),
    "own star, off": (switched("type=voltage on=110 off=114 terminal=2", "kvar=600 bus2=c.4.4.4"), ""),
    "with protection": (
        switched(KVAR)
        + "new fuse.f monitoredobj=line.l2 ratedcurrent=170\nnew relay.y monitoredobj=line.l1 phasetrip=900",
        "fuse f: not modelled, so switches stay",
    ),
}
LEFT_OUT = {
    "time": (switched("type=time on=6 off=20"), "capcontrol k: type=time is not modelled, so the capacitor stays"),
    "power factor": (switched("type=pf on=.95 off=-.99"), "type=powerfactor is not modelled"),
    "unequal": (switched(KVAR, "numsteps=2 cuf=[3 8]"), "unequal steps"),
    "two": (switched(KVAR) + "new capcontrol.j like=k", "capcontrol k, j: a second control on one element"),
    "impedance": (
        switched(KVAR) + "edit regcontrol.r ldc_z=3",
        "regcontrol r: LDC_Z is not modelled, so the tap stays",
    ),
    "reversed": (
        switched(KVAR) + "edit regcontrol.r reversible=y revneutral=y\nnew generator.g bus1=c kv=12.47 kw=4000 pf=1",
        "the reverse mode",
    ),
}


@pytest.mark.parametrize("name", IEEE)
def test_public_feeders_act_as_in_opendss_and_rest_in_their_snapshots(public, alone, tmp_path, name):
    network = public(name)
    grid, n = with_devices(network, 5)
    scale, mw, starts = random_points(network, grid, 12, np.random.default_rng(0), n)
    flows = assert_follows_the_engine(grid, scale, mw, starts)
    assert (flows.positions != starts).any(axis=0).all()

    grid.export(scale[0], mw[0], tmp_path / "step.dss", flows.positions[0], acting=True)
    phasors, p0_mw = alone(tmp_path / "step.dss")
    assert (alone.circuit.Solution.ControlMode, alone.circuit.Solution.ControlIterations) == (0, 1)
    assert [control.TapNumber for control in alone.circuit.RegControls] == flows.positions[0].tolist()
    assert np.abs(monitored(grid.nodes, phasors) - flows.v_pu[0]).max() < 1e-6
    assert p0_mw == pytest.approx(flows.p0_mw[0], abs=1e-5)
    again = base_flow(read_network(tmp_path / "step.dss"))[1]
    assert again.positions[0].tolist() == flows.positions[0].tolist()
    assert again.v_pu[0] == pytest.approx(flows.v_pu[0], abs=1e-6)


@pytest.mark.parametrize(("body", "note"), MODELLED.values(), ids=MODELLED)
def test_each_kind_of_control(alone, tmp_path, body, note):
    network = read_network(written(tmp_path, HEAD + body + BASES))
    assert len(network.circuit.controls) == body.count("control.")
    assert note in "\n".join(network.notes) if note else "modelled" not in "\n".join(network.notes)
    grid = network.connect([])
    scale, mw, starts = random_points(network, grid, 16, np.random.default_rng(1))
    scale[-4:, :-1] *= 1.6
    flows = assert_follows_the_engine(grid, scale, mw, starts)
    assert (flows.positions != starts).any(axis=0).all()
    for k in flows.positions[:, -1].argmin(), flows.positions[:, -1].argmax():
        grid.export(scale[k], mw[k], tmp_path / "step.dss", flows.positions[k], acting=True)
        assert np.abs(monitored(grid.nodes, alone(tmp_path / "step.dss")[0]) - flows.v_pu[k]).max() < 1e-6


@pytest.mark.parametrize(("body", "note"), LEFT_OUT.values(), ids=LEFT_OUT)
def test_what_is_not_modelled_is_named_and_stays_in_the_engine_too(tmp_path, body, note):
    network = read_network(written(tmp_path, HEAD + body + BASES))
    assert len(network.circuit.controls) == 1
    assert note in "\n".join(network.notes)
    grid = network.connect([])
    assert_follows_the_engine(grid, *random_points(network, grid, 6, np.random.default_rng(2)))


def test_controls_that_are_off_are_not_controls(tmp_path):
    network = read_network(written(tmp_path, HEAD + switched(KVAR) + "set controlmode=off" + BASES))
    assert not network.circuit.controls
    assert "controlmode=off" in "\n".join(network.notes)


@pytest.mark.parametrize("dead_time", [0, 300])
def test_the_engine_forgets_what_its_controls_did(tmp_path, dead_time):
    # This bank lifts the voltage through its whole band, so it hunts unless its dead time lets the regulator move.
    body = switched(f"type=voltage on=120 off=121 terminal=2 deadtime={dead_time}", "kvar=1200")
    network = read_network(written(tmp_path, HEAD + body + BASES))
    grid = network.connect([])
    scale, mw, starts = random_points(network, grid, 20, np.random.default_rng(3))
    flows = grid.flows(scale, mw, starts, "acting")
    assert not flows.hunting.all()
    assert flows.hunting.any() or dead_time
    forwards, backwards = (
        {k: grid.engine_flow(scale[k], mw[k], starts[k], acting=True) for k in order}
        for order in (range(20), range(19, -1, -1))
    )
    for k in range(20):
        assert forwards[k].converged[0] != flows.hunting[k]
        assert np.array_equal(forwards[k].v_pu, backwards[k].v_pu, equal_nan=True)
        assert flows.hunting[k] or forwards[k].positions[0].tolist() == flows.positions[k].tolist()


@pytest.mark.parametrize("name", [*IEEE, "kvar of the regulator"])
def test_slopes_with_ideal_regulators(public, tmp_path, name):
    network = public(name) if name in IEEE else read_network(written(tmp_path, HEAD + MODELLED[name][0] + BASES))
    grid, n = with_devices(network, 3)
    scale = np.append(np.full(network.circuit.scale_size - 1, 0.6 + 0.5j), 1 + 1j)
    assert_ideal_slopes_match_differences(grid, scale, np.full(n, 0.01), np.random.default_rng(4))
