"""The commands that run a study or show its results. Their docstrings are their help texts.

Each imports what it needs, so that the others start quickly.
"""

import shlex
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from tdflex.cli import console
from tdflex.cli.options import (
    Anticipative,
    AsJson,
    Feeder,
    Folder,
    JoinTimeout,
    Listen,
    Out,
    Overwrite,
    Scenario,
    Sets,
    SilenceTimeout,
)

if TYPE_CHECKING:
    from flexcore.offers.offer import Offer
    from flexcore.offers.regions import Region
    from tdflex.results import Run

EXIT_FAILED = 1
EXIT_VIOLATION = 3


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

    # The launcher's process starts first, so that it imports its libraries while this one does.
    launching = nullcontext() if in_process else launcher()
    with launching, console.progress() as progress:
        from tdflex.federation.processes.whole_run import RunOptions
        from tdflex.federation.wire.addresses import Address
        from tdflex.studies.simulation import execute

        options = RunOptions(
            resume=resume,
            overwrite=overwrite,
            in_process=in_process,
            listen=Address.parse(listen) if listen else None,
            join_seconds=join_timeout,
            silence_seconds=silence_timeout,
        )
        finished = execute(scenario, out, sets or (), options, progress)
    show_run(finished, as_json)


def show_run(finished: "Run", as_json: bool) -> None:
    """Print a run's verdict, or with `as_json` its summary."""
    from tdflex.report.verdict import verdict

    lines = [f"{finding.question} {finding.answer}" for finding in verdict(finished)]
    lines += [f"Report: {finished.path / 'report.html'}", f"Run folder: {finished.path}"]
    console.show({**finished.summary, "folder": str(finished.path)}, lines, as_json)


def init(
    network: Annotated[str, Argument(help="An OpenDSS, pandapower or MATPOWER file, or pandapower:NAME.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where to write. It must not exist.")] = Path("scenario.yaml"),
    as_json: AsJson = False,
) -> None:
    """Write a first scenario for your own feeder."""
    from tdflex.studies.starter import write_starter

    starter = write_starter(network, out)
    argument = str(out)
    if argument.startswith("-"):  # it would be taken for an option
        argument = f"./{argument}"
    lines = [f"Note: {note}" for note in starter["notes"]]
    lines.append(f"Wrote a scenario for feeder {starter['feeder']}: {out}")
    lines.append(f"Run it with: tdflex run {shlex.quote(argument)}")
    console.show(starter, lines, as_json)


def check(scenario: Scenario, sets: Sets = None, as_json: AsJson = False) -> None:
    """List every input error, and summarise what was read."""
    from tdflex.report.terminal_lines import inputs_lines
    from tdflex.studies import checking

    inputs = checking.check(scenario, overrides=sets or ())
    console.show(inputs, [*inputs_lines(inputs), "No input errors."], as_json)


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

    overrides = list(sets or ())
    for key, value in {"shape": shape, "policy": policy, "solver": solver}.items():
        if value is not None:
            overrides.append(f"offer.{key}={value}")
    files = [Path(path).resolve() for path in (source, out, save_problem) if path]
    if len(set(files)) < len(files):
        raise InputError("SOURCE, --out and --save-problem must be different files, or one would overwrite another")

    if source.lower().endswith(".mat"):
        certified = problem_offer(Path(source), overrides, anticipative, save_problem, prices)
        region = certified.region
    elif prices is not None:
        raise InputError("--prices is for a problem file; a scenario's prices come from its transmission keys")
    else:
        feeder_offer = first_offer(load_scenario(source, overrides), feeder, anticipative, save_problem)
        certified = feeder_offer.published
        region = feeder_offer.region
    if out:
        write_offer(certified, out)
    summary = _offer_summary(certified, region)
    console.show(summary, offer_lines(summary), as_json)


def _offer_summary(certified: "Offer", region: "Region") -> dict[str, Any]:
    """The sizes are those of `region`, which is what the operator is offered."""
    lowest_mw, highest_mw = region.extent()
    return {
        **certified.summary(),
        "volume": region.volume,
        "log_det": region.log_det,
        "e": region.e.tolist(),
        "lowest": lowest_mw.tolist(),
        "highest": highest_mw.tolist(),
    }


def validate(
    scenario: Scenario,
    samples: Annotated[int, Option(metavar="N", help="Dispatches to try, each with its load errors.")] = 1000,
    beyond: Annotated[
        float, Option(metavar="FACTOR", help="Multiply load errors, to go beyond the uncertainty set.")
    ] = 1.0,
    independent: Annotated[bool, Option("--independent", help="Give each load an error of its own.")] = False,
    sets: Sets = None,
    feeder: Feeder = None,
    as_json: AsJson = False,
) -> None:
    """Check the first window's offer in AC, on sampled dispatches and loads."""
    with console.progress() as progress:
        from tdflex.federation.scenario.loading import load_scenario
        from tdflex.report.findings import faults
        from tdflex.report.terminal_lines import validation_lines
        from tdflex.studies.single_offer import check_offer

        def show_samples(done: int) -> None:
            progress("Sampling", done, samples)

        progress("Making the offer", 0, 0)
        loaded = load_scenario(scenario, sets or ())
        validation = check_offer(loaded, feeder, samples, beyond, independent, show_samples)
    console.show(validation, validation_lines(validation), as_json)
    raise typer.Exit(EXIT_VIOLATION if faults(validation) else 0)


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

        summary, lines = run_comparison(scenario, sets or (), feeder, out, causal=not anticipative, progress=progress)
    console.show(summary, lines, as_json)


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

        result = run_sweep(scenario, sets or [], vary, out, jobs, scheduler, progress)
    console.show(result.summary, result.lines, as_json)
    raise typer.Exit(EXIT_FAILED if result.summary["failed"] else 0)


def report(folder: Folder, as_json: AsJson = False) -> None:
    """Write report.html again from a run folder."""
    from tdflex.report.page import write_report
    from tdflex.results import Run

    path = write_report(Run(folder))
    console.show({"report": str(path)}, [f"Report: {path}"], as_json)


def snapshot(
    folder: Folder,
    step: Annotated[int, Option(metavar="K", help="The step, counted from 0.")],
    out: Annotated[Path, Option(metavar="FILE", help="A .json file for pandapower, or a .dss file for OpenDSS.")],
    feeder: Feeder = None,
    as_json: AsJson = False,
) -> None:
    """Write one step's network, with its loads and set-points."""
    from tdflex.studies.snapshots import write_snapshot

    written = write_snapshot(folder, step, feeder, out)
    console.show(written, [f"Wrote step {step} of feeder {written['feeder']} for {written['engine']}: {out}"], as_json)
