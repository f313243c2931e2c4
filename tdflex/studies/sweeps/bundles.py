"""A case bundled with its files, for a machine that has none of them, and its results on the way back.

There, the files are laid out under a scratch folder as they are under the root here, so that files which include
each other need no change.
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
NOT_SENT_BACK = ("scenario.yaml", "report.html")  # the caller writes these again, with its own paths
FILES_WITH_PATHS = ("summary.json", "inputs.json")  # the scratch folder is taken out of the paths in these


@dataclass(frozen=True)
class CaseBundle:
    """`files` has each file's content by its path from the root, and None for a folder. `version` is tdflex's."""

    scenario: Scenario
    files: dict[str, bytes | None]
    version: str


def content_of(path: Path) -> bytes | None:
    return None if path.is_dir() else read_bytes(path, MAX_FILE_MB)


def pack(
    scenario: Scenario, files_of_network: Callable[[str], list[Path]], read: Callable[[Path], bytes | None]
) -> CaseBundle:
    """Bundle a scenario with every file that it needs. The caller gives the readers, so that it can cache them."""
    files = {_from_root(path): read(path) for path in needed_files(scenario, files_of_network)}
    return CaseBundle(scenario, files, version("tdflex"))


def run_bundle(bundle: CaseBundle, scratch_parent: str | None = None) -> tuple[str, bytes]:
    """Run a case on the other machine.

    Returns why it failed, which is empty if it did not, and its run folder as a zip file, which is empty without one.
    """
    own_version = version("tdflex")
    if own_version != bundle.version:
        return f"its worker has tdflex {own_version}; install {bundle.version} there", b""

    with tempfile.TemporaryDirectory(prefix="tdflex-case-", dir=scratch_parent) as scratch:
        root = Path(scratch).resolve() / "root"
        run_folder = Path(scratch).resolve() / "run"
        try:
            _lay_out_files(bundle, root)
        except InputError as refusal:
            return str(refusal), b""

        def moved(path: str) -> str:
            return str(root / _from_root(Path(path)))

        scenario = with_files_moved(bundle.scenario, moved)
        error = CaseProcess(dump_scenario(scenario), run_folder, {ROOT_VARIABLE: str(root)}).wait()
        results = _zipped(run_folder, root) if run_folder.exists() else b""
        return error.replace(str(root), ""), results


def unpack(results: bytes, scenario: Scenario, folder: RunFolder) -> None:
    """Make a case's run folder from its zip file. It appears whole or not at all, and replaces any unfinished run."""
    partial = RunFolder(folder.path.with_name(f".{folder.path.name}.partial"))
    shutil.rmtree(partial.path, ignore_errors=True)
    with zipfile.ZipFile(io.BytesIO(results)) as archive:
        archive.extractall(partial.path)
    partial.describe(scenario)
    if folder.exists:
        shutil.rmtree(folder.path)
    try:
        partial.path.replace(folder.path)
    except OSError as error:
        raise InputError(f"{folder.path}: is in the way of a case's results ({error.strerror}); remove it") from None


def _from_root(path: Path) -> str:
    return path.relative_to(path.anchor).as_posix()


def _lay_out_files(bundle: CaseBundle, root: Path) -> None:
    for name, content in bundle.files.items():
        path = root / name
        if not path.resolve().is_relative_to(root):
            raise InputError(f"/{name}: climbs above the root folder; name it without so many ..")
        if content is None:
            path.mkdir(parents=True, exist_ok=True)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)


def _zipped(run_folder: Path, root: Path) -> bytes:
    root_in_json = json.dumps(str(root))[1:-1]  # with JSON's escapes, and without its quotes
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for path in run_folder.rglob("*"):
            name = path.relative_to(run_folder).as_posix()
            if name in FILES_WITH_PATHS:
                archive.writestr(name, path.read_text().replace(root_in_json, ""))
            elif path.is_file() and name not in NOT_SENT_BACK:
                archive.write(path, name)
    return content.getvalue()
