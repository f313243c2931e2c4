"""The run folder. `steps/` holds a file for each finished step; the tables and the summary follow from those."""

import hashlib
import json
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cache
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from flexcore.errors import InputError
from tdflex.agents.messages.schema import Inventory
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.loading import dump_scenario, load_scenario
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.checkpoints import Checkpoints
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.records import COLUMNS, StepRecord, append_tables, start_tables
from tdflex.federation.store.saving import saving
from tdflex.feeders.files.error_text import listed

log = logging.getLogger("tdflex")

FORMAT = 1
PACKAGES = ("tdflex", "helics", "numpy", "scipy", "cvxpy", "clarabel", "pandapower", "OpenDSSDirect.py")
OURS = ("summary.json", "scenario.yaml", "inputs.json", "feeders.json", "broker.json", "report.html")
OUR_FOLDERS = ("steps", "references", "checkpoints", "logs")
# What a run meant by saying nothing, before there was a key for controls.
FIRST_RELEASE_KEYS = {"controls": "frozen", "own_pv": "stated", "outside_limits": "error"}
UNFINISHED = "the run has not finished"
SUMMARY_SHARE = 0.05  # of a run's time, the most that keeping summary.json up to date may take on a slow disk

_INVENTORIES = TypeAdapter(dict[str, Inventory])


