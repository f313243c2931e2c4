"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

WEEK_SECONDS = 604_800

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
    Option(
        metavar="SECONDS", min=1, max=WEEK_SECONDS, help="How long a federate may go without a heartbeat. Default: 4."
    ),
]
