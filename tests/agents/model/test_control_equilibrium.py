"""The control equilibrium of a feeder that can be worked out by hand.

A stiff source at 1 p.u. feeds an almost ideal regulator, which holds bus b at 122 V on a base of 120 V. From there a
line leads to bus c, which has a resistive load of constant impedance, and any capacitors. The circuit is linear:

    v_b = (1 + 0.00625 tap) v_source,        v_c = v_b / |1 + z y|,

where y is the admittance of the load and of the capacitors that are switched in.
"""

import numpy as np
import pytest

from flexcore.errors import TdflexError
from tdflex.agents.model.control_equilibrium import find_control_equilibrium
from tdflex.agents.model.extreme_errors import RANGE_FACTOR
from tdflex.feeders.engines import read_network

KV = 12.47
PT_RATIO = 1e3 * KV / np.sqrt(3) / 120
LINE_OHM = 2 + 6j
LOAD_MW = 2.0
STEP_MVAR = 0.5
PER_TAP = 0.00625
TARGET_V = 122
HALF_BAND_V = 1
SAFETY = 1.1

FEEDER = f"""clear
new circuit.hand basekv={KV} pu=1 bus1=a r1=0 x1=1e-5 r0=0 x0=1e-5
new transformer.t buses=[a b] kvs=[{KV} {KV}] kvas=[9000 9000] xhl=1e-3 %loadloss=0 ppm=0
new regcontrol.r transformer=t winding=2 vreg={TARGET_V} band={2 * HALF_BAND_V} ptratio={PT_RATIO} delay=1
new line.l bus1=b bus2=c r1={LINE_OHM.real} x1={LINE_OHM.imag} r0=2 x0=6 c1=0 c0=0 length=1 normamps=100
new load.c bus1=c kv={KV} kw={1e3 * LOAD_MW} pf=1 model=2
"""


def capacitor(name, on_v, off_v, steps=1, switched_in=False):
    """A capacitor at c that switches a step in below `on_v`, and a step out above `off_v`."""
    sizes = " ".join([str(1e3 * STEP_MVAR)] * steps)
    states = " ".join([str(int(switched_in))] * steps)
    return f"""new capacitor.{name} bus1=c kv={KV} numsteps={steps} kvar=[{sizes}] states=[{states}]
    new capcontrol.{name} capacitor={name} element=line.l terminal=2 type=voltage ptratio={PT_RATIO}
    ~ on={on_v} off={off_v} delay=30 delayoff=30
    """


def gain(steps_in=0):
    """v_c / v_b."""
    admittance = (LOAD_MW + 1j * steps_in * STEP_MVAR) / KV**2
    return 1 / abs(1 + LINE_OHM * admittance)


def ideal_tap(source_pu=1.0):
    return (TARGET_V / 120 / source_pu - 1) / PER_TAP


# At c, in volts: 118.6 with no capacitor, 2.2 more with one step, and a dead band of ±1.07 with the safety factor.
READING_V = TARGET_V * gain()
STEP_V = TARGET_V * (gain(1) - gain())


@pytest.fixture
def solve(tmp_path):
    def solve(*capacitors, source_error=0.0, load=1.0, currents=False):
        path = tmp_path / "hand.dss"
        path.write_text("\n".join([FEEDER, *capacitors, f"set voltagebases=[{KV}]", "calcvoltagebases", "solve"]))
        grid = read_network(path).connect([])
        scale = np.array([load, 1.0])
        directions = np.array([[0.0], [source_error]])
        return grid, find_control_equilibrium(grid, scale, directions, 0, currents)

    return solve


def close_to(expected):
    return pytest.approx(np.array(expected), rel=1e-3, abs=1e-5)


