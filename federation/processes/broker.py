"""The broker of `tdflex run`. It calls the roll, and stays until the last federate has left."""

import time
from collections.abc import Callable
from contextlib import suppress

import helics as h

from tdflex.federation.processes.launch import BROKER, Event, Job
from tdflex.federation.wire.roll_call import CHECK_SECONDS, RollCall, SilenceError

LAST_WORDS_SECONDS = 0.3  # for the broker's error to leave its sockets


class Broker:
    def __init__(self, job: Job, tell: Callable[[Event], None]) -> None:
        self._job, self._tell, self._silent, self._guests = job, tell, set[str](), list[str]()
        self._broker = broker = h.helicsCreateBroker("zmq", BROKER, " ".join(job.broker_arguments))
        self._roll = RollCall(
            lambda query: h.helicsQueryBrokerExecute(query, broker), job.patience.silence_seconds, self._ended
        )

    def serve(self) -> None:
        while not self._ended():
            if not h.helicsBrokerWaitForDisconnect(self._broker, round(1e3 * CHECK_SECONDS)):
                with suppress(SilenceError):  # of the broker itself, as it shuts down
                    present = [name for name in self._roll.joined() or () if self._present(name)]
                    self._guests = [name for name in present if name not in self._job.federates]

    def warn_the_rest(self) -> None:
        """External federates have no other way to learn that the run has stopped."""
        if h.helicsBrokerIsConnected(self._broker):
            h.helicsBrokerGlobalError(self._broker, -29, b"the tdflex run has stopped")
            time.sleep(LAST_WORDS_SECONDS)

    def _ended(self) -> bool:
        self._tell({"guests": self._guests})  # also the broker's own sign of life
        return not h.helicsBrokerIsConnected(self._broker)

    def _present(self, name: str) -> bool:
        """The launcher sees our own federates die, so one of them that is silent is only paused or stuck."""
        try:
            present = self._roll.present(name)
        except SilenceError as error:
            if str(error) != name:
                raise
            if name not in self._silent:
                self._tell({"silent" if name in self._job.federates else "lost": name})
            self._silent.add(name)
            return True
        self._silent.discard(name)
        return present
