"""Whether the solvers meet the reference values, and agree with each other on hard random problems.

python -m benchmarks.agreement [expected] [random] [--seeds N]
"""

import argparse
import importlib.util
import json
import logging
import math
import sys
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks.synthetic import hard_problem
from flexcore.errors import EmptyRegionError, SolverError
from flexcore.matfiles import read_problem, write_offer
from flexcore.offers.offer import Offer
from flexcore.problems.problem import Problem
from flexcore.solvers.solve import Solver

SHARED = Path(__file__).resolve().parents[2] / "shared"
OPTIONS: dict[str, dict[str, Any]] = {
    "causal": {},
    "anticipative": {"causal": False},
    "quadratic": {"causal": False, "policy": "quadratic"},
    "box_volume": {"shape": "box"},
}
EXPECTED_TOLERANCE = 1e-3
CONIC_ERROR = 1e-4  # in log det


def outside_verdict(problem_file: Path, offer: Offer) -> dict[str, Any]:
    """What the reference checker, which shares no code with the product, says of the offer once it is written."""
    spec = importlib.util.spec_from_file_location("check_offer", SHARED / "tools" / "check_offer.py")
    assert spec is not None and spec.loader is not None
    checker = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(checker)
    with tempfile.TemporaryDirectory() as folder:
        write_offer(offer, path := Path(folder) / "offer.mat")
        return dict(checker.check(problem_file, path))


def expected_values() -> dict[str, dict[str, float]]:
    entries = json.loads((SHARED / "problems" / "expected.json").read_text())
    return {name: values for name, values in entries.items() if isinstance(values, dict)}


def offer_or_none(solver: Solver, problem: Problem) -> Offer | None:
    try:
        return solver.solve(problem)
    except EmptyRegionError:
        return None


def check_expected() -> bool:
    print(f"{'problem':20} {'entry':13} {'expected':>10} {'conic':>10} {'error':>8} {'seconds':>8}  check_offer")
    passed = True
    for name, values in expected_values().items():
        path = SHARED / "problems" / f"{name}.mat"
        if (problem := read_problem(path)).T > 4 and not name.startswith("small"):
            continue
        if values.get("empty"):
            passed &= (empty := offer_or_none(Solver(solver="clarabel"), problem) is None)
            print(f"{name:20} {'empty':13} {'yes':>10} {'yes' if empty else 'NO':>10}")
            continue
        for key in (key for key in values if key != "rank"):
            offer, wanted = Solver(solver="clarabel", **OPTIONS[key]).solve(problem), values[key]
            found = offer.region.volume if key == "box_volume" else offer.region.log_det
            error = found / wanted - 1 if key == "box_volume" else found - wanted
            good, checked = abs(error) <= EXPECTED_TOLERANCE and offer.region.rank == values.get("rank", problem.T), "-"
            if key in ("causal", "anticipative"):
                verdict = outside_verdict(path, offer)
                good &= (accepted := verdict["feasible"] and (verdict["causal"] or key != "causal"))
                checked = "accepted" if accepted else "REFUSED"
            passed &= good
            figures = f"{wanted:10.5f} {found:10.5f} {error:8.0e} {offer.solve_seconds:8.1f}"
            print(f"{name:20} {key:13} {figures}  {checked}{'' if good else '  MISSED'}", flush=True)
    return passed


class Takeovers(logging.Handler):
    """Notes when the conic solver takes over: an empty region leaves no offer to say who found it."""

    def __init__(self) -> None:
        super().__init__()
        self.seen = False

    def emit(self, record: logging.LogRecord) -> None:
        self.seen |= "takes over" in record.getMessage()


@dataclass(frozen=True)
class Comparison:
    empty: bool = False
    fell_back: bool = False
    shortfall: float = 0.0  # of the splitting solver's log det, a period
    fault: str = ""


def compare(problem: Problem, **options: Any) -> Comparison:
    """The splitting solver, with its fallback, against the conic one."""
    solver, log, takeovers = Solver(solver="splitting", **options), logging.getLogger("tdflex"), Takeovers()
    log.addHandler(takeovers)
    try:
        fast, exact = offer_or_none(solver, problem), offer_or_none(Solver(solver="clarabel", **options), problem)
    except SolverError as error:
        return Comparison(fell_back=takeovers.seen, fault=str(error))
    finally:
        log.removeHandler(takeovers)
    if fast is None or exact is None:
        fault = "" if fast is exact else f"only the {'splitting' if fast is None else 'conic'} solver finds it empty"
        return Comparison(True, takeovers.seen, fault=fault)
    short, fault = exact.region.log_det - fast.region.log_det, ""
    if fast.region.rank != exact.region.rank:
        fault = f"the ranks are {fast.region.rank} and {exact.region.rank}"
    elif not -EXPECTED_TOLERANCE <= short <= solver.gap * problem.T:
        fault = f"the splitting solver's log det is {short:.5f} short"
    elif short > (math.inf if fast.gap is None else fast.gap) + CONIC_ERROR:
        fault = f"the splitting solver proves a gap of {fast.gap:.5f}, but is {short:.5f} short"
    return Comparison(False, takeovers.seen, short / problem.T, fault)


def check_random(seeds: int) -> bool:
    by_kind = defaultdict(list)
    for seed in range(seeds):
        kind, problem = hard_problem(seed)
        by_kind[kind].append(result := compare(problem))
        if result.fault:
            print(f"seed {seed} ({kind}): {result.fault}", flush=True)
    by_kind["all"] = [result for results in by_kind.values() for result in results]
    print(f"{'kind':16} {'problems':>8} {'empty':>6} {'fallback':>9} {'disagree':>9}  worst log det shortfall a period")
    for kind, results in by_kind.items():
        empty, fallen, faults = (sum(bool(getattr(r, key)) for r in results) for key in ("empty", "fell_back", "fault"))
        print(f"{kind:16} {len(results):8} {empty:6} {fallen:9} {faults:9}  {max(r.shortfall for r in results):.4f}")
    return not any(result.fault for result in by_kind["all"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="expected or random; both by default")
    parser.add_argument("--seeds", type=int, default=200, help="how many random problems")
    args = parser.parse_args()
    parts = {"expected": check_expected, "random": lambda: check_random(args.seeds)}
    if not set(args.parts) <= set(parts) or args.seeds < 1:
        parser.error("the parts are expected and random, and --seeds must be 1 or more")
    started = time.perf_counter()
    with threadpool_limits(1):
        passed = [parts[name]() for name in args.parts or parts]
    print(f"{'All agree' if all(passed) else 'Some disagree'} ({time.perf_counter() - started:.0f} s)")
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
