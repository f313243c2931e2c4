"""What every federate of your own does: join a run, keep its time, and send and read messages. See docs/helics.md."""

import json
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import helics as h

# As in study.yaml, where each window commits one step.
STEPS = 3
STEP_SECONDS = 3600
HORIZON = 2

ERROR_CODE = -29  # the one with which tdflex's own federates stop a run
ERROR_DELIVERY_SECONDS = 0.3  # for an error to reach the broker before this process ends


class Member:
    """A federate that has joined. `sends` and `reads` name its publications and its subscriptions."""

    def __init__(self, federate: h.HelicsValueFederate, sends: Sequence[str], reads: Sequence[str]) -> None:
        self._federate = federate
        self._step = 0
        self._outputs = {key: h.helicsFederateRegisterGlobalTypePublication(federate, key, "string") for key in sends}
        self._inputs = {key: h.helicsFederateRegisterSubscription(federate, key) for key in reads}

    def at(self, step: int, offset: int) -> None:
        """Wait until `offset` seconds after a step's start. Each message has its own offset in a step."""
        self._step = step
        requested_seconds = step * STEP_SECONDS + offset
        granted_seconds = h.helicsFederateRequestTime(self._federate, requested_seconds)
        if granted_seconds != requested_seconds:
            raise RuntimeError("the run has ended early")

    def send(self, key: str, **fields: Any) -> None:
        message = {"version": 1, "step": self._step, **fields}
        h.helicsPublicationPublishString(self._outputs[key], json.dumps(message))

    def read(self, key: str, step: int | None = None) -> dict[str, Any]:
        """Read a message that was sent in `step`, by default the present one."""
        expected_step = self._step if step is None else step
        message = json.loads(h.helicsInputGetString(self._inputs[key]))
        if message["step"] != expected_step:  # HELICS passes an old value as fresh
            raise RuntimeError(f"{key} is stale")
        return message


def _send_helics_warnings_to_standard_error() -> None:
    """HELICS writes them to file descriptor 1, as when a busy broker is slow to answer. `print` gets a copy of that."""
    if sys.stdout is not sys.__stdout__:  # it has been done, or `print` goes elsewhere already
        return
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1, encoding=sys.stdout.encoding)
    os.dup2(2, 1)


@contextmanager
def joined(name: str, sends: Sequence[str], reads: Sequence[str]) -> Iterator[Member]:
    """Join the run whose folder is the command's argument."""
    _send_helics_warnings_to_standard_error()
    broker_file = Path(sys.argv[1]) / "broker.json"
    while not broker_file.exists():
        time.sleep(0.1)
    broker = json.loads(broker_file.read_text())
    os.environ["HELICS_BROKER_KEY"] = broker["key"]
    host, port = broker["broker"].split(":")

    init = f"--broker_address=tcp://{host} --brokerport={port}"
    config = {"name": name, "coreType": "zmq", "coreInitString": init, "uninterruptible": True}
    federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
    try:
        member = Member(federate, sends, reads)
        h.helicsFederateEnterExecutingMode(federate)
        yield member
    except Exception as error:  # tell the others why
        h.helicsCoreGlobalError(h.helicsFederateGetCore(federate), ERROR_CODE, f"{name}: {error}".encode())
        time.sleep(ERROR_DELIVERY_SECONDS)
        raise
    h.helicsFederateDisconnect(federate)
