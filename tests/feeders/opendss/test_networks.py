"""OpenDSS feeders, judged by OpenDSS run on its own."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from flexcore.errors import InputError
from tdflex.feeders.engines import read_network
from tdflex.feeders.grid.engine import Connection
from tests.feeders.grid.slopes import assert_slopes_match_the_engine
from tests.feeders.opendss.scripts import BASES, HEAD, MASTERS, base_flow, monitored, with_devices, written

SPUR = "new line.l2 bus1=a bus2=b linecode=c\nnew load.b bus1=b kv=12.47 kw=300\n"


def step_down(high, low, primary="a"):
    return f"""new transformer.t xhl=6 buses=[{primary} b] conns=[{high} {low}] kvs=[12.47 4.16] kvas=[6000 6000]
    new line.l2 bus1=b bus2=c linecode=c length=.5 units=km
    new load.x bus1=c conn={low} kv=4.16 kw=2000 pf=.9 vminpu=.75
    new load.y bus1=c.1.2 phases=1 conn=delta kv=4.16 kw=200"""


# The script, the last bus's monitors, and what a note must say.
FEEDERS = {
    "delta-wye": (step_down("delta", "wye"), "c.a c.b c.c", ""),
    "wye-delta": (step_down("wye", "delta"), "c.ab c.bc c.ca", "bus b, c: ungrounded"),
    "floating star": (step_down("wye", "delta", "a.1.2.3.4"), "c.ab c.bc c.ca", "bus b, c: ungrounded"),
    "explicit neutral": (
        """new wiredata.w runits=mi rac=0.306 gmrunits=ft gmrac=0.0244 radunits=in diam=0.721 normamps=530
        new linegeometry.g nconds=4 nphases=4 reduce=no cond=1 wire=w units=ft x=-4 h=28
        ~ cond=2 wire=w x=-1.5 h=28 cond=3 wire=w x=3 h=28 cond=4 wire=w x=0 h=24
        new transformer.t buses=[a b.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500]
        new reactor.g phases=1 bus1=b.4 bus2=b.0 r=5 x=0
        new line.l2 bus1=b.1.2.3.4 bus2=c.1.2.3.4 geometry=g length=200 units=m
        new load.x bus1=c.1.4 phases=1 kv=.277 kw=30""",
        "c.an c.bn c.cn",
        "",
    ),
    "centre tap": (
        """new transformer.t phases=1 windings=3 buses=[a.2 b.1.0 b.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
        ~ xhl=2 xht=2 xlt=1.4
        new load.x bus1=b.1.2 phases=1 kv=.24 kw=10
        new load.y bus1=b.1 phases=1 kv=.12 kw=5""",
        "b.a b.b",
        "",
    ),
    "two sources": (
        """new vsource.v2 bus1=z basekv=12.47 pu=1.01 mvasc3=100 mvasc1=100
        new line.l2 bus1=z bus2=a linecode=c length=3 units=km
        new load.s bus1=s kv=12.47 kw=40""",
        "z.a z.b z.c",
        "sum over these sources",
    ),
    "multiplier and growth": (
        """new load.f bus1=a kv=12.47 kw=100 status=fixed
        new load.e bus1=a kv=12.47 kw=100 status=exempt
        new load.g bus1=a kv=12.47 kw=100 model=6
        new load.q bus1=a kv=12.47 kw=0 kvar=50
        new generator.g bus1=a kv=12.47 kw=300
        set loadmult=.6 year=3""",
        "a.a a.b a.c",
        "load multiplier and growth, 0.630375",
    ),
    "every load model in every band": (
        "\n".join(
            f"new load.m{model}_{k} bus1=a kv={kv} kw=100 pf=.8 model={model} zipv=[.2 .3 .5 .6 .1 .3 .4] conn={conn}"
            for model in range(1, 9)
            for k, (kv, conn) in enumerate([(12.1, "wye"), (11, "delta"), (14, "wye"), (33, "delta")])
        ),
        "a.a a.b a.c",
        "jump at vminpu",
    ),
    "generators": (
        """new generator.g bus1=a kv=12.47 kw=300 conn=delta model=2
        new pvsystem.p bus1=a.2 phases=1 kv=7.2 pmpp=100 kva=110
        new storage.b bus1=a kv=12.47 kwrated=50 kwhrated=200 %stored=50 state=charging""",
        "a.a a.b a.c",
        "",
    ),
    "open line": (SPUR + "open line.l2 1", "a.a a.b a.c", "load b: no supply"),
    "open phase": (SPUR + "open line.l2 1 2", "b.a b.c", "node b.2: no supply"),
    "missing phase": (
        "new line.l2 bus1=a.1.3 bus2=b.1.3 phases=2\nnew load.b bus1=b kv=12.47 kw=100",
        "b.a b.c",
        "load b: some phases have no supply",
    ),
    "load with its own star": ("new load.c bus1=a.1.2.3.4 kv=12.47 kw=100 model=2", "a.a a.b a.c", ""),
}


@pytest.mark.parametrize("name", [name for name in MASTERS if name != "ieee34"])
def test_base_flow_matches_the_reference(public, shared, name):
    with (shared / "data" / "opendss" / name / "opendss_voltages.csv").open() as file:
        rows = list(csv.DictReader(file))
    reference = {row["node"]: float(row["vm_pu"]) * np.exp(1j * np.deg2rad(float(row["va_deg"]))) for row in rows}
    grid, flows = base_flow(public(name))
    assert len(grid.nodes) == len(reference)
    assert np.abs(flows.v_pu[0] - monitored(grid.nodes, reference)).max() < 1e-6
    line_to_line = {node.rpartition(".")[0] for node in grid.nodes if node.endswith(".ab")}
    assert len(line_to_line) == {"ieee37": 38, "ieee123": 1}.get(name, 0)
    assert public(name).circuit.controls


@pytest.mark.parametrize("name", MASTERS)
def test_batch_engine_and_snapshot_agree(public, alone, tmp_path, name):
    network, rng = public(name), np.random.default_rng(0)
    grid, n = with_devices(network, 20)
    scale = rng.uniform(0.3, 1.1, (3, network.load_mw.size))
    mw = rng.uniform(-1, 1, (3, n)) * network.load_mw.mean()
    flows = grid.flows(scale, mw)
    for k in range(3):
        engine = grid.engine_flow(scale[k], mw[k])
        assert np.abs(engine.v_pu - flows.v_pu[k]).max() < 1e-6
        assert engine.p0_mw[0] == pytest.approx(flows.p0_mw[k], abs=1e-5)
    grid.export(scale[0], mw[0], tmp_path / "step.dss")
    assert "redirect" not in (tmp_path / "step.dss").read_text().lower()
    phasors, p0_mw = alone(tmp_path / "step.dss")
    assert np.abs(monitored(grid.nodes, phasors) - flows.v_pu[0]).max() < 1e-6
    assert p0_mw == pytest.approx(flows.p0_mw[0], abs=1e-5)


def test_where_a_load_law_allows_two_solutions_all_three_find_the_same(alone, tmp_path):
    # Just above vminpu this load draws 0.95^3 of its vars, and just below it draws them all.
    text = HEAD + "new load.cvr bus1=a kv=12.47 kw=3000 pf=.8 model=4 cvrwatts=.8 cvrvars=3" + BASES
    grid = read_network(written(tmp_path, text)).connect([Connection("d", "a", "abc", 0.0)])
    mw = np.linspace(-3, 3, 25)[:, None]
    flows = grid.flows(np.ones((len(mw), 2)), mw)
    assert flows.v_pu[0, -1] < 0.945 < 0.955 < flows.v_pu[-1, -1]
    for k in range(len(mw)):
        assert np.abs(grid.engine_flow(np.ones(2), mw[k]).v_pu - flows.v_pu[k]).max() < 1e-7
        grid.export(np.ones(2), mw[k], tmp_path / "step.dss")
        assert np.abs(monitored(grid.nodes, alone(tmp_path / "step.dss")[0]) - flows.v_pu[k]).max() < 1e-7


@pytest.mark.parametrize(
    ("name", "terminals"),
    [
        ("ieee13", [("675", "a"), ("671", "abc"), ("646", "bc"), ("634", "ca"), ("sourcebus", "b")]),
        ("ieee37", [("740", "ca"), ("722", "abc"), ("775", "ab")]),
    ],
)
def test_sensitivities_match_finite_differences_of_the_engine(public, name, terminals):
    network, rng = public(name), np.random.default_rng(1)
    grid = network.connect([Connection(bus, bus, phase, -0.4) for bus, phase in terminals])
    scale, mw = rng.uniform(0.7, 1, network.load_mw.size), np.full(len(terminals), 0.02)
    assert_slopes_match_the_engine(grid, scale, mw, rng)


@pytest.mark.parametrize(("body", "last_nodes", "note"), FEEDERS.values(), ids=FEEDERS)
def test_other_kinds_of_feeder(alone, tmp_path, body, last_nodes, note):
    master = written(tmp_path, HEAD + body + BASES)
    network = read_network(master)
    grid, flows = base_flow(network)
    phasors, p0_mw = alone(master, "set tolerance=1e-9 maxiterations=200", "solve")
    assert " ".join(grid.nodes).endswith(last_nodes)
    assert note in "\n".join(network.notes)
    assert flows.v_pu[0] == pytest.approx(monitored(grid.nodes, phasors), abs=1e-7)
    assert flows.p0_mw[0] == pytest.approx(p0_mw, abs=1e-6)

    bus, rng = network.circuit.buses[last_nodes[0]], np.random.default_rng(2)
    grid = network.connect([Connection(phase, bus.name, phase, 0.2) for phase in bus.choices])
    scale, mw = rng.uniform(0.3, 1.2, network.load_mw.size), rng.uniform(-0.003, 0.003, len(bus.choices))
    grid.engine_flow(0 * scale, 0 * mw)
    flows = grid.flows(scale[None], mw[None])
    grid.export(scale, mw, tmp_path / "step.dss")
    phasors, p0_mw = alone(tmp_path / "step.dss")
    assert flows.v_pu[0] == pytest.approx(grid.engine_flow(scale, mw).v_pu[0], abs=1e-7)
    assert flows.v_pu[0] == pytest.approx(monitored(grid.nodes, phasors), abs=1e-7)
    assert flows.p0_mw[0] == pytest.approx(p0_mw, abs=1e-6)


def test_loading_is_the_current_over_the_rating(alone, tmp_path):
    master = written(tmp_path, HEAD + step_down("delta", "wye") + BASES)
    grid, flows = base_flow(read_network(master))
    current = dict(zip(grid.branches, flows.current_pu[0], strict=True))
    alone(master, "set tolerance=1e-9", "solve")
    for element, k, monitor, rated_amps in [
        ("line.l2", 1, "line l2 from.b", 300),
        ("transformer.t", 0, "transformer t winding1.a", 6000 / 12.47 / 3**0.5),
        ("transformer.t", 6, "transformer t winding2.c", 6000 / 4.16 / 3**0.5),
    ]:
        alone.circuit.SetActiveElement(element)
        assert abs(current[monitor]) == pytest.approx(alone.circuit.ActiveCktElement.CurrentsMagAng[2 * k] / rated_amps)
        assert current[monitor].real > 0.8 * abs(current[monitor])
    assert grid.distance_km[-1] == pytest.approx(2.5)


def test_base_voltages_that_are_missing_or_misjudged(tmp_path):
    open_delta = """new transformer.t1 phases=1 buses=[a.1 b.1.2] kvs=[7.2 4.16] kvas=[2000 2000]
    new transformer.t2 phases=1 buses=[a.2 b.2.3] kvs=[7.2 4.16] kvas=[2000 2000]
    new line.l2 bus1=b bus2=c linecode=c length=.5 units=km
    new load.x bus1=c conn=delta kv=4.16 kw=100"""
    for text in (HEAD + step_down("wye", "wye"), HEAD + open_delta + BASES):
        network = read_network(written(tmp_path, text))
        assert base_flow(network)[1].v_pu == pytest.approx(1, abs=0.11)
        assert "base voltage" in "\n".join(network.notes)


def test_engine_flows_do_not_depend_on_history_or_on_other_networks(public):
    grid, n = with_devices(public("ieee13"), 4)
    scale = np.ones(public("ieee13").load_mw.size)
    first = grid.engine_flow(scale, np.full(n, 0.1))
    assert not grid.engine_flow(scale, np.full(n, -500.0)).converged[0]
    with_devices(public("ieee37"), 1)[0].engine_flow(np.ones(public("ieee37").load_mw.size), np.ones(1))
    other, _ = with_devices(public("ieee13"), 4)
    other.engine_flow(0 * scale, np.zeros(n))
    for again in (grid, other):
        assert np.array_equal(again.engine_flow(scale, np.full(n, 0.1)).v_pu, first.v_pu)


def test_a_windows_project_is_read_without_a_trace(alone, tmp_path, monkeypatch):
    project, elsewhere = tmp_path / "project", tmp_path / "elsewhere"
    written(project, b"! caf\xe9\r\nredirect ..\\LOADS\r\n" + b"! filler\r\n" * 20 + b"\0", "Parts/Lines.DSS")
    written(project, "new load.b bus1=a kv=12.47 kw=5 yearly=actual", "loads.dss")
    written(project, "10\n30\n20\n", "Parts/day.csv")
    script = """/* new load.never bus1=a kv=12.47 kw=900
    */
    new loadshape.day npts=3 interval=1 mult=(file=parts\\DAY.csv) action=dblsave
    new loadshape.actual npts=3 csvfile="parts/Day.csv" useactual=yes
    Load.a.daily=day
    redir (parts\\lines.dss) // a comment
    new generator.g bus1=a kv=12.47 kw=0.001 debugtrace=yes
    new energymeter.m line.l1
    """
    outputs = (
        "set mode=daily number=3 demandinterval=yes\nsolve\nshow voltages\nexp currents\nplot profile\nsave circuit"
    )
    master = written(project, HEAD + script + BASES + outputs)
    elsewhere.mkdir()
    monkeypatch.chdir(elsewhere)
    before = sorted(tmp_path.rglob("*"))
    network = read_network(Path("..") / "project" / "master.dss")
    assert Path.cwd() == elsewhere
    assert sorted(tmp_path.rglob("*")) == before
    assert network.load_mw == pytest.approx([1.0, 0.03])
    assert "mode=daily" in network.notes[0]

    moved = shutil.copytree(project, tmp_path / "moved")
    assert read_network(moved / master.name).fingerprint == network.fingerprint
    written(moved, "10\n31\n20\n", "Parts/day.csv")
    assert read_network(moved / master.name).fingerprint != network.fingerprint

    shutil.rmtree(project)
    grid = network.connect([Connection("d", "a", "b", 0.0)])
    grid.export(np.ones(2), np.array([0.2]), elsewhere / "step.dss")
    p0_mw = grid.flows(np.ones((1, 2)), np.array([[0.2]])).p0_mw[0]
    assert alone(elsewhere / "step.dss")[1] == pytest.approx(p0_mw, abs=1e-6)
    again = read_network(elsewhere / "step.dss").connect([Connection("d", "a", "b", 0.0)])
    assert again.engine_flow(np.ones(3), np.zeros(1)).p0_mw[0] == pytest.approx(p0_mw, abs=1e-6)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("new indmach012.motor bus1=a kv=12.47 kw=100", "indmach012 motor: not supported"),
        ("new generator.g bus1=a kv=12.47 usermodel=mine.dll", "line 6: usermodel loads a program"),
        ("new load.n bus1=a.1.2.3.4 kv=12.47 kw=9 model=2 rneut=5", "load.n: .*Rneut"),
        ("new line.x bus1=a bus2=b linecode=nope", "line 6: OpenDSS rejects.*nope"),
        ("redirect absent.dss", "line 6: no file absent.dss"),
        ("redirect MASTER.dss", "line 6: master.dss includes itself"),
        ("slove", "line 6: OpenDSS has no command slove; did you mean solve"),
        ("makeposseq", "line 6: makeposseq is not supported"),
        ("set loadmodel=admittance", "LoadModel=Admittance is not supported"),
        ("new load.big bus1=a kv=12.47 kw=900000 vminpu=.01 vlowpu=.001", "does not converge"),
    ],
)
def test_refusals_name_the_cause(tmp_path, body, message):
    with pytest.raises(InputError, match=f"master.dss.*{message}"):
        read_network(written(tmp_path, HEAD + body + BASES))


def test_devices_need_a_live_phase_and_a_return_path(public):
    with pytest.raises(InputError, match=r"bus 740 is ungrounded.*use ab, bc, ca"):
        public("ieee37").connect([Connection("pv", "740", "a", 0.0)])
    with pytest.raises(InputError, match="bus 611 has no live phase a; use c"):
        public("ieee13").connect([Connection("pv", "611", "a", 0.0)])