def test_a_regulator_is_ideal_and_its_dead_band_is_allowed_for(solve):
    grid, found = solve()
    assert found.positions == close_to([ideal_tap()])
    assert found.settled[0] in (2, 3)  # the whole taps that give 121 to 123 V

    half_band_pu = HALF_BAND_V / 120
    for node, effect_pu in {"a.a": 0, "b.a": half_band_pu, "c.a": half_band_pu * gain()}.items():
        assert found.allowance[:, grid.nodes.index(node)] == close_to([SAFETY * effect_pu] * 2)
    assert found.allowance[:, len(grid.nodes) :].tolist() == [[0], [0]]  # the tap's own
    assert not found.switching.any()
    assert found.limits.tolist() == [[-16], [16]]
    assert found.output_scales * (1 + PER_TAP * grid.bank.start) == close_to(
        [PER_TAP]
    )  # a share of the base flow's turns


def test_a_current_moves_in_proportion_to_the_regulated_voltage(solve):
    grid, found = solve(currents=True)
    load_amps = 1e3 * LOAD_MW / (np.sqrt(3) * KV) * READING_V / 120
    line = next(k for k, name in enumerate(grid.branches) if name.lower().startswith("line"))
    expected_pu = SAFETY * load_amps / 100 * HALF_BAND_V / TARGET_V
    assert found.allowance[:, len(grid.nodes) + line] == close_to([expected_pu] * 2)


def test_the_tap_limit_gives_way_where_the_errors_alone_pass_the_stop(solve):
    _, found = solve(source_error=0.08)
    needed = ideal_tap() + RANGE_FACTOR * (ideal_tap(0.92) - ideal_tap())
    assert needed > 17
    assert found.limits[:, 0] == pytest.approx([-16, needed], abs=0.1)  # past the stop, the tap is extrapolated


@pytest.mark.parametrize(("on_v", "off_v"), [(110, 119), (117.3, 118)])
def test_a_capacitor_that_would_switch_back_out_is_held_out_by_a_limit_on_its_reading(solve, on_v, off_v):
    grid, found = solve(capacitor("k", on_v, off_v))
    assert found.positions[list(grid.bank.capacitors)].tolist() == [0]
    assert not found.switching.any()
    # The reading must be high enough that the capacitor is not called in, and that it would be called out if it were.
    lower_v, upper_v = found.limits[:, -1] / found.idle_flows.readings[0, -1] * READING_V
    assert lower_v == pytest.approx(max(on_v, off_v - STEP_V), abs=0.01) and upper_v == np.inf
    assert found.output_scales[-1] * found.idle_flows.readings[0, -1] == close_to(0.02 * READING_V / STEP_V)


@pytest.mark.parametrize(
    ("on_v", "off_v", "steps"),
    [(110, 126, 1), (110, 126, 2), (110, 120.3, 1), (118, 119, 1)],
    ids=["rests in both", "two steps", "rests in both only through the dead band", "hunts"],
)
def test_a_capacitor_that_can_be_in_either_state_is_allowed_for(solve, on_v, off_v, steps):
    grid, found = solve(capacitor("k", on_v, off_v, steps))
    assert found.positions[list(grid.bank.capacitors)].tolist() == [0]
    rise_pu = SAFETY * steps * STEP_V / 120
    dead_band_pu = SAFETY * HALF_BAND_V / 120 * gain()
    node = grid.nodes.index("c.a")
    assert found.switching[:, node] == close_to([0, rise_pu])
    assert found.allowance[:, node] == close_to([dead_band_pu, dead_band_pu + rise_pu])
    assert found.switching[:, grid.nodes.index("b.a")] == close_to([0, 0])  # the regulator makes up for it there
    assert found.limits[:, -1].tolist() == [-np.inf, np.inf]


def test_one_capacitor_that_can_switch_frees_another(solve):
    held_in = capacitor("held", on_v=121, off_v=130, switched_in=True)  # out, it would read 118.6 and switch back in
    grid, alone = solve(held_in)
    assert not alone.switching.any()

    grid, both = solve(held_in, capacitor("free", on_v=110, off_v=130))  # with this one in, it would read 120.8 ± 1.1
    fall_pu = SAFETY * STEP_V / 120
    rise_pu = SAFETY * TARGET_V * (gain(2) - gain(1)) / 120
    assert both.switching[:, grid.nodes.index("c.a")] == close_to([fall_pu, rise_pu])


def test_a_flow_that_does_not_converge_is_an_error(solve):
    with pytest.raises(TdflexError, match="does not converge"):
        solve(load=np.nan)
