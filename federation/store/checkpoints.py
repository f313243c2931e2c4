"""One agent's state between windows, kept on disk so that a run can resume."""

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexcore.errors import InputError
from tdflex.federation.store.atomic_writes import write_atomically


@dataclass(frozen=True)
class Checkpoints:
    """A folder of files STEP.npz, each with the agent's state at the start of that step."""

    folder: Path

    def save(self, window: range, arrays: dict[str, np.ndarray]) -> None:
        """Save the state at the end of a window, and delete older checkpoints.

        The one from the window's start stays, because the run resumes there until the window has been recorded.
        """
        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        write_atomically(self.folder / f"{window.stop}.npz", content.getvalue())
        for path in self.folder.glob("*.npz"):
            if path.stem not in (str(window.start), str(window.stop)):
                path.unlink()

    def load(self, step: int) -> dict[str, np.ndarray]:
        path = self.folder / f"{step}.npz"
        try:
            with np.load(path, allow_pickle=False) as saved:
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: cannot be read ({error}), so the run cannot resume; start it again") from None
