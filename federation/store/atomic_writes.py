"""Writing files so that a crash or a full disk never leaves half of one."""

import os
from contextlib import suppress
from pathlib import Path

from flexcore.errors import TdflexError


def write_atomically(path: Path, content: str | bytes, private: bool = False) -> None:
    """Write a temporary file, and rename it to `path`. Only its owner can read a `private` file."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch(0o600 if private else 0o666)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise _cannot_write(path, error) from None


def append_atomically(path: Path, text: str) -> None:
    """Append to an existing file. If that fails, the file is cut back to its earlier size."""
    size = None
    try:
        size = path.stat().st_size
        with path.open("ab") as file:
            file.write(text.encode())
    except OSError as error:
        if size is not None:
            with suppress(OSError):
                os.truncate(path, size)
        raise _cannot_write(path, error) from None


def _cannot_write(path: Path, error: OSError) -> TdflexError:
    return TdflexError(f"{path}: cannot be written ({error.strerror or error}); free some space, or check the folder")
