"""The brokers of `tdflex run`, one for each leg. Each calls the roll, and stays until the last federate has left."""

import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count, takewhile

import helics as h

from flexcore.errors import TdflexError
from tdflex.federation.processes.launch import BROKER, Event, Job
from tdflex.federation.wire.addresses import broker_arguments
from tdflex.federation.wire.heartbeat import CHECK_SECONDS, Heartbeat, SilenceError
from tdflex.federation.wire.segments import LAST_ROUND, Segment

LAST_WORDS_SECONDS = 0.3  # for the broker's error to leave its sockets
COUNT_EVERY = 10  # roll calls


class Broker:
    def __init__(self, job: Job, tell: Callable[[Event], None]) -> None:
        self._job, self._tell, self._silent, self._guests = job, tell, set[str](), list[str]()
        self._rounds = 0
        self._open(job.segments[0])

    def serve(self) -> None:
        for segment in self._job.segments:
            if segment is not self._job.segments[0]:
                self._open(segment)
            for call in takewhile(lambda _: not self._ended(), count(1)):
                if not h.helicsBrokerWaitForDisconnect(self._broker, round(1e3 * CHECK_SECONDS)):
                    with suppress(SilenceError):  # of the broker itself, as it shuts down
                        present = [name for name in self._roll.joined() or () if self._present(name)]
                        self._guests = [name for name in present if name not in self._job.federates]
                        if segment.central and self._guests and call % COUNT_EVERY == 0 and not self._silent:
                            self._check_count()

    def _open(self, segment: Segment) -> None:
        """pyhelics frees the last broker once no query is waiting in it."""
        arguments = " ".join(broker_arguments(segment.broker, self._job.members, segment.central))
        name = BROKER if segment is self._job.segments[0] else f"{BROKER}-{segment.steps.start}"
        self._broker = broker = h.helicsCreateBroker("zmq", name, arguments)
        self._roll = Heartbeat(
            lambda query: h.helicsQueryBrokerExecute(query, broker), self._job.timeouts.silence_seconds, self._ended
        )

    def _check_count(self) -> None:
        """Guests may ask for more moments than were allowed for. One that is stuck has a count that stands still."""
        before, self._rounds = self._rounds, self._roll.rounds()
        if before == self._rounds > LAST_ROUND:
            raise TdflexError(
                f"HELICS grants no more time after {LAST_ROUND:,} rounds; let the other federates ask for fewer "
                "times, or use tdflex runner and take --globaltime out of the broker's command"
            )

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
