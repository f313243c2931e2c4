"""The launcher's own program: read the inputs once, start the run's processes, and relay their events.

Its job comes on standard input, a pipe that only the supervisor holds. When that closes, everything ends.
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
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from flexcore.errors import TdflexError
from tdflex.federation.processes import child
from tdflex.federation.processes.launch import (
    BROKER,
    BROKER_SHUTDOWN_SECONDS,
    EVENT_PREFIX,
    LAUNCHER,
    Event,
    Job,
    less_garbage_collection,
)
from tdflex.federation.scenario.inputs import Inputs, fingerprints, read_inputs
from tdflex.federation.wire.addresses import KEY_VARIABLE
from tdflex.feeders.files.error_text import listed


def _report(name: str, event: Event) -> None:
    """Send the supervisor an event of the process with this name."""
    with suppress(OSError):  # the supervisor is gone, and the children must still be ended
        sys.stdout.write(f"\n{EVENT_PREFIX}{json.dumps([name, event])}\n")
        sys.stdout.flush()


def _await_job(forking: bool) -> tuple[Job, Inputs | None]:
    """The job, and its inputs if the children will be forked.

    Inputs hold factorised matrices, which only a fork can hand on. A spawned federate reads its own part of them.
    """
    inputs = None
    order = pickle.load(sys.stdin.buffer)
    while not isinstance(order, Job):  # it is a scenario, sent ahead of its job
        if forking:
            with suppress(TdflexError):  # the supervisor reads the same files, and reports their errors
                inputs = read_inputs(order)
        order = pickle.load(sys.stdin.buffer)

    if forking and (inputs is None or fingerprints(inputs) != order.fingerprints):
        inputs = read_inputs(order.scenario)
        changed = [key for key, value in fingerprints(inputs).items() if order.fingerprints.get(key) != value]
        if changed:
            raise TdflexError(f"{listed(changed)} changed while the run was starting; start it again")
    return order, inputs


def _serve(start_method: str) -> None:
    forking = start_method == "fork"
    with less_garbage_collection():
        if forking:
            import_module("tdflex.federation.wire.helics_wire")  # once for all; it starts no thread until it is used
        job, inputs = _await_job(forking)
    os.environ[KEY_VARIABLE] = job.key

    context: Any = multiprocessing.get_context(start_method)
    lifeline, launchers_end = context.Pipe(duplex=False)  # nothing is sent: children watch for it to close
    gc.freeze()  # or each child's collector would write to the pages that they share
    children = {}  # by the pipe on which each sends its events
    for name in (BROKER, *job.federates, *job.baselines):
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(
            target=child.main, name=name, args=(name, job, inputs, sender, lifeline, launchers_end)
        )
        process.start()
        sender.close()
        children[receiver] = process

    # This thread starts only after the children, because a fork is safe only in a process with one thread.
    processes = list(children.values())
    threading.Thread(target=_end_with_supervisor, args=(processes, launchers_end), daemon=True).start()
    _report(LAUNCHER, {"started": True})
    _relay_events(children)


def _end_with_supervisor(processes: list[BaseProcess], launchers_end: Connection) -> None:
    """Wait for standard input to close, and then end the children. The broker first warns external federates."""
    os.read(0, 1)
    broker, *others = processes
    for process in others:
        process.kill()
    launchers_end.close()
    time.sleep(BROKER_SHUTDOWN_SECONDS)
    broker.kill()


def _relay_events(children: dict[Any, BaseProcess]) -> None:
    """Pass on the children's events and exit statuses, until all have ended."""
    running = dict(children)
    while running:
        ready: list[Any] = wait(running)
        for receiver in ready:
            process = running[receiver]
            try:
                _report(process.name, receiver.recv())
            except (EOFError, OSError):
                del running[receiver]
                process.join()
                _report(process.name, {"status": process.exitcode})


if __name__ == "__main__":
    child.set_process_name(LAUNCHER)
    child.die_with_parent()
    try:
        _serve(start_method=sys.argv[1])
    except Exception as error:
        traceback.print_exc()
        _report(LAUNCHER, child.error_event(error))
        os._exit(1)  # multiprocessing's own clean-up would wait for the children
    os._exit(0)
