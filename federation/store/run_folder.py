"""Reading and writing a run folder.

`steps/` holds a file for each finished step. The tables and the summary can always be made again from those.
"""

import hashlib
import json
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from flexcore.errors import InputError
from tdflex.agents.messages.schema import Inventory
from tdflex.federation.scenario.fleet_keys import FleetCounts
from tdflex.federation.scenario.keys import Feeder, Scenario
from tdflex.federation.scenario.loading import dump_scenario, load_scenario
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.federation.store.checkpoints import Checkpoints
from tdflex.federation.store.ledger import Ledger
from tdflex.federation.store.records import COLUMNS, StepRecord, append_tables, start_tables
from tdflex.federation.store.saving import Baselines
from tdflex.federation.store.summary import FORMAT, make_summary
from tdflex.feeders.files.error_text import listed

log = logging.getLogger("tdflex")

RUN_FILES = ("summary.json", "scenario.yaml", "inputs.json", "feeders.json", "broker.json", "report.html")
RUN_SUBFOLDERS = ("steps", "references", "checkpoints", "logs")
# How the first release behaved, which had none of these feeder keys.
FIRST_RELEASE_KEYS = {"controls": "frozen", "own_pv": "stated", "outside_limits": "error"}
UNFINISHED = "the run has not finished"
SUMMARY_TIME_SHARE = 0.05  # the most of a run's time that updating summary.json may take, on a slow disk

_INVENTORIES = TypeAdapter(dict[str, Inventory])


def with_first_release_defaults(keys: Feeder) -> Feeder:
    """A feeder whose FIRST_RELEASE_KEYS, where it does not set them, are as the first release behaved."""
    unset = {key: value for key, value in FIRST_RELEASE_KEYS.items() if key not in keys.model_fields_set}
    return keys.model_copy(update=unset)


