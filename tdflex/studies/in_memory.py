"""pandapower nets and pandas tables in a scenario. Each is copied to a file, so that every process reads the same."""

import hashlib
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from flexcore.errors import InputError
from tdflex.federation.scenario.keys import Scenario
from tdflex.federation.scenario.loading import Overrides, Source, load_scenario
from tdflex.federation.store.atomic_writes import write_atomically
from tdflex.feeders.series.keys import ProfileKeys

FOLDER = "inputs"
SERIES_KEYS = {*ProfileKeys.model_fields, "source_v_pu"} - {"weather"}  # these take a mapping with `file`, not a path
MAX_DEPTH = 8  # deeper than any key of a scenario; it ends the search of a mapping that holds itself
MAX_STEM_CHARACTERS = 80
DIGEST_CHARACTERS = 12


class InputCopies:
    """Copies nets and tables to files in the folder `inputs` of a study.

    A file's name has a digest of its content, so a copy that an earlier run relies on is never replaced. If a `with`
    block ends in an InputError, the new copies that no run uses are removed, along with the folders made for them.

    Parameters
    ----------
    study_folder : callable
        Returns the study's folder. It is called only if there is something to copy, so it may make the folder.
    """

    def __init__(self, study_folder: Callable[[], Path]) -> None:
        self._study_folder = study_folder
        self._created: list[Path] = []  # each folder comes before what it holds

    def __enter__(self) -> "InputCopies":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._created and isinstance(error, InputError):
            self._remove_unused()

    def load(self, source: Source, overrides: Overrides) -> Scenario:
        return load_scenario(self.with_paths(source), self.with_paths(overrides))

    def with_paths(self, value: Any, key: str = "", depth: int = 0) -> Any:
        """Return `value` with each net and table in it replaced by the path of its copy. `key` is its dotted key."""
        if _is_pandapower_net(value):
            from tdflex.feeders.pandapower.saving import as_json

            return self._write(key, as_json(value, key), ".json")
        if isinstance(value, pd.DataFrame | pd.Series):
            last_key = key.rpartition(".")[2]
            path = self._write(key, _as_csv(value, last_key), ".csv")
            return {"file": path} if last_key in SERIES_KEYS else path
        if depth >= MAX_DEPTH:
            return value
        if isinstance(value, Mapping):
            return {name: self.with_paths(item, f"{key}.{name}".lstrip("."), depth + 1) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.with_paths(item, f"{key}.{index}", depth + 1) for index, item in enumerate(value)]
        return value

    def _write(self, key: str, content: str, suffix: str) -> str:
        stem = re.sub(r"[^\w.]", "_", key)[:MAX_STEM_CHARACTERS]
        digest = hashlib.sha256(content.encode()).hexdigest()[:DIGEST_CHARACTERS]
        path = self._study_folder().absolute() / FOLDER / f"{stem}-{digest}{suffix}"
        from_the_root = [*reversed(path.parents), path]
        self._created += [each for each in from_the_root if not each.exists()]
        write_atomically(path, content)
        return str(path)

    def _remove_unused(self) -> None:
        scenario_file = self._study_folder() / "scenario.yaml"
        stored_scenario = scenario_file.read_bytes() if scenario_file.is_file() else b""
        for path in reversed(self._created):
            with suppress(OSError):  # a folder that still holds something stays
                if path.is_dir():
                    path.rmdir()
                elif path.name.encode() not in stored_scenario:
                    path.unlink()


@contextmanager
def scratch_scenario(source: Source, overrides: Overrides) -> Iterator[Scenario]:
    """Load the scenario of a study that has no folder. The copies last as long as the `with` block."""
    with tempfile.TemporaryDirectory(prefix="tdflex-") as scratch:
        yield InputCopies(lambda: Path(scratch)).load(source, overrides)


def _is_pandapower_net(value: Any) -> bool:
    """pandapower is slow to import, and a caller who has a net has imported it."""
    net_class = getattr(sys.modules.get("pandapower"), "pandapowerNet", None)
    return net_class is not None and isinstance(value, net_class)


def _as_csv(table: "pd.DataFrame | pd.Series", key: str) -> str:
    """An index that only numbers the rows is left out. Any other holds the devices' names, or the times."""
    if isinstance(table, pd.Series):
        table = table.to_frame("load" if table.name is None else table.name)
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    index = table.index
    if index.nlevels > 1:
        return str(table.to_csv(lineterminator="\n"))

    default_label = "name" if key == "devices" else "time"
    label = index.name or default_label
    only_numbers_rows = index.name is None and pd.api.types.is_integer_dtype(index)
    keep_index = not only_numbers_rows and label not in table.columns
    return str(table.to_csv(index=keep_index, index_label=label, lineterminator="\n"))
