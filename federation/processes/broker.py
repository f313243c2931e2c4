"""The HELICS brokers of `tdflex run`, one for each segment, and their heartbeat checks of the federates."""

import time
from contextlib import suppress
from typing import Any

import helics as h

from flexcore.errors import TdflexError
from tdflex.federation.processes.launch import BROKER, Job, SendEvent
from tdflex.federation.wire.addresses import broker_arguments
from tdflex.federation.wire.heartbeat import HEARTBEAT_SECONDS, Heartbeat, SilenceError
from tdflex.federation.wire.helics_wire import ABORT_CODE, ABORT_DELIVERY_SECONDS
from tdflex.federation.wire.segments import LAST_BROKER_ROUND, Segment

HEARTBEATS_PER_ROUND_CHECK = 10


class Broker:
    """Runs a job's brokers in turn. Each stays until its last federate has left."""

    def __init__(self, job: Job, send: SendEvent) -> None:
        self._job = job
        self._send = send
        self._silent: set[str] = set()  # those who do not answer, and have been reported
        self._external: list[str] = []  # the external federates and observers that are present
        self._rounds = 0
        self._open(job.segments[0], name=BROKER)

    def serve(self) -> None:
        first, *later = self._job.segments
        self._serve_segment(first)
        for segment in later:
            self._open(segment, name=f"{BROKER}-{segment.steps.start}")
            self._serve_segment(segment)

    def abort(self) -> None:
        """End the federation with an error. External federates have no other way to learn that the run has stopped."""
        if h.helicsBrokerIsConnected(self._broker):
            h.helicsBrokerGlobalError(self._broker, ABORT_CODE, b"the tdflex run has stopped")
            time.sleep(ABORT_DELIVERY_SECONDS)

    def _open(self, segment: Segment, name: str) -> None:
        """Start a segment's broker. pyhelics frees the previous one once no query is waiting in it."""
        arguments = broker_arguments(segment.broker, self._job.members, segment.global_time)
        broker = h.helicsCreateBroker("zmq", name, " ".join(arguments))

        def execute_query(query: Any) -> Any:
            return h.helicsQueryBrokerExecute(query, broker)

        self._broker = broker
        self._heartbeat = Heartbeat(execute_query, self._job.timeouts.silence_seconds, cancelled=self._report_and_poll)

    def _serve_segment(self, segment: Segment) -> None:
        heartbeats = 0
        while not self._report_and_poll():
            heartbeats += 1
            disconnected = h.helicsBrokerWaitForDisconnect(self._broker, round(1e3 * HEARTBEAT_SECONDS))
            if disconnected:
                continue
            with suppress(SilenceError):  # of the broker itself, as it shuts down
                present = [name for name in self._heartbeat.joined() or () if self._is_present(name)]
                self._external = [name for name in present if name not in self._job.federates]
                may_run_out = segment.global_time and self._external and not self._silent
                if may_run_out and heartbeats % HEARTBEATS_PER_ROUND_CHECK == 0:
                    self._check_rounds()

    def _report_and_poll(self) -> bool:
        """Send the supervisor this process's own heartbeat, and return whether the broker has disconnected."""
        self._send({"external": self._external})
        return not h.helicsBrokerIsConnected(self._broker)

    def _is_present(self, name: str) -> bool:
        """Whether a federate has not left. One that falls silent is reported once, and still counts as present."""
        try:
            present = self._heartbeat.is_present(name)
        except SilenceError as error:
            if error.name != name:
                raise
            if name not in self._silent:
                self._silent.add(name)
                # The launcher would see one of tdflex's own die, so a silent one is only paused or stuck.
                kind = "silent" if name in self._job.federates else "lost"
                self._send({kind: name})
            return True
        self._silent.discard(name)
        return present

    def _check_rounds(self) -> None:
        """Fail if the broker has run out of rounds, as it can if external federates ask for very many times.

        Its count is then beyond the last round, and stands still. The module `segments` explains the limit.
        """
        previous = self._rounds
        self._rounds = self._heartbeat.broker_rounds()
        if self._rounds > LAST_BROKER_ROUND and self._rounds == previous:
            raise TdflexError(
                f"HELICS grants no more time after {LAST_BROKER_ROUND:,} rounds; let the other federates ask for fewer "
                "times, or use tdflex runner and take --globaltime out of the broker's command"
            )
