"""The terminal: results on standard output; progress, warnings and errors on standard error."""

import json
import logging
import math
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

SAME_WARNING = 3  # times that a warning is shown, with whatever numbers, before the rest are left to the run folder
LINE_SECONDS = 2  # between lines of progress, where there is no terminal for a bar


def show(result: dict[str, Any], lines: Iterable[str], as_json: bool) -> None:
    print(json.dumps(_finite(result), indent=1) if as_json else "\n".join(map(printable, lines)))


def printable(text: str) -> str:
    """Names from files must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._seen: dict[str, int] = {}

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        kind = re.sub(r"[\d.]+", "", text) if text.startswith("step ") else text
        self._seen[kind] = count = self._seen.get(kind, 0) + 1
        if count <= (SAME_WARNING if kind != text else 1):
            more = " (further warnings like this are in the report)" if count == SAME_WARNING else ""
            print(f"warning: {text}{more}", file=sys.stderr)


class Pace:
    """The time left, by each task's mean pace since it first advanced. The wait for that is mostly start-up."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._began, self._first = clock, dict[str, int](), dict[str, tuple[int, float]]()

    def left(self, task: str, done: int, total: int) -> str:
        if done == self._began.setdefault(task, done):
            return ""
        first, since = self._first.setdefault(task, (done, self._clock()))
        if not first < done < total:
            return ""
        seconds = (self._clock() - since) * (total - done) / (done - first)
        if seconds < 90:
            return f", about {math.ceil(seconds)} s left"
        hours, minutes = divmod(round(seconds / 60), 60)
        return f", about {f'{hours} h ' * bool(hours)}{minutes} min left"


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Takes a task, how much is done and its total, which is 0 if unknown. A bar on a terminal, else plain lines."""
    pace = Pace()
    if not sys.stderr.isatty():
        last_task, last_time = "", 0.0

        def tell(task: str, done: int, total: int) -> None:
            nonlocal last_task, last_time
            left = pace.left(task, done, total)
            if task != last_task or done == total or time.monotonic() - last_time > LINE_SECONDS:
                print(f"{task}: {done}/{total}{left}" if total else task, file=sys.stderr, flush=True)
                last_task, last_time = task, time.monotonic()

        yield tell
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(
        *columns, TextColumn("{task.fields[left]}"), console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        shown = bar.add_task("Starting", total=None, left="")

        def draw(task: str, done: int, total: int) -> None:
            nonlocal shown
            if task != bar.tasks[0].description:
                bar.remove_task(shown)
                shown = bar.add_task(task, total=total or None, left="")
            bar.update(shown, completed=done, left=pace.left(task, done, total).lstrip(", "))

        yield draw
