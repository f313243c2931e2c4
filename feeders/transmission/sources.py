"""Reads a transmission case from any of the forms that a scenario may name."""

from pathlib import Path

from flexcore.errors import InputError
from tdflex.feeders.transmission.case import AS_WRITTEN, Case, CaseOptions
from tdflex.feeders.transmission.from_matpower import read_matpower


def read_case(source: str, choices: CaseOptions = AS_WRITTEN) -> Case:
    """`source` is pandapower:NAME, a pandapower .json or .xlsx file, or a MATPOWER .m file."""
    suffix = Path(source).suffix.lower()
    if suffix == ".m":
        return read_matpower(source, choices)
    if not source.lower().startswith("pandapower:") and suffix not in (".json", ".xlsx"):
        raise InputError(
            f"{source}: not a transmission case; name a MATPOWER .m file, a pandapower .json or .xlsx file, "
            "or a bundled case such as pandapower:case30"
        )
    # Importing pandapower takes seconds, which a MATPOWER case need not wait for.
    from tdflex.feeders.pandapower.opening import read_pandapower
    from tdflex.feeders.transmission.from_pandapower import case_from_pandapower

    return case_from_pandapower(read_pandapower(source), source, choices)
