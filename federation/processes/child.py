"""The processes that a supervisor starts: the broker and the federates. Each ends when its supervisor does."""

import ctypes
import json
import logging
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from tdflex.federation.scenario.inputs import Inputs

EVENT = "@tdflex "  # starts the lines of output that are for the supervisor, not the log


def tell(**event: Any) -> None:
    sys.stdout.write(f"\n{EVENT}{json.dumps(event)}\n")
    sys.stdout.flush()


class _Forward(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"{time.strftime('%H:%M:%S')} {record.getMessage()}", flush=True)
        if record.levelno >= logging.WARNING:
            tell(warning=record.getMessage())


def _end_with_parent(last_words: Callable[[], None] = lambda: None) -> None:
    """Standard input is a pipe that only the supervisor holds, so it closes when that ends, however it does."""

    def watch() -> None:
        os.read(0, 1)
        try:
            last_words()
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _broker(arguments: list[str]) -> None:
    import helics as h

    broker = h.helicsCreateBroker("zmq", "broker", " ".join(arguments))

    def warn_the_rest() -> None:  # external federates have no other way to learn of it
        h.helicsBrokerGlobalError(broker, -29, b"the tdflex run has stopped")
        time.sleep(0.3)

    _end_with_parent(warn_the_rest)
    h.helicsBrokerWaitForDisconnect(broker, -1)


def _federate(
    name: str, inputs: "Inputs | None", folder: str, broker: str, first_step: int, join_seconds: float
) -> None:
    _end_with_parent()
    if sys.platform == "linux":  # a thread cannot act while native code holds the interpreter's lock
        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG
    from tdflex.federation.processes.federate import serve
    from tdflex.federation.store.run_folder import RunFolder
    from tdflex.federation.wire.addresses import Address

    log = logging.getLogger("tdflex")
    log.handlers, log.propagate = [_Forward()], False
    log.setLevel(logging.INFO)
    run = RunFolder(folder)
    scenario, address = inputs.scenario if inputs else run.scenario(), Address.parse(broker)
    serve(scenario, name, address, join_seconds, run, first_step, lambda done: tell(steps=done), inputs=inputs)


def live(name: str, settings: dict[str, Any], inputs: "Inputs | None" = None) -> NoReturn:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(15, name.encode())  # PR_SET_NAME, which ps and top show
    try:
        _broker(**settings) if name == "broker" else _federate(name, inputs, **settings)
    except Exception as error:
        traceback.print_exc()
        known = hasattr(error, "exit_status")
        tell(error=str(error) if known else f"{type(error).__name__}: {error}", echo=getattr(error, "echo", False))
        os._exit(1)  # HELICS's own clean-up would wait for the others
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    live(sys.argv[1], json.loads(sys.argv[2]))
