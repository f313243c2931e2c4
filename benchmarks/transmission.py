"""The dispatch on hard and real systems: python -m benchmarks.transmission [grids] [pglib] [rts] [year] [source]"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import tdflex
from benchmarks.solver import Line, run_parts
from tdflex.agents.operator.opf import Opf
from tdflex.federation.scenario.loading import load_scenario
from tdflex.federation.scenario.system_inputs import System, expected_voltages, make_operator, read_system
from tdflex.feeders.transmission.sources import read_case
from tdflex.report.verdict import faults

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
RTS = {
    "network": DATA / "rts_gmlc" / "RTS_GMLC.m",
    "load_profile": DATA / "rts_gmlc" / "DAY_AHEAD_regional_Load.csv",
    "available": [DATA / "rts_gmlc" / f"DAY_AHEAD_{kind}.csv" for kind in ("wind", "pv")],
    "minimum_output": "relax",
}
GRIDS, SAMPLES = 300, 10_000


def badly_scaled(seed: int, path: Path) -> tuple[float, np.ndarray]:
    """Writes a feasible synthetic case with reactances from 1e-5 to 0.3 p.u., and returns its cost and prices.

    They are HiGHS's, from transfer factors: a form with no angles, and so with no trouble of scale.
    """
    rng = np.random.default_rng(seed)
    n, size = int(rng.integers(20, 90)), 10 ** rng.uniform(-0.5, 1.5)
    ends = np.array([(rng.integers(max(0, i - 4), i), i) for i in range(1, n)])
    ends = np.vstack([ends, [rng.choice(n, 2, replace=False) for _ in range(n // 2)]])
    x_pu, load, at = 10 ** rng.uniform(-5, -0.5, len(ends)), size * rng.uniform(5, 50, n), rng.choice(n, n // 4)
    most = rng.uniform(1, 3, len(at))
    most *= 1.5 * load.sum() / most.sum()
    least, linear = most * rng.uniform(0, 0.3, len(at)), rng.uniform(5, 90, len(at))
    square = 10 ** rng.uniform(-3, -1, len(at)) / size * (seed % 3 > 0)
    incidence = np.eye(n)[ends[:, 0]] - np.eye(n)[ends[:, 1]]
    weighted = incidence[:, 1:] / x_pu[:, None]
    factors = np.column_stack([0 * x_pu, weighted @ np.linalg.inv(incidence[:, 1:].T @ weighted)])
    rating = abs(factors[:, at] @ most / 1.5 - factors @ load) * rng.uniform(1.05, 3, len(ends)) + size
    tables = {
        "bus": [[i + 1, 1 if i else 3, mw, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for i, mw in enumerate(load)],
        "gen": [[i + 1, 0, 0, 0, 0, 1, 100, 1, *limits] for i, *limits in zip(at, most, least, strict=True)],
        "branch": [[*pair + 1, 0, x, 0, mw, 0, 0, 0, 0, 1] for pair, x, mw in zip(ends, x_pu, rating, strict=True)],
        "gencost": [[2, 0, 0, 3, *terms, 0] for terms in zip(square, linear, strict=True)],
    }
    rows = {
        name: "\n".join(" ".join(f"{value:.17g}" for value in row) for row in table) for name, table in tables.items()
    }
    path.write_text("mpc.baseMVA = 100;\n" + "".join(f"mpc.{name} = [{text}];\n" for name, text in rows.items()))
    p = cp.Variable(len(at))
    flow = factors[:, at] @ p - factors @ load
    rules = [cp.sum(p) == load.sum(), flow <= rating, -flow <= rating, p >= least, p <= most]
    cost = linear @ p + (square @ cp.square(p) if square.any() else 0)
    problem = cp.Problem(cp.Minimize(cost), rules)
    problem.solve("HIGHS", qp_regularization_value=1e-12)
    return problem.value, -rules[0].dual_value - factors.T @ (rules[1].dual_value - rules[2].dual_value)


def grids() -> Iterator[Line]:
    costs, prices = [], []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(GRIDS):
            cost, price = badly_scaled(seed, path := Path(folder) / "grid.m")
            clearing = Opf(read_case(str(path))).clear(np.ones(1), [])
            costs.append(abs(clearing.cost_per_hour[0] / cost - 1))
            prices.append(abs(clearing.price_per_mwh[0] - price).max() / abs(price).max())
    yield f"cost on {GRIDS} badly scaled grids, against HiGHS", f"{max(costs):.1e}", "1e-6", max(costs) <= 1e-6
    yield "their prices, over the highest", f"{max(prices):.1e}", "1e-3", max(prices) <= 1e-3


def _feeder(name: str, bus: int) -> dict[str, Any]:
    limits = {"voltage_limits_pu": [0.9, 1.05], "devices": {"pv": 2, "storage": 2}}
    return {"name": name, "bus": bus, "network": "pandapower:case33bw", **limits}


def _run(title: str, scenario: dict[str, Any]) -> Line:
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = tdflex.run({**scenario, "uncertainty": {"samples": 5}, "baselines": False}, Path(folder) / "run")
        steps, wanted = len(run.system), scenario["time"]["steps"]
        found = f"{steps} steps, cost {run.summary['cost']['coordinated']:,.0f}, {time.perf_counter() - started:.0f} s"
    return title, found, f"{wanted} steps", steps == wanted


def pglib() -> Iterator[Line]:
    for path in sorted((DATA / "pglib").glob("*.m")):
        case = read_case(str(path))
        feeder = _feeder("town", case.bus_numbers(case.load_mw.argmax(keepdims=True))[0])
        yield _run(path.stem, {"time": {"steps": 24}, "transmission": {"network": path}, "feeders": [feeder]})


def rts() -> Iterator[Line]:
    feeders = [_feeder(name, bus) for name, bus in (("west", 103), ("middle", 206), ("east", 305))]
    week = {"start": "2020-07-13 00:00", "steps": 168, "horizon": 4}
    yield _run("RTS-GMLC for a week, three feeders", {"time": week, "transmission": RTS, "feeders": feeders})


def year() -> Iterator[Line]:
    """The expected voltages of a year, against a dispatch and an AC flow of each of some of its hours."""
    hours = {"start": "2020-01-01 00:00", "steps": 8760, "horizon": 1}
    scenario = load_scenario(
        {"time": hours, "transmission": RTS | {"power_flow": "ac"}, "feeders": [_feeder("f", 103)]}
    )
    system, drawn, errors = read_system(scenario), {"f": 0j}, []
    assert isinstance(system, System)
    started = time.perf_counter()
    expected = expected_voltages(scenario, system, drawn)[0]["f"]
    outlook_s, operator = time.perf_counter() - started, make_operator(scenario, system)
    for step in range(0, 8760, 29):
        operator.commit(step, operator.clear(step, {}), 1)
        errors.append(abs(operator.ac_flow(step, drawn).v_pu["f"] - expected[step]))
    ratio = outlook_s / ((time.perf_counter() - started - outlook_s) * 8760 / len(errors))
    yield (
        "expected voltages of a year, against solving each hour",
        f"{ratio:.3f} ({outlook_s:.1f} s)",
        "0.1",
        ratio <= 0.1,
    )
    found = f"mean {np.mean(errors):.4f}, most {np.max(errors):.4f} p.u."
    yield "their error at RTS-GMLC's bus 103", found, "mean 0.005", np.mean(errors) <= 0.005


def source() -> Iterator[Line]:
    """An offer that allows for 1% at the source, on a feeder whose voltage limits bind."""
    feeder = _feeder("town", 3) | {"devices": {"pv": 6, "storage": 6, "size": 2}, "voltage_limits_pu": [0.91, 1.05]}
    scenario = {
        "transmission": {"network": "pandapower:case30"},
        "feeders": [feeder],
        "uncertainty": {"source_pu": 0.01},
    }
    found = tdflex.validate(scenario, SAMPLES)
    broken = f"{faults(found) or 'none'}; lowest {found['v_min_pu']:.4f} p.u."
    yield f"violations in {SAMPLES:,} samples with source_pu: 0.01", broken, "none", not faults(found)
    others = {
        "no voltage limits": {"feeders.0.voltage_limits_pu": [0.5, 1.5]},
        "a steady source": {"uncertainty.source_pu": 0},
    }
    for name, keys in others.items():
        size = np.exp((found["log_det"] - tdflex.offer(scenario, overrides=keys).region.log_det) / found["rank"])
        yield f"its width, over that with {name}", f"{size:.3f}", "under 0.995", size < 0.995


if __name__ == "__main__":
    run_parts(__doc__, grids, pglib, rts, year, source)
