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
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")  # what errors="surrogateescape" makes of a byte that is not UTF-8
_NOT_ASCII = re.compile("[^\0-\x7f]")

log = logging.getLogger(__name__)


def read_bytes(path: str | Path, max_mb: int = MAX_FILE_MB) -> bytes:
    """The file's content. A file that is absent, unreadable or larger than `max_mb` raises `InputError`."""
    path = Path(path)
    max_bytes = max_mb * 2**20
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        neighbours = [other.name for other in path.parent.glob("*")]
        remedy = suggestion(path.name, neighbours) or "check the path"
        raise InputError(f"{path}: no such file; {remedy}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read ({reason}); name a readable file") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_mb} MB; keep only the part that the study needs")
    return data


def read_text(path: str | Path, max_mb: int = MAX_FILE_MB) -> str:
    """The file's text, as `decode` gives it."""
    return decode(read_bytes(path, max_mb), str(path))


def decode(data: bytes, name: str) -> str:
    """Text with no byte-order mark, and with lines that end in a line feed. `name` is the file's, for messages."""
    encoding = _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name}: byte {error.start} is not valid {encoding}; save it again as UTF-8") from None
        text = _decode_windows_1252(data)
        if "\0" not in text:
            # No file says which code page it uses. They all agree on digits, so only names can suffer.
            message = "%s, line %d: not UTF-8, so read as Windows-1252; save the file as UTF-8 if names look wrong"
            log.warning(message, name, data.count(b"\n", 0, error.start) + 1)
    text = text.rstrip("\x1a")  # the end-of-file mark that DOS tools append
    if "\0" in text:
        raise InputError(f"{name}: not a text file, or damaged; save it again as UTF-8 text")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark states, or UTF-16 if about every other byte is zero, as in Latin text."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:4096]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(sample) / 4:
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def _decode_windows_1252(data: bytes) -> str:
    """Decode the whole file as Windows-1252, or only the stray bytes of a file that is mostly UTF-8."""

    def decode_byte(escaped: re.Match[str]) -> str:
        return bytes([ord(escaped[0]) - 0xDC00]).decode("cp1252", errors="replace")

    text = data.decode("utf-8", errors="surrogateescape")
    mostly_utf8 = 2 * len(_ESCAPED_BYTE.findall(text)) < len(_NOT_ASCII.findall(text))
    if mostly_utf8:
        return _ESCAPED_BYTE.sub(decode_byte, text)
    return data.decode("cp1252", errors="replace")
