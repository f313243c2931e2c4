"""The failures that users are told about, and the exit status of each."""


class TdflexError(Exception):
    """The job could not be done. The message says why."""

    exit_status = 1


class InputError(TdflexError, ValueError):
    """Bad input. Each of `problems` names the file, the place and the remedy."""

    exit_status = 2

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems
        self.notes: tuple[str, ...] = ()  # what was assumed on the way, which may be the cause

    def __str__(self) -> str:
        return "\n".join(self.problems)


class EmptyRegionError(TdflexError):
    """No substation trajectory can be held under every load error. `rows` are limits that conflict."""

    def __init__(self, message: str = "the flexibility region is empty", rows: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.rows = rows


class SolverError(TdflexError):
    """A solver gave no answer that passes the certificate, though the problem may have one."""
