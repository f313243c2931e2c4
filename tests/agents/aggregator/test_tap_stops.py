"""Offers of a feeder whose regulator is so near a stop that the source's error takes it there, or off it.

The regulator is at the source. It has 16 taps of 0.00625 each way, so at a stop it gives 1.1 or 0.9 times the source's
voltage, and the source's error is 0.02 p.u.
"""

import numpy as np
import pytest

import tdflex
from tdflex.agents.model.control_equilibrium import SAFETY
from tdflex.report.verdict import faults

KV = 12.47
SOURCE_ERROR_PU = 0.02
LINE_OHM = 2
HALF_BAND_PU = 0.5 / 120
BATTERY = {"name": "battery", "kind": "storage", "bus": "end", "p_max_kw": 1500, "energy_kwh": 30000}


def regulated(folder, source_pu, target_pu, limits_pu, outside_limits="auto", compensation_v=0):
    (folder / "regulated.dss").write_text(f"""clear
new circuit.stop basekv={KV} pu={source_pu} bus1=source r1=0 x1=1e-3 r0=0 x0=1e-3
new transformer.t buses=[source held] kvs=[{KV} {KV}] kvas=[9000 9000] xhl=0.01 %loadloss=0 ppm=0
new regcontrol.r transformer=t winding=2 vreg={120 * target_pu} band={240 * HALF_BAND_PU}
~ ptratio={1e3 * KV / np.sqrt(3) / 120} ctprim=100 r={compensation_v}
new line.l bus1=held bus2=end r1={LINE_OHM} x1=1 r0={LINE_OHM} x0=1 c1=0 c0=0 length=1
new load.end bus1=end kv={KV} kw=2000 pf=1 vminpu=0.5 vmaxpu=1.5
set voltagebases=[{KV}]
calcvoltagebases
solve
""")
    (folder / "flat.csv").write_text("time,load,price\n2026-07-15 12:00,1,30\n2026-07-15 13:00,1,60\n")
    feeder = {
        "name": "stop",
        "network": str(folder / "regulated.dss"),
        "profiles": {"load": {"file": str(folder / "flat.csv"), "column": "load"}},
        "devices": [BATTERY | {"soc_end_min": 0.1}],
        "voltage_limits_pu": limits_pu,
        "outside_limits": outside_limits,
    }
    return {
        "time": {"start": "2026-07-15 12:00", "steps": 1, "horizon": 2},
        "transmission": {"prices": {"file": str(folder / "flat.csv"), "column": "price"}},
        "feeders": [feeder],
        "uncertainty": {"delta": 0.05, "source_pu": SOURCE_ERROR_PU},
    }


@pytest.mark.parametrize(
    ("source_pu", "target_pu", "keys"),
    [
        (0.94, 1.04, {"limits_pu": [0.95, 1.05]}),
        (0.914, 1.0, {"limits_pu": [0.98, 1.05], "outside_limits": "no_worse"}),
        (1.151, 1.04, {"limits_pu": [0.95, 1.05], "outside_limits": "no_worse"}),
        (0.959, 1.02, {"limits_pu": [0.95, 1.05], "outside_limits": "no_worse", "compensation_v": 5.5}),
        (0.95, 1.04, {"limits_pu": [1.03, 1.04], "outside_limits": "no_worse"}),
    ],
    ids=["at the highest tap", "near the highest", "at the lowest", "a peak at the kink", "both limits widened"],
)
def test_an_offer_exists_and_holds_with_the_real_regulator(tmp_path, source_pu, target_pu, keys):
    found = tdflex.validate(regulated(tmp_path, source_pu, target_pu, **keys), 200)
    assert not faults(found)


def test_the_offer_draws_what_the_line_carries_with_the_tap_at_its_stop(tmp_path):
    """The source's error takes the regulated bus down to 1.1 (0.95 - 0.02), and the far end must keep 0.98 p.u."""
    region = tdflex.offer(regulated(tmp_path, 0.95, 1.04, [0.98, 1.05])).region
    held_pu = 1.1 * (0.95 - SOURCE_ERROR_PU)
    end_pu = 0.98 + SAFETY * HALF_BAND_PU
    most_mw = held_pu * (held_pu - end_pu) * KV**2 / LINE_OHM
    assert region.e + np.linalg.norm(region.E, axis=1) == pytest.approx([most_mw] * 2, rel=0.03)
