"""The `tdflex` command. Each command imports what it needs, so that the others start quickly."""

import atexit
import gc
import json
import logging
import os
import shlex
import signal
import sys
import traceback
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer
from typer import Argument, Option

from tdflex.cli import console

if TYPE_CHECKING:
    from tdflex.results import Run

app = typer.Typer(
    help="Transmission and distribution co-simulation with robust flexibility offers. Try: tdflex run quickstart",
    epilog="Exit status: 0 done, 1 could not be done, 2 bad input, 3 a violation was found. --debug shows tracebacks.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Scenario = Annotated[str, Argument(help="A scenario file, or a bundled scenario such as quickstart.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A run folder.")]
Sets = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a scenario key.")]
Feeder = Annotated[str | None, Option(metavar="NAME", help="Which feeder. Default: the first.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Where to write. Default: a folder under runs/.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier call wrote there.")]
Anticipative = Annotated[
    bool, Option("--anticipative", help="Let set-points use later load errors, as the paper does.")
]
Listen = Annotated[str | None, Option(metavar="HOST:PORT", help="The broker's address. Default: a free loopback port.")]
JoinTimeout = Annotated[float | None, Option(metavar="SECONDS", min=1, help="How long to wait for federates to join.")]
SilenceTimeout = Annotated[
    float | None,
    Option(metavar="SECONDS", min=1, max=604_800, help="How long a federate may fail to answer. Default: 4."),
]


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"tdflex {version('tdflex')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def run(
    scenario: Scenario,
    out: Out = None,
    sets: Sets = None,
    resume: Annotated[bool, Option("--resume", help="Continue the run in --out from its finished steps.")] = False,
    overwrite: Overwrite = False,
    in_process: Annotated[bool, Option("--in-process", help="Run the agents in one process, without HELICS.")] = False,
    listen: Listen = None,
    join_timeout: JoinTimeout = None,
    silence_timeout: SilenceTimeout = None,
    as_json: AsJson = False,
) -> None:
    """Run the co-simulation over HELICS."""
    from tdflex.federation.processes.launch import launcher

    # The launcher starts first, so that its imports overlap these.
    with nullcontext() if in_process else launcher(), console.progress() as progress:
        from tdflex.federation.processes.whole_run import RunOptions
        from tdflex.federation.wire.addresses import Address
        from tdflex.studies.simulation import execute

        address = Address.parse(listen) if listen else None
        options = RunOptions(resume, overwrite, in_process, address, join_timeout, silence_timeout)
        finished = execute(scenario, out, sets or (), options, progress)
    _show_run(finished, as_json)


def _show_run(finished: "Run", as_json: bool) -> None:
    from tdflex.report.verdict import verdict

    lines = [f"{finding.question} {finding.answer}" for finding in verdict(finished)]
    lines += [f"Report: {finished.path / 'report.html'}", f"Run folder: {finished.path}"]
    console.show({**finished.summary, "folder": str(finished.path)}, lines, as_json)


@app.command()
def init(
    network: Annotated[str, Argument(help="An OpenDSS, pandapower or MATPOWER file, or pandapower:NAME.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where to write. It must not exist.")] = Path("scenario.yaml"),
    as_json: AsJson = False,
) -> None:
    """Write a first scenario for your own feeder."""
    from tdflex.studies.starter import write_starter

    found = write_starter(network, out)
    path = f"./{out}" if str(out).startswith("-") else str(out)
    lines = [f"Wrote a scenario for feeder {found['feeder']}: {out}", f"Run it with: tdflex run {shlex.quote(path)}"]
    console.show(found, [*(f"Note: {note}" for note in found["notes"]), *lines], as_json)


@app.command()
def check(scenario: Scenario, sets: Sets = None, as_json: AsJson = False) -> None:
    """List every input error, and summarise what was read."""
    from tdflex.report.terminal_lines import inputs_lines
    from tdflex.studies import checking

    found = checking.check(scenario, overrides=sets or ())
    console.show(found, [*inputs_lines(found), "No input errors."], as_json)


