"""Whether savings are true: python -m benchmarks.savings [SCENARIO ...]

It holds every scheme against perfect foresight, on each bundled scenario with five seeds.
"""

import sys
from collections import defaultdict

from benchmarks.runs import run_here
from benchmarks.same_results import KEYS, SCENARIOS

SEEDS = range(1, 6)
ALL_BASELINES = "baselines=[uncoordinated, centralized, perfect_foresight]"
SCHEMES = ("coordinated", "centralized")
MOST_PERCENT = 101


def bound(scenario: str) -> bool:
    """Print each scheme's share of what perfect foresight saved, and say whether the realized ones meet the target.

    An expected saving is set against one draw of the errors, so it may pass the bound by chance.
    """
    keys = [each.removeprefix("--set=") for each in KEYS.get(scenario, [])]
    shares: dict[tuple[str, str], list[float]] = defaultdict(list)
    for seed in SEEDS:
        summary = run_here(scenario, [*keys, ALL_BASELINES, f"seed={seed}"]).summary
        best = summary["cost"]["uncoordinated"] - summary["cost"]["perfect_foresight"]
        assert not summary["references"]["perfect_foresight"]["fallback_steps"]
        if best <= 0:  # it keeps limits that no coordination breaks
            others = min(summary["cost"][scheme] for scheme in SCHEMES)
            print(f"{scenario}, seed {seed}: perfect foresight saves {best:.2f}, and the best of the others", end=" ")
            print(f"{summary['cost']['uncoordinated'] - others:.2f}")
            assert summary["cost"]["perfect_foresight"] <= others
            continue
        for basis, costs in (("realized", summary["cost"]), ("expected", summary["saving"]["expected"])):
            for scheme in SCHEMES:
                shares[basis, scheme].append(100 * (costs["uncoordinated"] - costs[scheme]) / best)
    for (basis, scheme), found in shares.items():
        print(f"{scenario:12} {scheme:12} {basis}: {min(found):.1f}% to {max(found):.1f}%", flush=True)
    return all(max(shares["realized", scheme], default=0) <= MOST_PERCENT for scheme in SCHEMES)


if __name__ == "__main__":
    met = [bound(scenario) for scenario in sys.argv[1:] or SCENARIOS]
    sys.exit(0 if all(met) else 1)
