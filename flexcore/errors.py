"""The failures that users are told about, and the exit status of each."""


class TdflexError(Exception):
    """The job could not be done. The message says why."""

    exit_status = 1


class InputError(TdflexError, ValueError):
    """The input is invalid.

    Attributes
    ----------
    problems : tuple of str
        One message for each error, with the file, the place and the remedy.
    notes : tuple of str
        What was assumed while reading the input, which may be the cause.
    """

    exit_status = 2

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems
        self.notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "\n".join(self.problems)


class EmptyRegionError(TdflexError):
    """No substation trajectory can be held under every forecast error.

    Attributes
    ----------
    rows : tuple of int
        The constraints that conflict, where they are known, as positions from 0 in the problem's `lower` and `upper`.
    """

    def __init__(self, message: str = "the flexibility region is empty", rows: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.rows = rows


class SolverError(TdflexError):
    """A solver gave no solution that passes the certificate, though the problem may have one."""
