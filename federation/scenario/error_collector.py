"""Reading on after an input error, so that all of a scenario's errors are reported at once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import refuse


class ErrorCollector:
    """Collects the InputErrors of several readers, and raises them as one.

    errors = ErrorCollector()
    network = None
    with errors.catch("feeder west: "):
        network = read_network(path)
    ...
    errors.raise_if_any()
    """

    def __init__(self) -> None:
        self._messages: list[str] = []
        self._notes: list[str] = []

    def add(self, message: str) -> None:
        self._messages.append(message)

    @contextmanager
    def catch(self, prefix: str = "", suffix: str = "") -> Iterator[None]:
        """End the block at an InputError, and keep its messages. Each gets the `prefix`, and the last the `suffix`."""
        try:
            yield
        except InputError as error:
            self._messages += [prefix + message for message in error.problems]
            if suffix:
                self._messages[-1] += suffix
            self._notes += error.notes

    def raise_if_any(self, notes: Iterable[str] = ()) -> None:
        """Raise all the errors so far. `notes` say what was assumed on the way, which may be their cause."""
        try:
            refuse(self._messages)
        except InputError as error:
            error.notes = (*notes, *self._notes)
            raise
