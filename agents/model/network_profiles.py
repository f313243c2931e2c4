"""The time series that drive a network, and which of them each load and generator follows."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from flexcore.problems.uncertainty import classify
from tdflex.feeders.grid.network import Network

# The columns with which every table of profiles begins. Their numbers are also the roles that any column can have.
LOAD_COLUMNS = [0, 1, 2]  # the load classes
PV_COLUMN = 3  # PV availability
SOURCE = 4  # the source's voltage, as a multiple of the stated one
STEADY = 5  # always 1, for a generator that stays at its stated power
IDLE = 6  # always 0, for a generator that is off


@dataclass(frozen=True, eq=False)
class NetworkProfiles:
    """The forecast of the network's *scale*: one multiplier for each load, then each generator, then the source.

    Entry i of the scale at a step is `forecast[step, column[i]]`.

    Attributes
    ----------
    forecast : (steps, columns) array
        The seven standard columns, and then the network's own profiles. If it has any, the table is complex: the real
        part multiplies real power, and the imaginary part reactive power.
    role : (columns,) array
        For each column, the standard column whose kind of forecast error it has.
    column : (entries,) array
        The column that each entry of the scale follows.
    device_pv : mapping
        For each PV device with a profile of its own, by name: its column, and its availability where that is 1.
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
        """Assign a column to every load and generator of a network.

        Parameters
        ----------
        series : (steps, 5) array
            The three load classes, the PV availability and the source's voltage.
        own_pv : {"marked", "all", "stated"}
            Which of the network's generators follow the PV availability: those marked as PV, all but storage, or none.
        taken : collection of int
            The generators that have become controlled devices, and so are off in the network.
        shapes : ((steps, m) array, mapping) or None
            The network's own profiles, and which of them each entry of the scale follows, if it has one.
        """
        generator_roles = [_generator_role(generator.kind, own_pv) for generator in network.generators]
        entry_role = np.array([*classify(network.load_mw), *generator_roles, SOURCE])
        steps = len(series)
        forecast = np.column_stack([series, np.ones(steps), np.zeros(steps)])
        role = list(range(IDLE + 1))
        column = entry_role.copy()

        if shapes:
            # A shape gets one column for each role among the entries that follow it, since their errors differ.
            shape_values, shape_of_entry = shapes
            added_columns: dict[tuple[int, int], int] = {}
            for entry, shape in shape_of_entry.items():
                if entry_role[entry] == IDLE:
                    continue
                key = (shape, entry_role[entry])
                if key not in added_columns:
                    added_columns[key] = len(role)
                    role.append(entry_role[entry])
                column[entry] = added_columns[key]
            added_shapes = [shape for shape, _ in added_columns]
            forecast = np.hstack([forecast * (1 + 1j), shape_values[:steps, added_shapes]])

        device_pv = {}
        for number in taken:
            generator = network.generators[number]
            entry = len(network.load_mw) + number
            has_own_profile = column[entry] > IDLE
            if has_own_profile and generator.device:
                stated_share = 1e3 * generator.p_mw / float(str(generator.device["p_max_kw"]))
                device_pv[str(generator.device["name"])] = (int(column[entry]), stated_share)
            column[entry] = IDLE
        return cls(forecast, np.array(role), column, device_pv)


def _generator_role(kind: str, own_pv: str) -> int:
    if own_pv == "stated":
        return STEADY
    if kind == "storage":
        return IDLE
    if kind == "pv" or own_pv == "all":
        return PV_COLUMN
    return STEADY
