"""Bundled scenarios against an earlier commit: python -m benchmarks.same_results COMMIT [SCENARIO ...]

That commit and HEAD are each installed, and run as whole commands over HELICS on the same libraries. Each time is the
quickest of three runs, taken in turn.
It exits with 1 if a table differs by more than 1e-6, or if a scenario takes more than 1.1 times as long.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.guarantee import OPENDSS
from benchmarks.runs import TDFLEX, measure
from benchmarks.studies import installed_commit

SCENARIOS = sorted(path.stem for path in (Path(__file__).parents[1] / "scenarios").glob("*.yaml"))
KEYS = {"ieee123": [f"--set=feeders.0.network={OPENDSS / 'ieee123' / 'IEEE123Master.dss'}"]}
TOLERANCE = 1e-6
SLOWEST = 1.1


def largest_difference(earlier: Path, today: Path) -> float:
    """Over every column of the earlier run's tables. It is infinite where a text or an empty cell differs."""
    largest = 0.0
    for path in earlier.rglob("*.csv"):
        theirs = pd.read_csv(path, float_precision="round_trip")
        ours = pd.read_csv(today / path.relative_to(earlier), float_precision="round_trip")[theirs.columns]
        numbers = theirs.select_dtypes("number").columns
        if not (ours.isna().equals(theirs.isna()) and ours.drop(columns=numbers).equals(theirs.drop(columns=numbers))):
            return np.inf
        differences = (ours[numbers] - theirs[numbers]).abs().fillna(0).to_numpy()
        largest = max(largest, differences.max(initial=0))
    return largest


def main(commit: str, scenarios: list[str]) -> bool:
    """Whether every scenario meets both targets."""
    met = True
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        commits = {"earlier": commit, "today": "HEAD"}
        prefixes = {
            which: ["env", f"PYTHONPATH={installed_commit(each, folder / which)}"] for which, each in commits.items()
        }
        for scenario in scenarios:
            seconds: dict[str, list[float]] = {which: [] for which in prefixes}
            for which in 3 * list(prefixes):
                arguments = ["run", scenario, *KEYS.get(scenario, []), f"--out={folder / scenario / which}"]
                seconds[which].append(measure(*prefixes[which], *TDFLEX, *arguments, "--overwrite")[0])
            difference = largest_difference(folder / scenario / "earlier", folder / scenario / "today")
            ratio = min(seconds["today"]) / min(seconds["earlier"])
            print(f"{scenario:12} differs by {difference:.1e} and takes {ratio:.2f} times as long", flush=True)
            met &= difference <= TOLERANCE and ratio <= SLOWEST
    return met


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sys.exit(0 if main(sys.argv[1], sys.argv[2:] or SCENARIOS) else 1)
