"""What a C library writes to file descriptor 1 must not mix with a result."""

import json
import sys
from pathlib import Path

import pytest

from tests.studies import finish, start

EXAMPLES = Path(__file__).parents[3] / "examples" / "federates"

# C's buffer is flushed only as the process exits, long after the result is written.
NOISY_COMMAND = """
import ctypes, os
from tdflex.cli import commands, console
from tdflex.cli.options import AsJson

@commands.app.command()
def noisy(outcome: str, as_json: AsJson = False):
    os.write(1, b"direct\\n")
    ctypes.CDLL(None).printf(b"buffered\\n")
    print("printed")
    os.system("echo inherited")
    if outcome == "failed":
        raise OSError("no room")
    console.show({"status": outcome}, [], as_json)

commands.main()
"""

# HELICS's console gets the warning by the same way as one of a slow broker.
WARNED_FEDERATE = """
import helics as h, joining
create = h.helicsCreateValueFederateFromConfig
h.helicsCreateValueFederateFromConfig = lambda _: create('{"name": "alone", "coreType": "inproc", "autobroker": true}')
with joining.joined("alone", [], []) as member:
    h.helicsFederateLogWarningMessage(member._federate, "slow broker")
    print("done")
"""


@pytest.mark.parametrize(("outcome", "status"), [("complete", 0), ("failed", 1)])
def test_standard_output_holds_the_json_alone(outcome, status):
    out, err = finish(start("noisy", outcome, "--json", program=[sys.executable, "-c", NOISY_COMMAND]), status)
    assert json.loads(out)["status"] == outcome
    assert {"direct", "buffered", "printed", "inherited"} <= set(err.split())


def test_an_example_federate_keeps_helics_warnings_from_its_output(tmp_path):
    (tmp_path / "broker.json").write_text(json.dumps({"broker": "127.0.0.1:0", "key": "unused"}))
    out, err = finish(start(tmp_path, program=[sys.executable, "-B", "-c", WARNED_FEDERATE], cwd=EXAMPLES))
    assert out == "done\n"
    assert "slow broker" in err
