"""What moves a network in time: a few series, and which of them each load and generator follows."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from flexcore.problems.uncertainty import classify
from tdflex.feeders.grid.network import Network

# The first columns of every table, which are also the roles of all its columns. Load classes are 0, 1 and 2.
PV_COLUMN, SOURCE, STEADY, IDLE = 3, 4, 5, 6


@dataclass(frozen=True, eq=False)
class NetworkProfiles:
    """Entry i of the network's scale is `forecast[step, column[i]]`. A column's `role` says what kind of error it has.

    `device_pv` gives, for a device with a profile of its own, its column and the share of its rating for a 1 there.
    """

    forecast: np.ndarray
    role: np.ndarray
    column: np.ndarray
    device_pv: Mapping[str, tuple[int, float]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        network: Network,
        series: np.ndarray,
        own_pv: str = "marked",
        taken: Collection[int] = (),
        shapes: tuple[np.ndarray, Mapping[int, int]] | None = None,
    ) -> "NetworkProfiles":
        """`series` (n, 5) has the load classes, the sun and the source. `taken` generators have become devices.

        `shapes` are the network's own profiles (n, m), and which of them each entry of its scale follows.
        """
        loads = len(network.load_mw)
        roles = np.array(
            [*classify(network.load_mw), *(_role(each.kind, own_pv) for each in network.generators), SOURCE]
        )
        forecast, role = np.column_stack([series, np.ones(len(series)), np.zeros(len(series))]), list(range(IDLE + 1))
        column, device_pv = roles.copy(), {}
        if shapes:
            values, follows = shapes
            pairs = {entry: (shape, roles[entry]) for entry, shape in follows.items() if roles[entry] != IDLE}
            added = {pair: number for number, pair in enumerate(dict.fromkeys(pairs.values()), len(role))}
            column[list(pairs)] = [added[pair] for pair in pairs.values()]
            role += [each for _, each in added]
            forecast = np.hstack([forecast * (1 + 1j), values[: len(series), [shape for shape, _ in added]]])
        for number in taken:
            generator, own = network.generators[number], column[loads + number]
            if own > IDLE and (keys := generator.device):
                device_pv[str(keys["name"])] = int(own), 1e3 * generator.p_mw / float(str(keys["p_max_kw"]))
            column[loads + number] = IDLE
        return cls(forecast, np.array(role), column, device_pv)


def _role(kind: str, own_pv: str) -> int:
    if own_pv == "stated":
        return STEADY
    return IDLE if kind == "storage" else PV_COLUMN if kind == "pv" or own_pv == "all" else STEADY
