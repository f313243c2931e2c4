"""The transmission branches' loading under the feeders' realized power."""

from typing import Any

from tdflex.federation.store.records import StepRecord


class BranchLoading:
    def add(self, record: StepRecord) -> None:
        pass

    def summary(self) -> dict[str, Any] | None:
        """None if no branch's loading is known."""
        return None
