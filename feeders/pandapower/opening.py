"""Opening pandapower networks: bundled ones by name, and JSON and Excel files of any pandapower version."""

import copy
import difflib
import inspect
import logging
import random
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import pandapower as pp
import pandapower.networks

from flexcore.errors import InputError

PREFIX = "pandapower:"
MAX_FILE_MB = 500
UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")


@contextmanager
def quiet() -> Iterator[None]:
    """Silence pandapower. What matters among its warnings is checked here and reported by name."""
    level_before = logging.getLogger("pandapower").manager.disable
    logging.disable(logging.CRITICAL)  # its modules set levels of their own, so the parent's level is not enough
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level_before)


def read_pandapower(source: str | Path) -> pp.pandapowerNet:
    """The network called "pandapower:NAME", or the one in a .json or .xlsx file."""
    if str(source).lower().startswith(PREFIX):
        return copy.deepcopy(_bundled(str(source)[len(PREFIX) :].strip()))
    path = Path(source)
    suffix = path.suffix.lower()
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(
            f"{path}: a pickle can run code when it is loaded, so it is not read. If you trust it, convert it: "
            "pandapower.to_json(pandapower.from_pickle(old), new)"
        )
    if suffix not in (".json", ".xlsx"):
        raise InputError(f"{path}: expected pandapower:NAME, a pandapower .json or .xlsx file, or for a feeder a .dss")
    if not path.is_file():
        raise InputError(f"{path}: no such file; check the path")
    try:
        _check_size(path)
        with quiet():
            net = pp.from_excel(str(path)) if suffix == ".xlsx" else _from_json(path)
    except InputError:
        raise
    except Exception as error:  # pandapower lets through whatever its parsers raise
        writer = "to_excel" if suffix == ".xlsx" else "to_json"
        raise InputError(
            f"{path}: not a readable pandapower network ({type(error).__name__}: {str(error)[:200]}); "
            f"save it again with pandapower.{writer}"
        ) from error
    if not isinstance(net, pp.pandapowerNet) or not len(net.bus):
        raise InputError(f"{path}: holds no pandapower network with buses; save one with pandapower.to_json")
    return net


def _check_size(path: Path) -> None:
    """Refuse a file that is too large. An Excel file is a zip archive, so its unpacked size counts too."""
    size = path.stat().st_size
    if path.suffix.lower() == ".xlsx" and size <= MAX_FILE_MB * 1e6:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > MAX_FILE_MB * 1e6:
        raise InputError(
            f"{path}: holds {size / 1e6:.0f} MB, and the limit is {MAX_FILE_MB} MB; save it without results or profiles"
        )


def _from_json(path: Path) -> object:
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw.startswith(UTF16_MARKS) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    # A controller class from the author's own code must not stop the network from opening: it is never run.
    net = pp.from_json_string(text, convert=False, ignore_unknown_objects=True)
    if isinstance(net, pp.pandapowerNet):
        pp.convert_format(net)
    return net


@lru_cache(maxsize=4)  # pandapower takes a second to open even the smallest
def _bundled(name: str) -> pp.pandapowerNet:
    maker = _maker(name)
    # The Kerber networks draw their cable types at random, and every process must see the same network.
    state = random.getstate()
    random.seed(0)
    try:
        with quiet():
            net = maker()
    finally:
        random.setstate(state)
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{PREFIX}{name}: this function does not give a network; name one that does")
    return net


def _maker(name: str) -> Callable[[], object]:
    """The function of pandapower.networks that has this name."""
    makers = {}
    for key, function in inspect.getmembers(pandapower.networks, inspect.isfunction):
        is_own = function.__module__.startswith("pandapower.networks") and not key.startswith("_")
        if is_own and _needs_no_arguments(function):
            makers[key] = function
    if name in makers:
        return makers[name]

    first_word = re.split(r"[^\w]", name)[0]
    if first_word in makers or "(" in name:
        raise InputError(
            f"{PREFIX}{name}: a bundled network takes no arguments here; make it in Python, save it with "
            f'pandapower.to_json(pandapower.networks.{first_word}(...), "feeder.json"), and name that file'
        )
    if inspect.isfunction(getattr(pandapower.networks, name, None)):
        raise InputError(f"{PREFIX}{name}: it needs arguments; make it in Python, and save it with pandapower.to_json")
    nearest = difflib.get_close_matches(name.lower(), makers, n=1, cutoff=0.4)
    hint = f"did you mean {PREFIX}{nearest[0]}?" if nearest else "name a function of pandapower.networks"
    raise InputError(f"{PREFIX}{name}: pandapower has no such network; {hint}")


def _needs_no_arguments(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True
