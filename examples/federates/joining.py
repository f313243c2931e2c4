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

STEPS, STEP_SECONDS, HORIZON = 3, 3600, 2  # as in study.yaml, where each window commits one step


class Member:
    def __init__(self, federate: h.HelicsValueFederate, sends: Sequence[str], reads: Sequence[str]) -> None:
        self._federate, self._step = federate, 0
        self._outputs = {key: h.helicsFederateRegisterGlobalTypePublication(federate, key, "string") for key in sends}
        self._inputs = {key: h.helicsFederateRegisterSubscription(federate, key) for key in reads}

    def at(self, step: int, offset: int) -> None:
        self._step, wanted = step, step * STEP_SECONDS + offset
        if h.helicsFederateRequestTime(self._federate, wanted) != wanted:
            raise RuntimeError("the run has ended early")

    def send(self, key: str, **fields: Any) -> None:
        h.helicsPublicationPublishString(self._outputs[key], json.dumps({"version": 1, "step": self._step, **fields}))

    def read(self, key: str, step: int | None = None) -> dict[str, Any]:
        message = json.loads(h.helicsInputGetString(self._inputs[key]))
        if message["step"] != (self._step if step is None else step):  # HELICS passes an old value as fresh
            raise RuntimeError(f"{key} is stale")
        return message


@contextmanager
def joined(name: str, sends: Sequence[str], reads: Sequence[str]) -> Iterator[Member]:
    """Join the run whose folder is the command's argument."""
    card = Path(sys.argv[1]) / "broker.json"
    while not card.exists():
        time.sleep(0.1)
    where = json.loads(card.read_text())
    os.environ["HELICS_BROKER_KEY"] = where["key"]
    host, port = where["broker"].split(":")
    init = f"--broker_address=tcp://{host} --brokerport={port}"
    config = {"name": name, "coreType": "zmq", "coreInitString": init, "uninterruptible": True}
    federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
    try:
        member = Member(federate, sends, reads)
        h.helicsFederateEnterExecutingMode(federate)
        yield member
    except Exception as error:  # tell the others why
        h.helicsCoreGlobalError(h.helicsFederateGetCore(federate), -29, f"{name}: {error}".encode())
        time.sleep(0.3)
        raise
    h.helicsFederateDisconnect(federate)
