"""The terminal: results go to standard output, and progress, warnings and errors to standard error."""

import json
import logging
import math
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from tdflex.cli import result_stream

MAX_REPEATS = 3  # how often a step's warning is shown, with whatever numbers, before the rest are left to the report
LINE_SECONDS = 2  # between lines of progress, where there is no terminal for a bar
MAX_SECONDS_SHOWN = 90  # a longer time is given in minutes
CONTROL_CHARACTERS = r"[\x00-\x08\x0b-\x1f\x7f-\x9f]"  # all but the tab and the line feed

# Takes a task's name, how much of it is done, and its total, which is 0 if it is unknown.
ShowProgress = Callable[[str, int, int], None]


def show(result: dict[str, Any], lines: Iterable[str], as_json: bool) -> None:
    """Print a command's result, either as JSON or as the lines that say it in words."""
    if as_json:
        result_stream.write(json.dumps(_with_nulls(result), indent=1))
    else:
        result_stream.write("\n".join(printable(line) for line in lines))


def printable(text: str) -> str:
    """Replace control characters, so that a name from a file cannot send commands to the terminal."""
    return re.sub(CONTROL_CHARACTERS, "?", text)


def _with_nulls(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by None."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_nulls(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


class WarningPrinter(logging.Handler):
    """Prints each warning once. Warnings of steps that differ only in their numbers are printed MAX_REPEATS times."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._counts: Counter[str] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        if text.startswith("step "):
            kind = re.sub(r"[\d.]+", "", text)
            allowed = MAX_REPEATS
        else:
            kind = text
            allowed = 1
        self._counts[kind] += 1
        if self._counts[kind] > allowed:
            return
        if self._counts[kind] == MAX_REPEATS:
            text += " (further warnings like this are in the report)"
        print(f"warning: {text}", file=sys.stderr)


class Pace:
    """Estimates the time left from a task's mean pace since it first advanced. The wait for that is mostly start-up."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._done_at_start: dict[str, int] = {}
        self._first_advance: dict[str, tuple[int, float]] = {}  # how much was done then, and when that was

    def left(self, task: str, done: int, total: int) -> str:
        """A text to follow the count, such as ", about 30 s left". It is empty while the pace is unknown."""
        done_at_start = self._done_at_start.setdefault(task, done)
        if done == done_at_start:
            return ""
        first_done, first_time = self._first_advance.setdefault(task, (done, self._clock()))
        if not first_done < done < total:
            return ""
        elapsed_seconds = self._clock() - first_time
        seconds_left = elapsed_seconds * (total - done) / (done - first_done)
        return f", about {_duration_text(seconds_left)} left"


def _duration_text(seconds: float) -> str:
    if seconds < MAX_SECONDS_SHOWN:
        return f"{math.ceil(seconds)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def progress() -> AbstractContextManager[ShowProgress]:
    """Show progress for the length of a `with` block: as a bar on a terminal, and otherwise in plain lines."""
    return _progress_bar() if sys.stderr.isatty() else _progress_lines()


@contextmanager
def _progress_lines() -> Iterator[ShowProgress]:
    pace = Pace()
    last_task = ""
    last_time = 0.0

    def print_line(task: str, done: int, total: int) -> None:
        nonlocal last_task, last_time
        time_left = pace.left(task, done, total)
        is_due = time.monotonic() - last_time > LINE_SECONDS
        if task != last_task or done == total or is_due:
            line = f"{task}: {done}/{total}{time_left}" if total else task
            print(line, file=sys.stderr, flush=True)
            last_task = task
            last_time = time.monotonic()

    yield print_line


@contextmanager
def _progress_bar() -> Iterator[ShowProgress]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    pace = Pace()
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[left]}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    with bar:
        task_id = bar.add_task("Starting", total=None, left="")

        def draw(task: str, done: int, total: int) -> None:
            nonlocal task_id
            if task != bar.tasks[0].description:
                bar.remove_task(task_id)
                task_id = bar.add_task(task, total=total or None, left="")
            time_left = pace.left(task, done, total).removeprefix(", ")
            bar.update(task_id, completed=done, left=time_left)

        yield draw
