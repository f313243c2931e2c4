"""In a run, `offer.tolerance_mw` is no source of energy."""

import pytest

GRID = """function mpc = grid
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 110 1 1.1 0.9;
2 1 0 0 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [1 0 0 0 0 1 100 1 40 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 5 0 0];
"""

STIFF_FEEDER = """Clear
New Circuit.stiff basekv=12.47 bus1=source MVAsc3=1e6 MVAsc1=1e6
New Line.short bus1=source bus2=end r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 c1=0 c0=0 length=1
New Load.works bus1=end phases=3 kv=12.47 kw=1000 pf=1
Set voltagebases=[12.47]
Calcvoltagebases
Solve
"""


@pytest.fixture
def scenario(tmp_path):
    """A load of 1 MW and then 3 MW with a 200 kW battery, on next to no resistance. Power costs 5 P^2 an hour."""
    (tmp_path / "grid.m").write_text(GRID)
    (tmp_path / "feeder.dss").write_text(STIFF_FEEDER)
    (tmp_path / "day.csv").write_text("time,load,price\n2026-07-15 08:00,1,40\n2026-07-15 09:00,3,40\n")
    battery = {"name": "cell", "kind": "storage", "bus": "end", "p_max_kw": 200, "energy_kwh": 1000}
    feeder = {
        "name": "west",
        "bus": 2,
        "network": str(tmp_path / "feeder.dss"),
        "profiles": {"load": {"file": str(tmp_path / "day.csv"), "column": "load"}},
        "devices": [battery | {"soc_end_min": 0.5}],
    }
    return {
        "time": {"start": "2026-07-15 08:00", "steps": 2, "horizon": 2, "commit": 2},
        "transmission": {"network": str(tmp_path / "grid.m")},
        "feeders": [feeder],
        "uncertainty": {"delta": 0, "samples": 8},
        "offer": {"shape": "hull", "anchors": 4},
        "baselines": ["uncoordinated"],
    }


def test_the_saving_is_what_the_battery_alone_gives(scenario, run_here):
    run = run_here(scenario, "offer.tolerance_mw=0.5")
    assert run.steps["dispatch_mw"].tolist() == pytest.approx([1.2, 2.8], abs=1e-4)
    assert run.steps["realized_mw"].tolist() == pytest.approx([1.2, 2.8], abs=1e-4)
    assert run.summary["cost"]["coordinated"] == pytest.approx(5 * (1.2**2 + 2.8**2), abs=1e-3)
    assert run.summary["cost"]["uncoordinated"] == pytest.approx(5 * (1**2 + 3**2), abs=1e-3)


@pytest.mark.parametrize("shape", ["ellipsoid", "box", "hull"])
@pytest.mark.parametrize(("delta", "tolerance_mw"), [(0, 0.02), (0, 5), (0.02, 0.02), (0.02, 5)])
def test_nothing_is_saved_at_a_flat_price(scenario, run_here, tmp_path, shape, delta, tolerance_mw):
    scenario["transmission"] = {"prices": {"file": str(tmp_path / "day.csv"), "column": "price"}}
    del scenario["feeders"][0]["bus"]
    run = run_here(scenario, f"offer.shape={shape}", f"uncertainty.delta={delta}", f"offer.tolerance_mw={tolerance_mw}")
    cost = run.summary["cost"]
    assert run.summary["fallback_steps"] == 0
    assert cost["coordinated"] == pytest.approx(cost["uncoordinated"], abs=1e-3)
    # No load is wrong by more than delta times 3 MW, and nothing else may reach the substation.
    assert run.steps["tracking_error_max_mw"].max() <= min(3 * delta, tolerance_mw) + 1e-4
