"""Scripts that OpenDSS solves but that are easy to misread, and faults that must be named as the cause."""

import numpy as np
import pytest

from flexcore.errors import InputError
from tdflex.feeders.engines import read_network
from tests.feeders.opendss.scripts import BASES, HEAD, base_flow, monitored, written

AT_50_HZ = HEAD.replace("bus1=s mva", "bus1=s frequency=50 mva")
SERVICE = "new transformer.t phases=1 windings=3 buses=[a.2 b.1.0 b.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]\n"
LOW = "new transformer.t buses=[a b] conns=[delta wye] kvs=[12.47 .433]\nnew load.b bus1=b kv={} kw=20\n"
# The script, and what a note must say.
SCRIPTS = {
    "waiting fuse": (HEAD + "new fuse.f monitoredobj=line.l1\nset controlmode=time\nsolve", "do not act"),
    "waiting switch": (
        HEAD + "set controlmode=t\nnew swtcontrol.w switchedobj=line.l1 action=open delay=900",
        "do not act",
    ),
    "blown fuse": (
        HEAD + "new line.l2 bus1=a bus2=b\nnew load.b bus1=b kv=12.47 kw=400\nnew fuse.f monitoredobj=line.l2",
        "fuse f: open in the base flow",
    ),
    "dots": (HEAD + "new load.x.1.2 bus1=a kv=12.47 kw=9\nnew pvsystem.p.5 bus1=a kv=12.47", ""),
    "space": (HEAD + 'new "generator.my own" bus1=a kv=12.47 kw=9', ""),
    "two commas": (HEAD + "new load.tractor bus1=a,kv=12.47,kw=300, ,kvar=400", "line 6: OpenDSS ignores what follows"),
    "two commas, plain": (HEAD + "new load.x bus1=a kv=12.47 kw=300,,kvar=400", "line 6: OpenDSS ignores what follows"),
    "no value": (HEAD + "edit load.a kw=300 pf=,kvar=400", "line 6: OpenDSS ignores what follows"),
    "50 Hz": (AT_50_HZ + "set frequency=50", "solved at 50 Hz"),
    "50 Hz, set first": (HEAD + "set frequency=50\nedit vsource.source frequency=50", "solved at 50 Hz"),
}


@pytest.mark.parametrize(("text", "note"), SCRIPTS.values(), ids=SCRIPTS)
def test_the_base_flow_is_opendss_own(alone, tmp_path, text, note):
    master = written(tmp_path, text + BASES)
    network = read_network(master)
    grid, flows = base_flow(network)
    phasors, p0_mw = alone(master, "set tolerance=1e-9 maxiterations=200", "solve")
    assert note in "\n".join(network.notes)
    assert flows.v_pu[0] == pytest.approx(monitored(grid.nodes, phasors), abs=1e-7)
    assert flows.p0_mw[0] == pytest.approx(p0_mw, abs=1e-6)
    grid.export(np.ones(0), np.zeros(0), tmp_path / "step.dss")
    assert base_flow(read_network(tmp_path / "step.dss"))[1].p0_mw[0] == pytest.approx(p0_mw, abs=1e-6)


def test_a_source_with_no_voltage_is_named(tmp_path):
    with pytest.raises(InputError, match="add Set DefaultBaseFrequency=50"):
        read_network(written(tmp_path, AT_50_HZ + BASES))
    with pytest.raises(InputError, match="no bus has any voltage"):
        read_network(written(tmp_path, HEAD + BASES + "edit vsource.source pu=0"))
    assert "frequency=300: ignored" in read_network(written(tmp_path, HEAD + BASES + "set frequency=300")).notes[0]


def test_a_busbar_of_no_impedance_changes_nothing(tmp_path):
    plain = base_flow(read_network(written(tmp_path, HEAD + BASES)))[1]
    busbar = "new line.bar bus1=a bus2=b r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 length=1e-7 units=km\nedit load.a bus1=b"
    network = read_network(written(tmp_path, HEAD + busbar + BASES))
    grid, flows = base_flow(network)
    assert "line bar: so little impedance" in "\n".join(network.notes)
    assert flows.p0_mw == pytest.approx(plain.p0_mw, abs=1e-6)
    assert flows.v_pu[0, -3:] == pytest.approx(plain.v_pu[0, -3:], abs=1e-7)
    assert grid.distance_km[-1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("body", "warning"),
    [
        (SERVICE + "set voltagebases=[12.47 .24]", "needs 0.208"),
        ("new transformer.t phases=1 buses=[a.3 b.3] kvs=[7.2 .277]\nset voltagebases=[12.47 .277]", "needs 0.48"),
        ("new transformer.t buses=[a b] kvs=[12.47 .6]\nset voltagebases=[12.47 .48]", "needs 0.6"),
        (LOW.format(0.4), "rated for 0.4 kV"),
        (LOW.format(0.433), ""),
        (LOW.format(0.4) + "set voltagebases=[12.47 .4]", ""),
        (SERVICE + "new load.b bus1=b.1.2 phases=1 kv=.24 kw=5", ""),
    ],
)
def test_a_wrong_base_voltage_gives_a_warning(tmp_path, body, warning):
    network = read_network(written(tmp_path, HEAD + body))
    assert warning in network.voltage_warnings[0] if warning else not network.voltage_warnings
    assert set(network.voltage_warnings) <= set(network.notes)


def test_a_load_with_no_solution_on_either_side_of_its_jump(alone, tmp_path):
    # Above vmaxpu this load gives fewer vars, which takes it back below.
    text = HEAD + "edit load.a kw=1000 kvar=-900 model=4 cvrwatts=.8 cvrvars=3\nedit vsource.source pu={}" + BASES
    grid = read_network(written(tmp_path, text.format(1))).connect([])
    scale = np.column_stack([np.ones(41), np.linspace(1.04, 1.044, 41)])
    flows, endless = grid.flows(scale, np.zeros((41, 0))), []
    assert flows.converged.all()
    for k, point in enumerate(scale):
        assert grid.engine_flow(point, np.zeros(0)).v_pu[0] == pytest.approx(flows.v_pu[k], abs=1e-7)
        alone(written(tmp_path, text.format(1)), "solve")
        alone.circuit.Vsources.pu, alone.circuit.Solution.Tolerance = point[1], 1e-8
        alone.circuit.Solution.Solve()
        endless += [] if alone.circuit.Solution.Converged else [k]
    fresh = read_network(written(tmp_path, text.format(1))).connect([])
    assert np.array_equal(*(each.engine_flow(scale[0], np.zeros(0)).v_pu for each in (grid, fresh)))
    k = endless[len(endless) // 2]
    grid.export(scale[k], np.zeros(0), tmp_path / "step.dss")
    assert monitored(grid.nodes, alone(tmp_path / "step.dss")[0]) == pytest.approx(flows.v_pu[k], abs=1e-7)
    network = read_network(written(tmp_path, text.format(scale[k, 1])))
    assert "load a: the base flow has no solution" in "\n".join(network.notes)
    assert base_flow(network)[1].v_pu[0] == pytest.approx(flows.v_pu[k], abs=1e-7)


def test_public_feeders_give_no_warnings(public):
    for name in ("ieee13", "ieee37", "ieee123", "ieee8500"):
        assert not public(name).voltage_warnings
