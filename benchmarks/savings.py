"""Whether savings are true: python -m benchmarks.savings [bound] [month]

`bound` holds every scheme against perfect foresight, on each bundled scenario with five seeds. `month` runs the
tutorial's study for a whole month, and gives its realized saving for each week.
"""

from collections.abc import Iterator

from benchmarks.runs import run_here
from benchmarks.same_results import KEYS, SCENARIOS
from benchmarks.solver import Line, run_parts

SEEDS = range(1, 6)
ALL_BASELINES = "baselines=[uncoordinated, centralized, perfect_foresight]"
MOST_PERCENT = 101


def bound() -> Iterator[Line]:
    """Each scheme's highest share of perfect foresight's saving, whether realized or expected."""
    for scenario in SCENARIOS:
        keys = [each.removeprefix("--set=") for each in KEYS.get(scenario, [])]
        shares: dict[str, list[float]] = {"coordinated": [], "centralized": []}
        for seed in SEEDS:
            summary = run_here(scenario, [*keys, ALL_BASELINES, f"seed={seed}", "uncertainty.samples=20"]).summary
            assert not summary["references"]["perfect_foresight"]["fallback_steps"]
            best = summary["cost"]["uncoordinated"] - summary["cost"]["perfect_foresight"]
            assert best > 0, f"{scenario}, seed {seed}: perfect foresight saved {best}"
            for scheme, found in shares.items():
                for costs in (summary["cost"], summary["saving"]["expected"]):
                    found.append(100 * (costs["uncoordinated"] - costs[scheme]) / best)
        for scheme, found in shares.items():
            figure = f"{min(found):.1f}% to {max(found):.1f}%"
            yield f"{scenario}: {scheme}", figure, f"{MOST_PERCENT}% or less", max(found) <= MOST_PERCENT


if __name__ == "__main__":
    run_parts(__doc__, bound)
