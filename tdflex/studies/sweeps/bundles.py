"""A case for a machine that has none of its files, and its results on the way back.

The files are laid out under a scratch folder as they are under the root here, so includes find each other unchanged.
"""

import io
import json
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from flexcore.errors import InputError
from tdflex.federation.scenario.files import needed_files, with_files_moved
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.loading import dump_scenario
from tdflex.federation.store.run_folder import RunFolder
from tdflex.feeders.files.text import ROOT_VARIABLE, read_bytes
from tdflex.studies.sweeps.one_case import CaseProcess

MAX_FILE_MB = 500  # the most that any reader takes
MADE_AGAIN = ("scenario.yaml", "report.html")  # by the caller, with its own paths
NAMING_FILES = ("summary.json", "inputs.json")


@dataclass(frozen=True)
class CaseBundle:
    """`files` are by their paths from the root. A folder has no content."""

    scenario: Scenario
    files: dict[str, bytes | None]
    version: str


def content_of(path: Path) -> bytes | None:
    return None if path.is_dir() else read_bytes(path, MAX_FILE_MB)


def pack(
    scenario: Scenario, of_network: Callable[[str], list[Path]], content: Callable[[Path], bytes | None]
) -> CaseBundle:
    files = {_from_root(path): content(path) for path in needed_files(scenario, of_network)}
    return CaseBundle(scenario, files, version("tdflex"))


def _from_root(path: Path) -> str:
    return path.relative_to(path.anchor).as_posix()


def run_parcel(bundle: CaseBundle, scratch: str | None = None) -> tuple[str, bytes]:
    """On the other machine: why the case failed, or nothing, and its run folder as a zip file."""
    if (here := version("tdflex")) != bundle.version:
        return f"its worker has tdflex {here}; install {bundle.version} there", b""
    with tempfile.TemporaryDirectory(prefix="tdflex-case-", dir=scratch) as made:
        root, folder = Path(made).resolve() / "root", Path(made).resolve() / "run"
        for name, content in bundle.files.items():
            if not (path := root / name).resolve().is_relative_to(root):
                return f"/{name}: climbs above the root folder; name it without so many ..", b""
            (path if content is None else path.parent).mkdir(parents=True, exist_ok=True)
            if content is not None:
                path.write_bytes(content)
        scenario = with_files_moved(bundle.scenario, lambda path: str(root / _from_root(Path(path))))
        error = CaseProcess(dump_scenario(scenario), folder, {ROOT_VARIABLE: str(root)}).wait()
        with zipfile.ZipFile(results := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for path in folder.rglob("*"):
                if (name := path.relative_to(folder).as_posix()) in NAMING_FILES:
                    archive.writestr(name, path.read_text().replace(json.dumps(str(root))[1:-1], ""))
                elif path.is_file() and name not in MADE_AGAIN:
                    archive.write(path, name)
        return error.replace(str(root), ""), results.getvalue() if folder.exists() else b""


def unpack(results: bytes, scenario: Scenario, folder: RunFolder) -> None:
    """The folder appears whole or not at all, in place of any unfinished run of the case."""
    arriving = RunFolder(folder.path.with_name(f".{folder.path.name}.partial"))
    shutil.rmtree(arriving.path, ignore_errors=True)
    with zipfile.ZipFile(io.BytesIO(results)) as archive:
        archive.extractall(arriving.path)
    arriving.describe(scenario)
    if folder.exists:
        shutil.rmtree(folder.path)
    try:
        arriving.path.replace(folder.path)
    except OSError as error:
        raise InputError(f"{folder.path}: is in the way of a case's results ({error.strerror}); remove it") from None
