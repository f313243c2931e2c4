"""The commands for a federation that something else starts. Their docstrings are their help texts.

Each imports what it needs, so that the others start quickly.
"""

from pathlib import Path
from typing import Annotated

from typer import Option

from tdflex.cli import console
from tdflex.cli.options import AsJson, JoinTimeout, Listen, Overwrite, Scenario, Sets, SilenceTimeout
from tdflex.cli.study_commands import show_run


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

    loaded = load_scenario(scenario, sets or ())
    address = Address.parse(broker)
    options = RunOptions(
        overwrite=overwrite, listen=address, join_seconds=join_timeout, silence_seconds=silence_timeout
    )
    helics_config = read_config(config, loaded, name)
    if name != RECORDER:
        all_steps = Segment(range(loaded.time.steps), address)
        serve(loaded, name, [all_steps], options.timeouts(loaded), config=helics_config)
        console.show({"federate": name, "status": "complete"}, [f"{name} has finished."], as_json)
        return

    from tdflex.results import Run
    from tdflex.studies.simulation import label, reporting

    folder = RunFolder(out) if out else RunFolder.fresh(label(scenario))
    with console.progress() as progress, reporting(folder):
        record(loaded, folder, options, helics_config, progress)
    show_run(Run(folder.path), as_json)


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

    timeouts = {"--join-timeout": join_timeout, "--silence-timeout": silence_timeout}
    federate_flags = [f"{flag}={seconds:g}" for flag, seconds in timeouts.items() if seconds]
    address = Address.parse(listen) if listen else None
    loaded = load_scenario(scenario, sets or ())
    runner_file = write_runner(loaded, out, address, overwrite, federate_flags)
    results = out / "run"
    lines = [f"Start it with: helics run --path {runner_file}", f"The results will be in {results}"]
    console.show({"runner": str(runner_file), "results": str(results)}, lines, as_json)
