"""Reading a scenario's inputs without running it."""

import json
from typing import Any

from tdflex.federation.scenario.inputs import read_inputs
from tdflex.federation.scenario.loading import Overrides, Source
from tdflex.report.terminal_lines import describe_inputs
from tdflex.studies.in_memory import scratch_scenario


def check(scenario: Source, *, overrides: Overrides = ()) -> dict[str, Any]:
    """What `tdflex check --json` prints: `time`, `transmission`, `feeders` and `notes`.

    Bad input raises `flexcore.InputError`, whose `problems` has every fault and whose `notes` has what was assumed.
    """
    with scratch_scenario(scenario, overrides) as loaded:
        return json.loads(json.dumps(describe_inputs(read_inputs(loaded))), parse_constant=lambda _: None)
