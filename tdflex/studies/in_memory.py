"""pandapower nets and pandas tables in a scenario. Each becomes a file, so that every process reads the same."""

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
SERIES_KEYS = {*ProfileKeys.model_fields, "source_v_pu"} - {"weather"}  # which take a mapping with `file`, not a path
MAX_DEPTH = 8  # beyond any key of a scenario, and an end to a mapping that holds itself


class Copies:
    """Keeps them under `home()`, which is asked only if there is one. Bad input removes those that no run uses.

    A name holds a digest of the content, so a copy that an earlier run relies on is never replaced.
    """

    def __init__(self, home: Callable[[], Path]) -> None:
        self._home, self._made = home, list[Path]()

    def __enter__(self) -> "Copies":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not (self._made and isinstance(error, InputError)):
            return
        described = self._home() / "scenario.yaml"
        in_use = described.read_bytes() if described.is_file() else b""
        for path in reversed(self._made):
            with suppress(OSError):
                if path.is_dir():
                    path.rmdir()
                elif path.name.encode() not in in_use:
                    path.unlink()

    def load(self, source: Source, overrides: Overrides) -> Scenario:
        return load_scenario(self.of(source), self.of(overrides))

    def of(self, value: Any, key: str = "", depth: int = 0) -> Any:
        """The same, with a path for each net and table in it. `key` is dotted."""
        if isinstance(value, getattr(sys.modules.get("pandapower"), "pandapowerNet", ())):
            from tdflex.feeders.pandapower.saving import as_json

            return self._keep(key, as_json(value, key), ".json")
        if isinstance(value, pd.DataFrame | pd.Series):
            last = key.rpartition(".")[2]
            path = self._keep(key, _as_csv(value, last), ".csv")
            return {"file": path} if last in SERIES_KEYS else path
        if isinstance(value, Mapping) and depth < MAX_DEPTH:
            return {name: self.of(item, f"{key}.{name}".lstrip("."), depth + 1) for name, item in value.items()}
        if isinstance(value, list | tuple) and depth < MAX_DEPTH:
            return [self.of(item, f"{key}.{k}", depth + 1) for k, item in enumerate(value)]
        return value

    def _keep(self, key: str, content: str, suffix: str) -> str:
        stem, digest = re.sub(r"[^\w.]", "_", key)[:80], hashlib.sha256(content.encode()).hexdigest()[:12]
        path = self._home().absolute() / FOLDER / f"{stem}-{digest}{suffix}"
        self._made += [each for each in (*reversed(path.parents), path) if not each.exists()]
        write_atomically(path, content)
        return str(path)


@contextmanager
def scratch_scenario(source: Source, overrides: Overrides) -> Iterator[Scenario]:
    """For a study that has no folder: the copies last as long as the block."""
    with tempfile.TemporaryDirectory(prefix="tdflex-") as scratch:
        yield Copies(lambda: Path(scratch)).load(source, overrides)


def _as_csv(given: "pd.DataFrame | pd.Series", key: str) -> str:
    """An index that only numbers the rows is left out. Any other holds the devices' names, or the times."""
    table = given.to_frame("load" if given.name is None else given.name) if isinstance(given, pd.Series) else given
    if isinstance(table.index, pd.PeriodIndex):
        table = table.to_timestamp()
    index = table.index
    if index.nlevels > 1:
        return str(table.to_csv(lineterminator="\n"))
    label = index.name or ("name" if key == "devices" else "time")
    numbering = index.name is None and pd.api.types.is_integer_dtype(index)
    return str(table.to_csv(index=not (numbering or label in table), index_label=label, lineterminator="\n"))