class RunFolder:
    """The files of one run. The folder need not exist yet."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser().absolute()

    @classmethod
    def fresh(cls, label: str) -> "RunFolder":
        """A new folder under runs/, which no other run has."""
        stem = f"{label}-{datetime.now():%Y%m%d-%H%M%S}"
        for number in count(1):
            name = stem if number == 1 else f"{stem}-{number}"
            folder = cls(Path("runs") / name)
            with suppress(FileExistsError):
                folder.path.mkdir(parents=True)
                break
        return folder

    @property
    def exists(self) -> bool:
        """Whether a run was started here."""
        return (self.path / "inputs.json").is_file()

    @property
    def complete(self) -> bool:
        return (self.path / "summary.json").is_file() and self.summary()["status"] == "complete"

    @property
    def resumable(self) -> bool:
        """Whether `tdflex run` started every federate. External ones keep no checkpoints."""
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
        """Refuse a folder in which a run would replace files, unless they are a run's and `overwrite` is set."""
        tables = [f"{table}.csv" for table in COLUMNS]
        taken = [name for name in (*RUN_FILES, *RUN_SUBFOLDERS, *tables) if (self.path / name).exists()]
        if taken and not self.exists:
            raise InputError(f"{self.path}: a run would overwrite {listed(taken)}; choose another folder")
        if taken and not overwrite:
            resume = "continue it with --resume, " if self.resumable else ""
            raise InputError(
                f"{self.path}: already holds a run; {resume}replace it with --overwrite, or choose another folder"
            )

    def create(self, scenario: Scenario, fingerprints: Mapping[str, str], overwrite: bool) -> None:
        """Clear away any earlier run, and write the scenario and the fingerprints of its inputs."""
        self.check_free(overwrite)
        for name in RUN_SUBFOLDERS:
            shutil.rmtree(self.path / name, ignore_errors=True)
        # inputs.json marks the folder as a run's, so it is never deleted and is written first.
        for name in RUN_FILES:
            if name != "inputs.json":
                (self.path / name).unlink(missing_ok=True)
        write_atomically(self.path / "inputs.json", json.dumps(fingerprints, indent=1))
        self.describe(scenario)

    def check_same(self, fingerprints: Mapping[str, str]) -> None:
        """Refuse a scenario that differs from the run's, in a key or in a file's content."""
        stored = self.fingerprints()
        if not stored:
            raise InputError(f"{self.path}: cannot resume, as tdflex run did not start it; start a new run")
        changed = [key for key in stored if stored[key] != fingerprints.get(key)]
        # Other new keys are no change, since a later release may fingerprint more.
        added_feeders = [key for key in fingerprints if key.endswith(".name") and key not in stored]
        if changed or added_feeders:
            raise InputError(
                f"{self.path}: cannot resume, because the scenario has changed in {listed(changed + added_feeders)}; "
                "restore it, or start a new run in another folder"
            )

    def describe(self, scenario: Scenario) -> None:
        """Write scenario.yaml."""
        write_atomically(self.path / "scenario.yaml", dump_scenario(scenario))

    def fingerprints(self) -> dict[str, str]:
        """The fingerprints of the inputs that the run started with, by scenario key."""
        return self._read("inputs.json", json.loads) if self.exists else {}

    def scenario(self) -> Scenario:
        """The run's scenario. A stored one names every key that its release had."""
        scenario = load_scenario(self.path / "scenario.yaml")
        feeders = tuple(with_first_release_defaults(keys) for keys in scenario.feeders)
        return scenario.model_copy(update={"feeders": feeders})

    def relocate(self, scenario: Scenario) -> None:
        """Store the same scenario again, with the paths that its files have today."""
        feeders = []
        for stored, keys in zip(self.scenario().feeders, scenario.feeders, strict=True):
            if isinstance(stored.devices, FleetCounts):  # a generated fleet stays described by its counts
                keys = keys.model_copy(update={"devices": stored.devices})
            feeders.append(keys)
        self.describe(scenario.model_copy(update={"feeders": tuple(feeders)}))

    def summary(self) -> dict[str, Any]:
        if not (self.path / "summary.json").is_file():
            raise InputError(f"{self.path}: not a run folder, as it has no summary.json; name one that tdflex run made")
        summary = self._read("summary.json", json.loads)
        if not isinstance(summary, dict) or summary.get("format") != FORMAT:
            raise InputError(f"{self.path / 'summary.json'}: not of format {FORMAT}; a newer tdflex may open it")
        return summary

    def inventories(self) -> dict[str, Inventory]:
        """Each feeder's devices and nodes, by its name. There are none until the first step is recorded."""
        if not (self.path / "feeders.json").exists():
            return {}
        return self._read("feeders.json", _INVENTORIES.validate_json)

    def record(self, step: int) -> StepRecord:
        return self._read(_step_file(step), StepRecord.model_validate_json)

    def records(self) -> Iterator[StepRecord]:
        """The finished steps in order, read one at a time."""
        return map(self.record, range(self.finished_steps()))

    def finished_steps(self) -> int:
        steps = 0
        while (self.path / _step_file(steps)).exists():
            steps += 1
        return steps

    def table_digests(self) -> dict[str, str]:
        return {table: self.table_digest(table) for table in COLUMNS}

    def table_digest(self, table: str) -> str:
        """A hash of the table's file, by which a reader knows that it is still as the run wrote it."""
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
    """Writes steps as they finish, and keeps the tables and the summary in line with them.

    Parameters
    ----------
    folder : RunFolder
    scenario : Scenario
    progress : callable, optional
        It is called after each new step, with the number of finished steps.
    """

    def __init__(
        self, folder: RunFolder, scenario: Scenario, progress: Callable[[int], None] = lambda done: None
    ) -> None:
        self.folder = folder
        self.times = [stamp.isoformat(" ") for stamp in scenario.time.stamps(scenario.time.steps)]
        self.inventories = folder.inventories()
        self.ledger = Ledger(scenario, self.inventories)
        self._scenario = scenario
        self._progress = progress
        self._summary_due = 0.0  # by time.monotonic

    def begin(self, inventories: dict[str, Inventory]) -> None:
        """Store the feeders' inventories, and add up any steps that an interrupted run has left."""
        write_atomically(self.folder.path / "feeders.json", _INVENTORIES.dump_json(inventories))
        self.inventories = inventories
        self.replay(tables=False)

    def replay(self, tables: bool) -> None:
        """Add up the steps that are on disk afresh. With `tables`, also write the tables again from them."""
        self.ledger = Ledger(self._scenario, self.inventories)
        path = self.folder.path
        draft = ".{}.new"  # the old tables stay until the new ones are whole
        try:
            if tables:
                start_tables(self._scenario, path, draft)
            for record in self.folder.records():
                self.ledger.add(record)
                if tables:
                    append_tables(record, self.inventories, path, draft)
            if tables:
                for table in COLUMNS:
                    (path / draft.format(table)).replace(path / f"{table}.csv")
        finally:
            for table in COLUMNS:
                (path / draft.format(table)).unlink(missing_ok=True)

    def add(self, record: StepRecord) -> None:
        """Store a finished step, and warn of its fallbacks and violations."""
        if record.step < self.ledger.steps:  # a resumed run repeats the start of an unfinished window
            return
        write_atomically(self.folder.path / _step_file(record.step), record.model_dump_json())
        append_tables(record, self.inventories, self.folder.path)
        self.ledger.add(record)
        self._summarise_if_due()

        if record.ac and record.ac.fault:
            log.warning("step %d: the AC flows did not converge: %s", record.step, record.ac.fault)
        for name, feeder in record.feeders.items():
            for notice in feeder.notices():
                log.warning("step %d, feeder %s: %s", record.step, name, notice)
        self._progress(self.ledger.steps)

    def _summarise_if_due(self) -> None:
        started = time.monotonic()
        if started >= self._summary_due:
            self.summarise(UNFINISHED)
            writing_seconds = time.monotonic() - started
            self._summary_due = started + writing_seconds / SUMMARY_TIME_SHARE

    def summarise(self, error: str | None, baselines: Baselines | None = None, **extra: Any) -> None:
        """Write summary.json.

        Parameters
        ----------
        error : str or None
            Why the run is not complete, or None if it is.
        baselines : mapping of str to Ledger or str, optional
            Each baseline's ledger, or the reason why it could not be run.
        **extra
            Further entries of the summary.
        """
        summary = make_summary(self._scenario, self.ledger, baselines or {}, error, extra)
        write_atomically(self.folder.path / "summary.json", json.dumps(summary, indent=1, allow_nan=False))
