"""No row of a run depends on a later measurement, in the coordinated scheme or in a rolling baseline.

The series are synthetic. A day has three periods, so that even a short run has persistence forecasts that are made from
its own measurements, and a window is as long as persistence allows.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from tests.releases.stored import TABLES
from tests.studies import CASE, FEEDER

START = pd.Timestamp("2026-07-15 08:00")
PERIOD = pd.Timedelta(hours=8)
PAST_PERIODS = 48  # enough to learn a set from
SCHEMES = (".", "references/uncoordinated", "references/centralized")

# The range of each series' ordinary values, and one apart from it.
RANGES = {
    "load": ((0.55, 0.65), (1.3, 1.5)),
    "pv": ((0.4, 0.5), (0.0, 0.2)),
    "outdoor_c": ((3, 7), (-25, -15)),
    "source": ((1.019, 1.021), (1.0, 1.01)),
    "price": ((30, 70), (150, 400)),
    "system": ((0.6, 0.8), (1.1, 1.4)),
}


@dataclass(frozen=True)
class Study:
    """`k` is the last step of a committed window. `operator` is prices, or the transmission power flow."""

    operator: str
    persistence: bool
    commit: int
    k: int
    outside_limits: str
    shape: str
    learned: bool = False
    v_min_pu: float = 0.99


STUDIES = {
    # This idle feeder keeps its limit at the ordinary forecasts and breaks it under errors, so widening would show.
    "prices, persistence": Study("prices", True, 1, 1, "auto", "hull", learned=True, v_min_pu=0.9965),
    "prices, columns": Study("prices", False, 2, 1, "no_worse", "ellipsoid"),
    "dc, columns": Study("dc", False, 1, 0, "auto", "box", learned=True),
    "ac, persistence": Study("ac", True, 2, 1, "no_worse", "hull"),
}


def series_table(seed, changed_steps=()):
    """Each series and a forecast of it, by time. In `changed_steps`, the measured values are from their other range."""
    rng = np.random.default_rng(seed)
    steps = np.arange(-PAST_PERIODS, 10)
    table = pd.DataFrame(index=pd.Index(START + steps * PERIOD, name="time"))
    for name, (ordinary, other) in RANGES.items():
        measured = rng.uniform(*ordinary, len(steps))
        changed = rng.uniform(*other, len(steps))
        table[name] = np.where(np.isin(steps, changed_steps), changed, measured)
        table[f"{name}_ahead"] = rng.uniform(*ordinary, len(steps))
    return table


def scenario_of(study, seed, folder, file):
    def series(name):
        return {"file": str(file), "column": name, "forecast": "persistence" if study.persistence else f"{name}_ahead"}

    lossy = {"count": 1, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    feeder = {
        "name": "west",
        "network": str(folder / "feeder.dss"),
        "voltage_limits_pu": [study.v_min_pu, 1.05],
        "outside_limits": study.outside_limits,
        "profiles": {name: series(name) for name in ("load", "pv", "outdoor_c")},
        "devices": {"pv": 1, "storage": lossy, "hvac": 1, "heat_pump": 1},
    }
    if study.operator != "ac":
        feeder["source_v_pu"] = series("source")
    if study.operator == "prices":
        transmission = {"prices": series("price")}
    else:
        feeder |= {"bus": 2, "source_ratio": 1.02 if study.operator == "ac" else 1}
        transmission = {
            "network": str(folder / "case.m"),
            "load_profile": series("system"),
            "power_flow": study.operator,
        }
    if study.shape == "hull":
        transmission["reserve_price"] = 5
    uncertainty = {"delta": 0.03, "pv_delta": 0.03, "source_pu": 0.002, "samples": 3}
    if study.learned:
        uncertainty |= {"coverage": 0.8, "history_days": 7}
    steps = study.k + (3 if study.persistence else 2)  # persistence repeats step k + 1 in the last window
    time = {"start": str(START), "step_minutes": 480, "steps": steps, "horizon": 3, "commit": study.commit}
    return {
        "seed": seed,
        "time": time,
        "transmission": transmission,
        "feeders": [feeder],
        "uncertainty": uncertainty,
        "offer": {"shape": study.shape, "anchors": 3},
        "baselines": True,
    }


def rows(run, scheme, table, steps):
    """A table's rows for these steps, as they were written."""
    written = pd.read_csv(run.path / scheme / f"{table}.csv", dtype=str, keep_default_na=False)
    found = written[written["step"].astype(int).isin(steps)]
    assert found["step"].nunique() == len(steps)
    return found


@pytest.mark.parametrize(("seed", "study"), list(enumerate(STUDIES.values())), ids=list(STUDIES))
def test_later_measurements_change_no_earlier_row(run_here, tmp_path, seed, study):
    (tmp_path / "feeder.dss").write_text(FEEDER)
    (tmp_path / "case.m").write_text(CASE)

    def run_with(name, changed_steps):
        file = tmp_path / f"{name}.csv"
        series_table(seed, changed_steps).to_csv(file)
        return run_here(scenario_of(study, seed, tmp_path, file))

    k = study.k
    original = run_with("original", ())
    changed_after_k = run_with("after", range(k + 1, 10))
    changed_at_k = run_with("at", [k])

    assert not rows(original, ".", "steps", range(k + 1))["fallback_kind"].any()
    for scheme in SCHEMES:
        for table in TABLES:
            pd.testing.assert_frame_equal(
                rows(changed_after_k, scheme, table, range(k + 1)),
                rows(original, scheme, table, range(k + 1)),
                obj=f"{scheme}/{table}.csv",
            )
        # The comparison can fail: each change shows in the first step that it touches.
        for run, step in ((changed_at_k, k), (changed_after_k, k + 1)):
            for table in ("steps", "devices"):
                assert not rows(run, scheme, table, [step]).equals(rows(original, scheme, table, [step]))
