"""How long a federation waits for its members."""

from dataclasses import dataclass

JOIN_SECONDS = 60.0
JOIN_SECONDS_PER_FEEDER = 4  # each feeder's files take a while to read
SILENCE_SECONDS = 4.0  # many round trips on any network, and still a prompt end after a crash


@dataclass(frozen=True)
class Timeouts:
    """How long a federate may take to join, and how long it may leave a heartbeat query unanswered."""

    join_seconds: float
    silence_seconds: float

    @classmethod
    def of(cls, feeders: int, join_seconds: float | None, silence_seconds: float | None) -> "Timeouts":
        """The timeouts for a run with so many feeders. One that is not given takes its default."""
        return cls(
            join_seconds=join_seconds or JOIN_SECONDS + JOIN_SECONDS_PER_FEEDER * feeders,
            silence_seconds=silence_seconds or SILENCE_SECONDS,
        )

    def silent_message(self, name: str) -> str:
        return f"{name} has not answered for {self.silence_seconds:g} s"

    def lost_message(self, name: str) -> str:
        return f"lost {name}: it has not answered for {self.silence_seconds:g} s; --silence-timeout allows longer"