@app.command()
def offer(
    source: Annotated[str, Argument(help="A problem file (.mat), or a scenario, for its first window.")],
    shape: Annotated[str | None, Option(help="ellipsoid, box or hull.")] = None,
    policy: Annotated[str | None, Option(help="affine or quadratic.")] = None,
    solver: Annotated[str | None, Option(help="auto, splitting, clarabel, scs or mosek.")] = None,
    anticipative: Anticipative = False,
    prices: Annotated[
        str | None, Option(metavar="P1,P2", help="For a problem file's hull: each period's price.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="OFFER.mat", help="Write the offer and its policy.")] = None,
    save_problem: Annotated[Path | None, Option(metavar="PROBLEM.mat", help="Write the problem.")] = None,
    sets: Sets = None,
    feeder: Feeder = None,
    as_json: AsJson = False,
) -> None:
    """Compute one certified offer."""
    from flexcore.errors import InputError
    from flexcore.matfiles import write_offer
    from tdflex.federation.scenario.loading import load_scenario
    from tdflex.report.terminal_lines import offer_lines
    from tdflex.studies.single_offer import first_offer, problem_offer

    flags = {"shape": shape, "policy": policy, "solver": solver}
    overrides = [*(sets or ()), *(f"offer.{key}={value}" for key, value in flags.items() if value is not None)]
    files = [Path(path).resolve() for path in (source, out, save_problem) if path]
    if len(set(files)) < len(files):
        raise InputError("SOURCE, --out and --save-problem must be different files, or one would overwrite another")
    if source.lower().endswith(".mat"):
        made = problem_offer(Path(source), overrides, anticipative, save_problem, prices)
        region = made.region
    elif prices is not None:
        raise InputError("--prices is for a problem file; a scenario's prices come from its transmission keys")
    else:
        proposal = first_offer(load_scenario(source, overrides), feeder, anticipative, save_problem)
        made, region = proposal.published, proposal.region
    if out:
        write_offer(made, out)
    low, high = region.extent()
    found = {**made.summary(), "volume": region.volume, "log_det": region.log_det, "e": region.e.tolist()}
    found |= {"lowest": low.tolist(), "highest": high.tolist()}
    console.show(found, offer_lines(found), as_json)


@app.command()
def validate(
    scenario: Scenario,
    samples: Annotated[int, Option(metavar="N", help="Dispatches to try, each with its load errors.")] = 1000,
    beyond: Annotated[float, Option(metavar="FACTOR", help="Multiply load errors, to go beyond the set.")] = 1.0,
    independent: Annotated[bool, Option("--independent", help="Give each load an error of its own.")] = False,
    sets: Sets = None,
    feeder: Feeder = None,
    as_json: AsJson = False,
) -> None:
    """Check the first window's offer in AC, on sampled dispatches and loads."""
    with console.progress() as progress:
        from tdflex.federation.scenario.loading import load_scenario
        from tdflex.report.terminal_lines import validation_lines
        from tdflex.report.verdict import faults
        from tdflex.studies.single_offer import check_offer

        progress("Making the offer", 0, 0)
        loaded = load_scenario(scenario, sets or ())
        found = check_offer(loaded, feeder, samples, beyond, independent, lambda n: progress("Sampling", n, samples))
    console.show(found, validation_lines(found), as_json)
    raise typer.Exit(3 if faults(found) else 0)


@app.command()
def compare(
    scenario: Scenario,
    out: Out = None,
    anticipative: Anticipative = False,
    sets: Sets = None,
    feeder: Feeder = None,
    as_json: AsJson = False,
) -> None:
    """Reproduce the paper's two tables and its figure for a feeder."""
    with console.progress() as progress:
        from tdflex.studies.comparison import run_comparison

        found, lines = run_comparison(scenario, sets or (), feeder, out, not anticipative, progress)
    console.show(found, lines, as_json)


@app.command()
def sweep(
    scenario: Scenario,
    vary: Annotated[
        list[str],
        Option(metavar="KEY=V1,V2", help="A key and its values, or a range: seed=1..20. Repeat it for a grid."),
    ],
    out: Out = None,
    jobs: Annotated[int | None, Option(min=1, help="Runs at once. Default: one for each core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run the cases on this Dask cluster.")] = None,
    sets: Sets = None,
    as_json: AsJson = False,
) -> None:
    """Run every combination of values, into one table and one figure."""
    with console.progress() as progress:
        from tdflex.studies.sweeps.study import run_sweep

        swept = run_sweep(scenario, sets or [], vary, out, jobs, scheduler, progress)
    console.show(swept.found, swept.lines, as_json)
    raise typer.Exit(1 if swept.found["failed"] else 0)


@app.command()
def report(folder: Folder, as_json: AsJson = False) -> None:
    """Write report.html again from a run folder."""
    from tdflex.report.page import write_report
    from tdflex.results import Run

    path = write_report(Run(folder))
    console.show({"report": str(path)}, [f"Report: {path}"], as_json)


@app.command()
def snapshot(
    folder: Folder,
    step: Annotated[int, Option(metavar="K", help="The step, counted from 0.")],
    out: Annotated[Path, Option(metavar="FILE", help="A .json file for pandapower, or a .dss file for OpenDSS.")],
    feeder: Feeder = None,
    as_json: AsJson = False,
) -> None:
    """Write one step's network, with its loads and set-points."""
    from tdflex.studies.snapshots import write_snapshot

    found = write_snapshot(folder, step, feeder, out)
    console.show(found, [f"Wrote step {step} of feeder {found['feeder']} for {found['engine']}: {out}"], as_json)


@app.command()
def federate(
    scenario: Scenario,
    name: Annotated[str, Option(help="transmission, tdflex-recorder, aggregator-FEEDER or feeder-FEEDER.")],
    broker: Annotated[str, Option(metavar="HOST:PORT", help="Its key goes in HELICS_BROKER_KEY.")],
    config: Annotated[Path | None, Option(metavar="FILE", help="A HELICS config from tdflex runner.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The recorder's run folder.")] = None,
    overwrite: Overwrite = False,
    join_timeout: JoinTimeout = None,
    silence_timeout: SilenceTimeout = None,
    sets: Sets = None,
    as_json: AsJson = False,
) -> None:
    """Run one federate against any broker."""
    from tdflex.federation.processes.federate import serve
    from tdflex.federation.processes.helics_run_files import read_config
    from tdflex.federation.processes.whole_run import RunOptions, record
    from tdflex.federation.scenario.loading import load_scenario
    from tdflex.federation.scenario.names import RECORDER
    from tdflex.federation.store.run_folder import RunFolder
    from tdflex.federation.wire.addresses import Address
    from tdflex.federation.wire.segments import Segment

    loaded, address = load_scenario(scenario, sets or ()), Address.parse(broker)
    options = RunOptions(
        overwrite=overwrite, listen=address, join_seconds=join_timeout, silence_seconds=silence_timeout
    )
    settings = read_config(config, loaded, name)
    if name != RECORDER:
        serve(loaded, name, [Segment(range(loaded.time.steps), address)], options.timeouts(loaded), config=settings)
        console.show({"federate": name, "status": "complete"}, [f"{name} has finished."], as_json)
        return
    from tdflex.results import Run
    from tdflex.studies.simulation import label, reporting

    folder = RunFolder(out) if out else RunFolder.fresh(label(scenario))
    with console.progress() as progress, reporting(folder):
        record(loaded, folder, options, settings, progress)
    _show_run(Run(folder.path), as_json)


@app.command()
def runner(
    scenario: Scenario,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write them.")],
    listen: Listen = None,
    overwrite: Overwrite = False,
    join_timeout: JoinTimeout = None,
    silence_timeout: SilenceTimeout = None,
    sets: Sets = None,
    as_json: AsJson = False,
) -> None:
    """Write a runner file and federate configs for `helics run`."""
    from tdflex.federation.processes.helics_run_files import write_runner
    from tdflex.federation.scenario.loading import load_scenario
    from tdflex.federation.wire.addresses import Address

    limits = {"--join-timeout": join_timeout, "--silence-timeout": silence_timeout}
    flags = [f"{flag}={seconds:g}" for flag, seconds in limits.items() if seconds]
    address = Address.parse(listen) if listen else None
    path = write_runner(load_scenario(scenario, sets or ()), out, address, overwrite, flags)
    lines = [f"Start it with: helics run --path {path}", f"The results will be in {out / 'run'}"]
    console.show({"runner": str(path), "results": str(out / "run")}, lines, as_json)


class _Signalled(BaseException):
    """Not an Exception, so that no library takes it for a failure of its own and carries on."""

    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.exit_status = 128 + number


def _raise_signalled(number: int, _frame: Any) -> NoReturn:
    raise _Signalled(number)


def main() -> None:
    arguments = [each for each in sys.argv[1:] if each != "--debug"]
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the work is in small pieces, which threads slow down
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _raise_signalled)
    logging.getLogger("tdflex").addHandler(console.Warnings())
    logging.getLogger("tdflex").propagate = False
    atexit.register(gc.freeze)  # or leaving would begin with a search of every library for garbage
    try:
        app(arguments, prog_name="tdflex")
    except (Exception, _Signalled) as error:
        if "--debug" in sys.argv:
            traceback.print_exc()
        _fail(error, "--json" in arguments)


def _fail(error: BaseException, as_json: bool) -> NoReturn:
    status, text = getattr(error, "exit_status", None), str(error)
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, MemoryError):
        text = "out of memory; lower time.horizon, the number of devices or the number of samples"
    elif status is None:
        text = f"{type(error).__name__}: {error} (a fault in tdflex; --debug shows where)"
    problems = list(getattr(error, "problems", [text]))
    notes = list(getattr(error, "notes", ()))
    for line in [
        *(f"note: {note}" for note in notes),
        *(f"error: {problem}" for problem in problems),
        *getattr(error, "__notes__", ()),
    ]:
        print(console.printable(line), file=sys.stderr, flush=True)
    if as_json:
        print(
            json.dumps({"status": "failed", "error": text, "problems": problems, "notes": notes}, indent=1), flush=True
        )
    if "helics" in sys.modules:  # its clean-up at exit would wait for federates that are gone
        os._exit(status or 1)
    sys.exit(status or 1)
