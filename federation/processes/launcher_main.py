"""The launcher's own program: read the inputs once, start the run's processes, and relay what they tell.

Its orders come on standard input, a pipe that only the supervisor holds. When that closes, everything ends.
"""

import gc
import json
import multiprocessing
import os
import pickle
import sys
import threading
import time
import traceback
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import wait
from typing import Any

from flexcore.errors import TdflexError
from tdflex.federation.processes import child
from tdflex.federation.processes.launch import (
    BROKER,
    BROKER_PATIENCE_SECONDS,
    EVENT,
    LAUNCHER,
    Event,
    Job,
    collecting_seldom,
)
from tdflex.federation.scenario.inputs import Inputs, fingerprints, read_inputs
from tdflex.federation.wire.addresses import KEY_VARIABLE
from tdflex.feeders.files.error_text import listed


def _tell(name: str, event: Event) -> None:
    with suppress(OSError):  # the supervisor is gone, and the children must still be ended
        sys.stdout.write(f"\n{EVENT}{json.dumps([name, event])}\n")
        sys.stdout.flush()


def _await_job(forking: bool) -> tuple[Job, Inputs | None]:
    """Inputs hold factorised matrices, which only a fork can hand on. A spawned federate reads its own part."""
    inputs = None
    while not isinstance(order := pickle.load(sys.stdin.buffer), Job):
        with suppress(TdflexError):  # the supervisor reads the same files, and reports their faults
            inputs = read_inputs(order) if forking else None
    if forking and (inputs is None or fingerprints(inputs) != order.fingerprints):
        inputs = read_inputs(order.scenario)
        if changed := [key for key, value in fingerprints(inputs).items() if order.fingerprints.get(key) != value]:
            raise TdflexError(f"{listed(changed)} changed while the run was starting; start it again")
    return order, inputs


def _serve(start_method: str) -> None:
    with collecting_seldom():
        if forking := start_method == "fork":
            import_module("tdflex.federation.wire.helics_wire")  # once for all; it starts no thread until it is used
        job, inputs = _await_job(forking)
    context: Any = multiprocessing.get_context(start_method)
    os.environ[KEY_VARIABLE] = job.key
    lifeline, held = context.Pipe(duplex=False)
    gc.freeze()  # or each child's collector would write to the pages that they share
    running = {}
    for name in (BROKER, *job.federates, *job.references):
        events, telling = context.Pipe(duplex=False)
        running[events] = context.Process(
            target=child.live, name=name, args=(name, job, inputs, telling, lifeline, held)
        )
        running[events].start()
        telling.close()
    broker, *others = running.values()

    def end_all() -> None:
        os.read(0, 1)
        for other in others:
            other.kill()
        held.close()
        time.sleep(BROKER_PATIENCE_SECONDS)
        broker.kill()

    threading.Thread(target=end_all, daemon=True).start()  # only now, as a fork needs there to be no other thread
    _tell(LAUNCHER, {"started": True})
    while running:
        ready: list[Any] = wait(running)
        for events in ready:
            name = running[events].name
            try:
                _tell(name, events.recv())
            except (EOFError, OSError):
                (ended := running.pop(events)).join()
                _tell(name, {"status": ended.exitcode})


if __name__ == "__main__":
    child.take_name(LAUNCHER)
    child.die_with_parent()
    try:
        _serve(sys.argv[1])
    except Exception as error:
        traceback.print_exc()
        _tell(LAUNCHER, child.failure(error))
        os._exit(1)  # multiprocessing's own clean-up would wait for the children
    os._exit(0)