@cache
def versions() -> dict[str, str]:
    found = {}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser().absolute()

    @classmethod
    def fresh(cls, label: str) -> "RunFolder":
        """A new folder under runs/, which no other run has."""
        stem = f"{label}-{datetime.now():%Y%m%d-%H%M%S}"
        for number in count(1):
            folder = cls(Path("runs") / (stem if number == 1 else f"{stem}-{number}"))
            with suppress(FileExistsError):
                folder.path.mkdir(parents=True)
                break
        return folder

    @property
    def exists(self) -> bool:
        return (self.path / "inputs.json").is_file()

    @property
    def complete(self) -> bool:
        return (self.path / "summary.json").is_file() and self.summary()["status"] == "complete"

    @property
    def resumable(self) -> bool:
        """Federates that `tdflex run` did not start keep no checkpoints."""
        with suppress(InputError):
            return self.fingerprints().get("external") == "[]"
        return False

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second run out. The lock ends with the process, however that ends."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be made a folder ({error.strerror}); choose another") from None
        if os.name != "posix":
            yield
            return
        import fcntl

        handle = os.open(self.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{self.path}: another run is writing here; choose another folder") from None
            except OSError:  # some cluster file systems have no locks
                pass
            yield
        finally:
            os.close(handle)

    def check_free(self, overwrite: bool) -> None:
        """Only a run is ever overwritten, and only on request."""
        names = [*OURS, *OUR_FOLDERS, *(f"{table}.csv" for table in COLUMNS)]
        taken = [self.path / name for name in names if (self.path / name).exists()]
        if taken and not self.exists:
            raise InputError(
                f"{self.path}: a run would overwrite {listed(p.name for p in taken)}; choose another folder"
            )
        if taken and not overwrite:
            resume = "continue it with --resume, " * self.resumable
            raise InputError(
                f"{self.path}: already holds a run; {resume}replace it with --overwrite, or choose another folder"
            )

    def create(self, scenario: Scenario, fingerprints: Mapping[str, str], overwrite: bool) -> None:
        self.check_free(overwrite)
        for name in OUR_FOLDERS:
            shutil.rmtree(self.path / name, ignore_errors=True)
        for name in set(OURS) - {"inputs.json"}:
            (self.path / name).unlink(missing_ok=True)
        write_atomically(self.path / "inputs.json", json.dumps(fingerprints, indent=1))  # first: it marks a run folder
        self.describe(scenario)

    def check_same(self, fingerprints: Mapping[str, str]) -> None:
        """Refuse a scenario that differs from the run's, in a key or in a file's content."""
        if not (before := self.fingerprints()):
            raise InputError(f"{self.path}: cannot resume, as tdflex run did not start it; start a new run")
        changed = [key for key in before if before[key] != fingerprints.get(key)]
        changed += [key for key in fingerprints if key.endswith(".name") and key not in before]
        if changed:
            raise InputError(
                f"{self.path}: cannot resume, because the scenario has changed in {listed(changed)}; "
                "restore it, or start a new run in another folder"
            )

    def describe(self, scenario: Scenario) -> None:
        write_atomically(self.path / "scenario.yaml", dump_scenario(scenario))

    def fingerprints(self) -> dict[str, str]:
        return self._read("inputs.json", json.loads) if self.exists else {}

    def scenario(self) -> Scenario:
        scenario = load_scenario(self.path / "scenario.yaml")
        feeders = [
            keys.model_copy(update={k: v for k, v in FIRST_RELEASE_KEYS.items() if k not in keys.model_fields_set})
            for keys in scenario.feeders
        ]
        return scenario.model_copy(update={"feeders": tuple(feeders)})

    def relocate(self, scenario: Scenario) -> None:
        """Note where the same scenario's files lie now. A generated fleet stays described by its counts."""
        feeders = [
            new.model_copy(update={"devices": old.devices}) if isinstance(old.devices, FleetCounts) else new
            for old, new in zip(self.scenario().feeders, scenario.feeders, strict=True)
        ]
        self.describe(scenario.model_copy(update={"feeders": tuple(feeders)}))

    def summary(self) -> dict[str, Any]:
        if not (self.path / "summary.json").is_file():
            raise InputError(f"{self.path}: not a run folder, as it has no summary.json; name one that tdflex run made")
        summary = self._read("summary.json", json.loads)
        if not isinstance(summary, dict) or summary.get("format") != FORMAT:
            raise InputError(f"{self.path / 'summary.json'}: not of format {FORMAT}; a newer tdflex may open it")
        return summary

    def inventories(self) -> dict[str, Inventory]:
        return self._read("feeders.json", _INVENTORIES.validate_json) if (self.path / "feeders.json").exists() else {}

    def record(self, step: int) -> StepRecord:
        return self._read(_step_file(step), StepRecord.model_validate_json)

    def records(self) -> Iterator[StepRecord]:
        return map(self.record, range(self.finished_steps()))

    def finished_steps(self) -> int:
        return next(step for step in count() if not (self.path / _step_file(step)).exists())

    def table_digests(self) -> dict[str, str]:
        return {table: self.table_digest(table) for table in COLUMNS}

    def table_digest(self, table: str) -> str:
        """By which a reader knows that a table is still as the run wrote it."""
        with suppress(OSError), (self.path / f"{table}.csv").open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
        return ""

    def checkpoints(self, federate: str) -> Checkpoints:
        return Checkpoints(self.path / "checkpoints" / federate)

    def _read(self, name: str, parse: Callable[[bytes], Any]) -> Any:
        try:
            return parse((self.path / name).read_bytes())
        except (OSError, ValueError) as error:
            reason = error.strerror if isinstance(error, OSError) else "it is damaged"
            raise InputError(f"{self.path / name}: cannot be read ({reason}); restore it, or run again") from None


def _step_file(step: int) -> str:
    return f"steps/{step:06}.json"


class Journal:
    """Writes steps as they finish, and keeps the tables and the summary in line with them."""

    def __init__(
        self, folder: RunFolder, scenario: Scenario, progress: Callable[[int], None] = lambda done: None
    ) -> None:
        self.folder, self._scenario, self._progress, self._versions = folder, scenario, progress, versions()
        self.times = [stamp.isoformat(" ") for stamp in scenario.time.stamps(scenario.time.steps)]
        self.inventories, self._summary_due = folder.inventories(), 0.0
        self.ledger = Ledger(scenario, self.inventories)

    def replay(self, tables: bool) -> None:
        """Take in the steps that are on disk, and write the tables again from them if asked."""
        self.ledger = Ledger(self._scenario, self.inventories)
        path, pattern = self.folder.path, ".{}.new"
        try:
            if tables:
                start_tables(self._scenario, path, pattern)
            for record in self.folder.records():
                self.ledger.add(record)
                if tables:
                    append_tables(record, self.inventories, path, pattern)
            for table in COLUMNS if tables else ():
                (path / pattern.format(table)).replace(path / f"{table}.csv")
        finally:
            for table in COLUMNS:
                (path / pattern.format(table)).unlink(missing_ok=True)

    def begin(self, inventories: dict[str, Inventory]) -> None:
        write_atomically(self.folder.path / "feeders.json", _INVENTORIES.dump_json(inventories))
        self.inventories = inventories
        self.replay(tables=False)

    def add(self, record: StepRecord) -> None:
        if record.step < self.ledger.steps:  # a resumed run repeats the start of an unfinished window
            return
        write_atomically(self.folder.path / _step_file(record.step), record.model_dump_json())
        append_tables(record, self.inventories, self.folder.path)
        self.ledger.add(record)
        if (now := time.monotonic()) >= self._summary_due:
            self.summarise(UNFINISHED)
            self._summary_due = now + (time.monotonic() - now) / SUMMARY_SHARE
        if record.ac and record.ac.fault:
            log.warning("step %d: the AC flows did not settle: %s", record.step, record.ac.fault)
        for name, each in record.feeders.items():
            for text in each.notices():
                log.warning("step %d, feeder %s: %s", record.step, name, text)
        self._progress(self.ledger.steps)

    def summarise(self, error: str | None, references: Mapping[str, Ledger | str] = {}, **more: Any) -> None:
        """A reference is its ledger, or the reason that it has none."""
        ledger, kept = self.ledger, {name: each for name, each in references.items() if isinstance(each, Ledger)}
        parts = {name: each.cost_parts(ledger) for name, each in {"coordinated": ledger, **kept}.items()}
        uncertainty = self._scenario.uncertainty
        summary = {
            "format": FORMAT,
            "status": "failed" if error else "complete",
            "error": error,
            "steps": ledger.steps,
            "fallback_steps": ledger.fallback_steps,
            "cost": {
                name: sum(parts[name].values()) if name in parts else None for name in ["coordinated", *references]
            },
            "cost_parts": parts,
            "saving": saving(ledger, references, drawn=uncertainty.samples > 1 or not uncertainty.delta),
            "validation": ledger.validation,
            **ledger.ac,
            "references": {
                name: {"error": each}
                if isinstance(each, str)
                else {"validation": each.validation, "fallback_steps": each.fallback_steps, **each.ac}
                for name, each in references.items()
            },
            "seconds": dict(ledger.seconds),
            **more,
            "versions": self._versions,
        }
        write_atomically(self.folder.path / "summary.json", json.dumps(summary, indent=1, allow_nan=False))
