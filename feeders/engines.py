"""Reading a distribution network with the engine that suits its file, and checking what was read."""

import ctypes
import os
import re
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Literal

import numpy as np

from flexcore.errors import InputError
from tdflex.feeders.files.text import read_bytes
from tdflex.feeders.grid.network import Network

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# The modules whose `read(source, label, unbalanced)` takes each kind of file. They are imported only when needed.
MATPOWER = "tdflex.feeders.matpower.reader"
OPENDSS = "tdflex.feeders.opendss.reader"
PANDAPOWER = "tdflex.feeders.pandapower.reader"
READERS = {
    ".dss": OPENDSS,
    ".m": MATPOWER,
    ".json": PANDAPOWER,
    ".xlsx": PANDAPOWER,
    # pandapower's reader refuses pickles, and says how to convert them.
    ".p": PANDAPOWER,
    ".pkl": PANDAPOWER,
    ".pickle": PANDAPOWER,
}
INCLUDES = "tdflex.feeders.opendss.includes"
BUNDLED = "pandapower:"
# A master script, whatever its extension, has a line that makes the circuit or reads the file that does.
OPENDSS_LINE = re.compile(
    rb"""(^|[\r\n])[ \t]*(new[ \t]+(object[ \t]*=[ \t]*)?["']?circuit\.|(redirect|compile)[ \t]+\S)""", re.IGNORECASE
)
BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xfe\xff"  # the bytes of UTF-8's and UTF-16's
AGREEMENT_PU = 1e-5  # with the engine: in each voltage, and in substation power as a share of the load
AGREEMENT_MW = 1e-6  # is allowed beyond that share, for a network with next to no load


def read_network(
    source: "str | Path | pandapowerNet", phases: Literal["balanced", "unbalanced"] = "balanced"
) -> Network:
    """Read a distribution network, and check that tdflex's model of it agrees with its engine.

    Parameters
    ----------
    source : str, Path or pandapowerNet
        "pandapower:NAME", a pandapower net or file, a MATPOWER case, or an OpenDSS script.
    phases : {"balanced", "unbalanced"}
        How a pandapower network is solved. An OpenDSS script is always unbalanced.
    """
    if phases not in ("balanced", "unbalanced"):
        raise InputError(f"phases is {phases!r}; use balanced or unbalanced")
    if isinstance(source, str | Path):
        label = str(source)
        module = _reader_of(label)
    else:
        label = "the pandapower network"
        module = PANDAPOWER
    network: Network = _imported(module, label).read(source, label, phases == "unbalanced")
    check_against_engine(network, label)
    return network


def network_files(source: str) -> list[Path]:
    """The further files that a network's file needs, and the folders that it enters."""
    if _reader_of(source) != OPENDSS:
        return []
    return _imported(INCLUDES, source).included(Path(source))


def _imported(module: str, label: str) -> ModuleType:
    if module in (OPENDSS, INCLUDES) and "dss" not in sys.modules:
        _pin_environment()
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if error.name not in ("opendssdirect", "dss"):
            raise
        raise InputError(f"{label}: reading it needs OpenDSS; run: pip install 'OpenDSSDirect.py>=0.9.4'") from error


def _reader_of(source: str) -> str:
    path = Path(source)
    if source.lower().startswith(BUNDLED):
        return PANDAPOWER
    if path.suffix.lower() in READERS:
        return READERS[path.suffix.lower()]
    if os.path.isdir(path):  # noqa: PTH112 (Path's raises on a name that is too long)
        raise InputError(
            f"{source}: is a folder; name the network's file in it, which for OpenDSS is the master script"
        )
    # Without zeros and a byte-order mark, the commands look the same in every encoding.
    content = read_bytes(path).replace(b"\0", b"").lstrip(BYTE_ORDER_MARKS)
    if OPENDSS_LINE.search(content):
        return OPENDSS
    raise InputError(
        f"{source}: not a network that tdflex reads; name an OpenDSS master script (it has a New Circuit or Redirect "
        "line), a MATPOWER .m file, a pandapower .json or .xlsx file, or pandapower:NAME"
    )


def _pin_environment() -> None:
    """Give the process a list of its environment variables that is never freed.

    OpenDSS remembers where that list was when it was loaded, and reads it again in each new thread. The C library
    frees its own list when a variable is added, as importing pandapower does, and the process would then crash.
    """
    if sys.platform == "linux":
        libc = ctypes.CDLL(None)
        libc.malloc.restype = ctypes.c_void_p
        environ = ctypes.c_void_p.in_dll(libc, "environ")
        entries = ctypes.cast(environ, ctypes.POINTER(ctypes.c_void_p))
        count = 0
        while entries[count]:
            count += 1
        size = (count + 1) * ctypes.sizeof(ctypes.c_void_p)  # a null pointer ends the list
        environ.value = ctypes.memmove(libc.malloc(size), environ.value or 0, size)


def has_single_phase_loads(source: str) -> bool:
    """Whether it is a pandapower network whose loads differ by phase, which a balanced flow would even out."""
    if _reader_of(source) != PANDAPOWER:
        return False
    from tdflex.feeders.pandapower.opening import read_pandapower

    return bool(read_pandapower(source).asymmetric_load.in_service.any())


def check_against_engine(network: Network, label: str) -> None:
    """Refuse a network whose circuit does not reproduce the engine's flow: something in it was misunderstood."""
    try:
        grid = network.connect([])
    except RuntimeError as error:  # how SuperLU reports a singular matrix
        raise InputError(
            f"{label}: its admittance matrix is singular; look for a zero impedance, or a part with no path to ground"
        ) from error
    stated = np.ones((1, network.load_mw.size))
    batched = grid.flows(stated, np.zeros((1, 0)))
    engine = grid.engine_flow(stated[0], np.zeros(0))
    if not (batched.converged[0] and engine.converged[0]):
        solver = "tdflex's batched" if engine.converged[0] else f"the {network.engine}"
        raise InputError(
            f"{label}: {solver} power flow does not converge at the stated load of {network.load_mw.sum():.4g} MW; "
            "check the loads' units and the impedances"
        )
    gap_pu = np.abs(batched.v_pu - engine.v_pu)[0]
    gap_mw = abs(batched.p0_mw[0] - engine.p0_mw[0])
    allowed_mw = AGREEMENT_MW + AGREEMENT_PU * np.abs(network.load_mw).sum()
    if gap_pu.max() > AGREEMENT_PU or gap_mw > allowed_mw:
        raise InputError(
            f"{label}: tdflex's model of it differs from {network.engine} by {gap_pu.max():.2g} p.u. at node "
            f"{grid.nodes[gap_pu.argmax()]} and by {gap_mw:.2g} MW at the substation, so its results could not be "
            "trusted; look near that node for an element or option that docs/networks.md does not list"
        )
