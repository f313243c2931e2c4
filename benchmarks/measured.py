"""Runs on downloaded data: python -m benchmarks.measured [downloads] [sun] [coverage]"""

from collections.abc import Iterator
from typing import Any

import tdflex
from benchmarks.guarantee import OPENDSS, opendss
from benchmarks.runs import DOWNLOADS, run_here
from benchmarks.solver import Line, run_parts
from tdflex.report.verdict import faults

FEEDER = {"name": "f", "network": "pandapower:case33bw", "voltage_limits_pu": [0.91, 1.05]}
FEEDER |= {"devices": {"pv": 4, "storage": 4, "hvac": 1}}
COUNTS = ["voltage_violations", "device_violations", "loading_violations", "not_converged"]


def _file(name: str, **keys: Any) -> dict[str, Any]:
    return {"file": str(DOWNLOADS / name / "data.csv"), **keys}


def _study(start: str, zone: str, steps: int, profiles: dict[str, Any], **transmission: Any) -> dict[str, Any]:
    return {
        "time": {"start": start, "timezone": zone, "steps": steps, "horizon": 3, "commit": 3},
        "transmission": transmission or {"network": "pandapower:case5"},
        "feeders": [{**FEEDER, **({} if transmission else {"bus": 3}), **({"profiles": profiles} if profiles else {})}],
        "uncertainty": {"delta": 0.05, "samples": 5},
    }


def downloads() -> Iterator[Line]:
    entsoe = _file("entsoe_load", column="Actual Total Load", forecast="Day-ahead Total Load Forecast", scale="peak")
    smard = {
        key: _file("smard", column=own, scale="peak")
        for key, own in (("load", "Gesamtverbrauch"), ("pv", "Photovoltaik"))
    }
    studies = {
        "entsoe_load": _study("2019-03-31 00:00", "Europe/Berlin", 6, {"load": entsoe}),
        "smard": _study("2024-10-27 00:00", "Europe/Berlin", 12, smard),
        "prices_de": _study(
            "2024-03-31 00:00", "Europe/Berlin", 6, {}, prices=_file("prices_de", column="price", scale=10)
        ),
        "tmy3": _study("2026-07-15 08:00", "America/New_York", 6, {"weather": _file("tmy3")}),
        "pvgis_tmy": _study("2026-07-15 08:00", "Europe/Rome", 6, {"weather": _file("pvgis_tmy")}),
        "pvgis_hourly": _study("2016-01-01 06:00", "UTC", 6, {"weather": _file("pvgis_hourly")}),
        "nsrdb_psm4": _study("2023-07-15 08:00", "America/Denver", 6, {"weather": _file("nsrdb_psm4")}),
    }
    for name, study in studies.items():
        run = run_here(study)
        figure = f"{run.summary['status']}, sun up to {run.series['pv'].max():.2f}"
        yield name, figure, "complete", run.summary["status"] == "complete"


def _nevada(days: int) -> dict[str, Any]:
    """IEEE 13 on a balancing area's load and sun, with their real day-ahead forecasts."""
    common = {"file": str(DOWNLOADS.parent / "series" / "nevp_2019.csv"), "timezone": "Etc/GMT+8"}
    profiles = {
        "load": {**common, "column": "load_mw", "forecast": "load_forecast_mw", "scale": "peak"},
        "pv": {**common, "column": "pv_pu", "forecast": "pv_forecast_pu"},
    }
    feeder = {"name": "f", "bus": 3, "network": str(OPENDSS / "ieee13" / "IEEE13Nodeckt.dss"), "controls": "frozen"}
    feeder |= {
        "voltage_limits_pu": [0.92, 1.08],
        "outside_limits": "no_worse",
        "devices": {"pv": 2, "storage": 3},
        "profiles": profiles,
    }
    return {
        "time": {"start": "2019-01-01 00:00", "timezone": "Etc/GMT+8", "steps": 24 * days, "horizon": 6, "commit": 6},
        "transmission": {"network": "pandapower:case5", "reserve_price": 20},
        "feeders": [feeder],
        "uncertainty": {"coverage": 0.95, "samples": 8},
        "offer": {"shape": "hull", "anchors": 3},
        "baselines": True,
    }


def coverage() -> Iterator[Line]:
    firm = {"transmission.reserve_price": None, "offer.shape": "ellipsoid", "time.horizon": 2, "time.commit": 2}
    run = run_here(
        _nevada(120), {**firm, "time.start": "2019-05-01 00:00", "baselines": False, "feeders.0.devices.size": 2}
    )
    found, steps = run.summary["validation"], run.steps
    yield "hours covered", f"{found['coverage']:.1%}", "93% to 97%", 0.93 <= found["coverage"] <= 0.97
    offered = steps[steps["inside_set"] & ~steps["fallback"]]
    broken = int(offered[COUNTS].any(axis=1).sum())
    yield "inside the set, with an offer", f"{broken} of {len(offered)} steps broke a limit", "none", not broken
    rest = steps[steps["inside_set"] & steps["fallback"]]
    yield "inside it, with none", f"{int(rest[COUNTS].any(axis=1).sum())} of {len(rest)} did", "none set", True
    missed_mw = (steps["realized_mw"] - steps["dispatch_mw"]).abs()[~steps["inside_set"]]
    figure = (
        f"{found['outside_set']}; missed by {missed_mw.median():.3f} MW in the median, {missed_mw.max():.3f} at most"
    )
    yield "outside it", figure, "none set", True


def sun() -> Iterator[Line]:
    cases = {"Oberrhein": ("quickstart", {}), "IEEE 123": opendss("ieee123/IEEE123Master.dss", controls="active")}
    for name, (scenario, keys) in cases.items():
        found = tdflex.validate(scenario, 10_000, overrides={**keys, "uncertainty.pv_delta": 0.2})
        yield f"{name}, pv_delta 0.2: violations in 10,000", faults(found) or "none", "none", not faults(found)


if __name__ == "__main__":
    run_parts(__doc__, downloads, sun, coverage)
