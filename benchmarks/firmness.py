"""What a priced hull keeps of central control's saving: python -m benchmarks.firmness [shares] [unknown_prices]"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

import tdflex
from benchmarks.runs import DOWNLOADS, run_here
from benchmarks.solver import Line, run_parts
from tdflex.federation.store.run_folder import RunFolder
from tdflex.report.verdict import DELIVERED, faults

TARGETS = {"day_ahead": 95, "congested": 90, "rolling_day": 95}
RESERVE_PRICES, SEEDS = (0, 5, 20, 200), (1, 2, 3)


def _beyond_reserve(run: tdflex.Run) -> float:
    """The largest sampled error that the reserve did not cover, as a share of its feeder's peak load."""
    peaks = {name: each.peak_load_mw for name, each in RunFolder(run.path).inventories().items()}
    peak_mw = run.steps["feeder"].map(peaks)
    return float(((run.steps["tracking_error_max_mw"] - run.steps["reserve_mw"]) / peak_mw).max())


def shares() -> Iterator[Line]:
    for seed, (name, target) in ((seed, each) for seed in SEEDS for each in TARGETS.items()):
        keys = {"seed": seed, "uncertainty.delta": 0.1}
        runs = [run_here(name, {**keys, "transmission.reserve_price": price}) for price in RESERVE_PRICES]
        savings, what = [run.summary["saving"] for run in runs], f"{name}, seed {seed}"
        kept = [each["share_percent"] or np.nan for each in savings]
        figure = ", ".join(f"{a:.1f} ± {b['share_error_percent'] or 0:.1f}" for a, b in zip(kept, savings, strict=True))
        yield f"{what}: share", figure, f"{target}%", bool(np.min(kept) >= target)
        saved = [each["expected"]["uncoordinated"] - each["expected"]["coordinated"] for each in savings]
        yield f"{what}: saving", ", ".join(f"{each:,.0f}" for each in saved), "0", min(saved) >= 0
        broken = "; ".join(filter(None, (faults(run.summary["validation"]) for run in runs)))
        yield f"{what}: violations", broken or "none", "none", not broken
        beyond = max(map(_beyond_reserve, runs))
        yield f"{what}: error beyond the reserve", f"{beyond:.2%}", f"{DELIVERED:.1%}", beyond <= DELIVERED
        bought = [run.steps["reserve_mw"].sum() for run in runs]
        falls = all(later <= 1.001 * earlier for earlier, later in pairwise(bought)) and bought[-1] < bought[0]
        yield f"{what}: reserve, MWh", ", ".join(f"{each:.1f}" for each in bought), "falls", falls


def unknown_prices() -> Iterator[Line]:
    lossy = {"count": 6, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    feeder = {"name": "f", "network": "pandapower:case33bw", "voltage_limits_pu": [0.88, 1.05]}
    prices = {"file": str(DOWNLOADS / "prices_de" / "data.csv"), "column": "price", "scale": 10}
    run = run_here(
        {
            "time": {"start": "2024-03-01 00:00", "timezone": "Europe/Berlin", "steps": 60 * 24},
            "transmission": {"prices": {**prices, "forecast": "persistence"}, "reserve_price": 5},
            "feeders": [{**feeder, "devices": {"storage": lossy}}],
            "uncertainty": {"delta": 0, "samples": 1},
            "offer": {"shape": "hull"},
            "baselines": True,
        },
        {"time.horizon": 24, "time.commit": 24},
    )
    share = run.summary["saving"]["share_percent"]
    yield "60 days on persistence: share", f"{share:.1f}%", "90%", share >= 90
    yield (
        "60 days on persistence: violations",
        (broken := faults(run.summary["validation"])) or "none",
        "none",
        not broken,
    )


if __name__ == "__main__":
    run_parts(__doc__, shares, unknown_prices)
