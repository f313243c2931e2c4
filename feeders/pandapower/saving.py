"""A pandapower network from a caller's memory, as the file that stands for it."""

import pandapower as pp

from flexcore.errors import InputError
from tdflex.feeders.pandapower.opening import quiet


def as_json(net: pp.pandapowerNet, label: str) -> str:
    """The text of the network's JSON file. Messages call the network `label`."""
    try:
        with quiet():
            return str(pp.to_json(net))
    except Exception as error:  # pandapower lets through whatever its encoders raise
        raise InputError(f"{label}: pandapower.to_json cannot save it ({error}); remove what it names") from error
