"""The `tdflex` program: its list of commands, how it starts, and how it reports a failure."""

import atexit
import gc
import json
import logging
import os
import signal
import sys
import traceback
from typing import Annotated, Any, NoReturn

import typer
from typer import Option

from tdflex.cli import console, helics_commands, result_stream, study_commands

# In the order in which --help lists them.
COMMANDS = (
    study_commands.run,
    study_commands.init,
    study_commands.check,
    study_commands.offer,
    study_commands.validate,
    study_commands.compare,
    study_commands.sweep,
    study_commands.report,
    study_commands.snapshot,
    helics_commands.federate,
    helics_commands.runner,
)

app = typer.Typer(
    help="Transmission and distribution co-simulation with robust flexibility offers. Try: tdflex run quickstart",
    epilog="Exit status: 0 done, 1 could not be done, 2 bad input, 3 a violation was found. --debug shows tracebacks.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in COMMANDS:
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"tdflex {version('tdflex')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


class _Signalled(BaseException):
    """Raised on SIGINT or SIGTERM. It is no Exception, so that no library catches it and carries on."""

    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.exit_status = 128 + number  # as shells report it


def _raise_signalled(number: int, _frame: Any) -> NoReturn:
    raise _Signalled(number)


def main() -> None:
    """Run the command in `sys.argv`, and exit with its status."""
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]
    as_json = "--json" in arguments
    _prepare_process()
    if as_json and "--help" not in arguments:
        result_stream.reserve_standard_output()
    try:
        app(arguments, prog_name="tdflex")
    except (Exception, _Signalled) as error:
        if "--debug" in sys.argv:
            traceback.print_exc()
        _print_failure(error, as_json)
        _exit(getattr(error, "exit_status", None) or study_commands.EXIT_FAILED)


def _prepare_process() -> None:
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the work is in small pieces, which threads slow down
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # the terminal's encoding may lack a character of a name
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _raise_signalled)
    log = logging.getLogger("tdflex")
    log.addHandler(console.WarningPrinter())
    log.propagate = False
    atexit.register(gc.freeze)  # or the exit would begin with a search of every library for garbage


def _failure_text(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; lower time.horizon, the number of devices or the number of samples"
    if getattr(error, "exit_status", None) is None:  # the failures that tdflex foresees all have one
        return f"{type(error).__name__}: {error} (a fault in tdflex; --debug shows where)"
    return str(error)


def _print_failure(error: BaseException, as_json: bool) -> None:
    """An InputError has several `problems`, and `notes` on what was assumed. Any error may have advice added to it."""
    text = _failure_text(error)
    problems = list(getattr(error, "problems", [text]))
    notes = list(getattr(error, "notes", ()))
    advice = list(getattr(error, "__notes__", ()))

    lines = [f"note: {note}" for note in notes]
    lines += [f"error: {problem}" for problem in problems]
    lines += advice
    for line in lines:
        print(console.printable(line), file=sys.stderr, flush=True)
    if as_json:
        failure = {"status": "failed", "error": text, "problems": problems, "notes": notes}
        result_stream.write(json.dumps(failure, indent=1))


def _exit(status: int) -> NoReturn:
    if "helics" in sys.modules:  # its clean-up at exit would wait for federates that are gone
        os._exit(status)
    sys.exit(status)
