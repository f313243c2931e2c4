"""How long a federation waits for its members."""

from dataclasses import dataclass

SILENCE_SECONDS = 4.0  # many round trips on any network, and still a prompt end after a crash


@dataclass(frozen=True)
class Timeouts:
    join_seconds: float
    silence_seconds: float

    @classmethod
    def of(cls, feeders: int, join_seconds: float | None, silence_seconds: float | None) -> "Timeouts":
        """What is not given has its default. Each feeder's files take a while to read."""
        return cls(join_seconds or 60.0 + 4 * feeders, silence_seconds or SILENCE_SECONDS)

    def silent(self, name: str) -> str:
        return f"{name} has not answered for {self.silence_seconds:g} s"

    def lost(self, name: str) -> str:
        return f"lost {name}: it has not answered for {self.silence_seconds:g} s; --silence-timeout allows longer"
