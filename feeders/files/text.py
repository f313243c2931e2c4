"""The one place where a user's file becomes text, whatever editor or spreadsheet saved it."""

import codecs
import logging
import re
from pathlib import Path

from flexcore.errors import InputError
from tdflex.feeders.files.error_text import suggestion

MAX_FILE_MB = 100
ROOT_VARIABLE = "TDFLEX_FILES_ROOT"  # on a worker: the folder that stands for the root in an OpenDSS script's paths

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

log = logging.getLogger(__name__)


def read_bytes(path: str | Path, max_mb: int = MAX_FILE_MB) -> bytes:
    path = Path(path)
    try:
        with path.open("rb") as file:
            data = file.read(max_mb * 2**20 + 1)
    except FileNotFoundError:
        neighbours = [other.name for other in path.parent.glob("*")]
        raise InputError(f"{path}: no such file; {suggestion(path.name, neighbours) or 'check the path'}") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be read ({getattr(error, 'strerror', error)}); name a readable file"
        ) from None
    if len(data) > max_mb * 2**20:
        raise InputError(f"{path}: larger than the limit of {max_mb} MB; keep only the part that the study needs")
    return data


def read_text(path: str | Path, max_mb: int = MAX_FILE_MB) -> str:
    return decode(read_bytes(path, max_mb), str(path))


def decode(data: bytes, name: str) -> str:
    """Text with no byte-order mark, and with lines that end in a line feed."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name}: byte {error.start} is not valid {encoding}; save it again as UTF-8") from None
        text = _windows_1252(data)
        if "\0" not in text:
            # No file says which code page it uses. They all agree on digits, so only names can suffer.
            message = "%s, line %d: not UTF-8, so read as Windows-1252; save the file as UTF-8 if names look wrong"
            log.warning(message, name, data.count(b"\n", 0, error.start) + 1)
    text = text.rstrip("\x1a")  # the end-of-file mark that DOS tools append
    if "\0" in text:
        raise InputError(f"{name}: not a text file, or damaged; save it again as UTF-8 text")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _windows_1252(data: bytes) -> str:
    """The whole file, unless it is mostly UTF-8 with a few bytes pasted in from elsewhere."""
    text = data.decode("utf-8", errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if 2 * len(stray.findall(text)) < len(re.findall("[^\0-\x7f]", text)):
        return stray.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", errors="replace"), text)
    return data.decode("cp1252", errors="replace")


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly-Latin text in UTF-16 has a zero in every other byte."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
