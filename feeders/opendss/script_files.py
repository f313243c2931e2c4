"""Finding and reading the files that an OpenDSS script names, and keeping a fingerprint of their contents."""

import codecs
import hashlib
import os
import re
from pathlib import Path

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.text import ROOT_VARIABLE, decode, read_bytes
from tdflex.feeders.opendss.tokens import Token, tokenize

_ARRAY_IN_FILE = re.compile(r"\s*(sng|dbl)?file\s*=", re.IGNORECASE)
_BETWEEN_COLUMNS = re.compile(r"\s*,\s*|\s+")


class ScriptFiles:
    """The files of one script. In each method, `place` is the file and line to name in an error."""

    def __init__(self) -> None:
        self.folder = Path()  # where a relative name starts
        self.variables: dict[str, str] = {}  # from the command Var; a name may be one of these
        self.found: list[Path] = []  # every file and folder that was looked up
        self._digests: list[bytes] = []

    @property
    def fingerprint(self) -> str:
        """A hash of every file that was read, in order. Windows and Unix line endings give the same hash."""
        return hashlib.sha256(b"".join(self._digests)).hexdigest()

    def substitute(self, value: str) -> str:
        """The value of the script's variable of this name, or else the value itself."""
        return self.variables.get(value.lower(), value)

    def find(self, name: str, place: str, is_folder: bool = False) -> Path:
        """The file or folder as Windows would find it: with either kind of slash, and in any letter case."""
        name = self.substitute(name).strip().replace("\\", "/")
        if name.startswith("/"):
            name = os.environ.get(ROOT_VARIABLE, "") + name
        for spelling in (name, name + ".dss"):
            path = self.folder
            for part in Path(spelling).parts:
                matches = _names_in_any_case(path, part)
                if len(matches) > 1:
                    raise InputError(f"{place}: {name} could be {' or '.join(matches)}; write the exact name")
                path /= matches[0]
            exists = path.is_dir() if is_folder else path.is_file()
            if exists:
                self.found.append(path)
                return path
        kind = "folder" if is_folder else "file"
        raise InputError(f"{place}: no {kind} {name} in {self.folder}; correct the name, relative to that folder")

    def read_bytes(self, path: Path) -> bytes:
        """The file's contents, which also enter the fingerprint."""
        data = read_bytes(path)
        self._digests.append(hashlib.sha256(data.replace(b"\r\n", b"\n")).digest())
        return data

    def read_text(self, path: Path) -> str:
        data = self.read_bytes(path)
        # Zero bytes that make up under 1% of a file are too few for UTF-16. EPRI's files have some at line ends.
        if 0 < 100 * data.count(b"\0") < len(data):
            data = data.replace(b"\0", b"")
        try:
            data.decode()
        except UnicodeDecodeError:
            if b"\0" not in data:
                # Most feeders are saved as Windows-1252, so it is converted here, without the warning of `decode`.
                data = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace").encode()
        return decode(data, str(path))

    def with_array_inlined(self, token: Token, place: str) -> str:
        """The parameter's text, with an array such as (file=day.csv col=2) written out."""
        if not _ARRAY_IN_FILE.match(token.value):
            return token.text
        source, *options = tokenize(token.value)
        path = self.find(source.value, place)
        try:
            if source.name == "file":
                values = self._text_column(path, options)
            else:
                dtype = "<f4" if source.name == "sngfile" else "<f8"
                numbers = np.frombuffer(self.read_bytes(path), dtype)
                values = [repr(number) for number in numbers.tolist()]
        except (IndexError, ValueError) as error:
            raise InputError(
                f"{place}: {path.name} does not hold the array that this line asks for; check it"
            ) from error
        array = f"[{' '.join(values)}]"
        return f"{token.name}={array}" if token.name else array

    def _text_column(self, path: Path, options: list[Token]) -> list[str]:
        """One column of a text file. The options are column= and header=, and their first letters are enough."""
        columns = [option.value for option in options if option.name.startswith("c")]
        column = int(columns[0]) if columns else 1
        has_header = any(option.name.startswith("h") and option.value[:1] in "yYtT" for option in options)
        lines = self.read_text(path).split("\n")
        if has_header:
            lines = lines[1:]
        rows = [line.strip() for line in lines if line.strip()]
        return [_BETWEEN_COLUMNS.split(row)[column - 1] for row in rows]


def _names_in_any_case(folder: Path, name: str) -> list[str]:
    """The folder's entries that differ from `name` only in case. It is `name` alone if that exists, or if none does."""
    if (folder / name).exists() or not folder.is_dir():
        return [name]
    matches = sorted(entry.name for entry in folder.iterdir() if entry.name.lower() == name.lower())
    return matches or [name]
