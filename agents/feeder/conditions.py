"""The conditions of a period as they turn out: measured values where there are any, and random errors elsewhere."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexcore.problems.uncertainty import sample_ball
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import PV_COLUMN, SOURCE
from tdflex.agents.model.uncertainty import SOURCE_V, UncertaintyModel

ROUNDING = 1e-9  # a realized value this near to the uncertainty set counts as inside it


def stream(seed: int, feeder: str, purpose: str, step: int = 0) -> np.random.Generator:
    """A random generator that depends on these arguments alone, and not on other feeders or earlier draws."""
    return np.random.default_rng([seed, zlib.crc32(feeder.encode()), zlib.crc32(purpose.encode()), step])


@dataclass(frozen=True, eq=False)
class RealizedConditions:
    """The conditions of one period, in each of S samples.

    Attributes
    ----------
    scale : (S, entries) array
        The multipliers of the network's loads, its generators and its source's voltage.
    pv_pu : (S, devices) array
        The PV availability at each device, as a share of its rating.
    outdoor_c : (S,) array
        The outdoor temperature.
    pv_outside_set : (S, devices) array of bool
        Where the sample lies outside the uncertainty set in such a way that a sound offer may ask PV for more than is
        available.
    """

    scale: np.ndarray
    pv_pu: np.ndarray
    outdoor_c: np.ndarray
    pv_outside_set: np.ndarray

    @classmethod
    def of(cls, model: FeederModel, step: int, levels: np.ndarray) -> "RealizedConditions":
        """The conditions for these values (S, columns) of the network's profiles, at the forecast temperature.

        No sample is marked as outside the set.
        """
        profiles = model.network_profiles
        pv_columns = []
        pv_shares = []
        for device in model.devices:
            column, share = profiles.device_pv.get(device.name, (PV_COLUMN, 1.0))
            pv_columns.append(column)
            pv_shares.append(share)
        return cls(
            scale=levels[:, profiles.column],
            pv_pu=np.clip(levels.real[:, pv_columns] * pv_shares, 0, 1),
            outdoor_c=np.full(len(levels), model.profiles.outdoor_c[step]),
            pv_outside_set=np.zeros((len(levels), len(model.devices)), dtype=bool),
        )


@dataclass(frozen=True, eq=False)
class Draw:
    """A step's S samples. The first is the realized one, from which the run goes on. The others are for validation.

    Attributes
    ----------
    zeta : (S, K) array
        The forecast errors.
    levels : (S, columns) array
        The value of each of the network's profiles.
    conditions : RealizedConditions
        What the network and the devices meet.
    inside : bool
        Whether the realized sample lies in the uncertainty set.
    """

    zeta: np.ndarray
    levels: np.ndarray
    conditions: RealizedConditions
    inside: bool


def draw(
    model: FeederModel,
    measured: Mapping[str, np.ndarray],
    seed: int,
    step: int,
    samples: int,
    source: float | None = None,
) -> Draw:
    """Draw a step's samples.

    Parameters
    ----------
    measured : mapping of arrays
        Measured series, by the name of their axis or as `outdoor_c`. They decide the realized sample alone.
    samples : int
        Their number S, with the realized one. The others alternate between the boundary of the unit ball and a
        uniform draw inside it.
    source : float or None
        The realized level of the source's voltage, where a transmission power flow decides it.
    """
    uncertainty = model.uncertainty
    known_levels = {
        column: measured[axis][step] for column, axis in enumerate(uncertainty.axis_of_role) if axis in measured
    }
    realized = _realized_error(uncertainty, step, known_levels, stream(seed, model.name, "realized", step))
    if source is not None:
        # The other errors are not shrunk for this one, so that they are the same whatever is dispatched.
        known_levels[SOURCE] = source
        if SOURCE_V in uncertainty.axes:
            centre, width = uncertainty.centre_and_width(step)
            realized[uncertainty.axes.index(SOURCE_V)] = (source - centre[SOURCE].real) / width[SOURCE].real

    on_boundary = np.arange(samples - 1)[:, None] % 2 == 0
    others = sample_ball(stream(seed, model.name, "sampled", step), (samples - 1, uncertainty.K), on_boundary)
    zeta = uncertainty.clip_pv_error(step, np.vstack([realized, others]))
    levels = uncertainty.levels(step, zeta)

    # A known value stands even if no zeta gives it, as on an axis of zero width. It is then outside the set.
    inside = np.linalg.norm(zeta[0]) <= 1 + ROUNDING
    for column, level in known_levels.items():
        inside &= abs(levels[0, column].real - level) <= ROUNDING
        levels[0, column] = level * (1 + 1j) if np.iscomplexobj(levels) else level
    conditions = RealizedConditions.of(model, step, levels)
    if not inside:
        conditions.pv_outside_set[0] = conditions.pv_pu[0] < _planned_pv_pu(model, step, zeta[0]) - ROUNDING
    if "outdoor_c" in measured:  # the set has no axis for temperature
        inside &= abs(conditions.outdoor_c[0] - measured["outdoor_c"][step]) <= ROUNDING
        conditions.outdoor_c[0] = measured["outdoor_c"][step]
    return Draw(zeta, levels, conditions, bool(inside))


def _planned_pv_pu(model: FeederModel, step: int, zeta: np.ndarray) -> np.ndarray:
    """The availability (devices,) that a policy counts on under the error `zeta` (K,).

    It responds to the nearest error inside the set. So it may count on more than there is even if the PV error alone
    lies within its range, and only the errors together do not.
    """
    nearest_inside = zeta / max(float(np.linalg.norm(zeta)), 1)
    levels = model.uncertainty.levels(step, nearest_inside[None])
    return RealizedConditions.of(model, step, levels).pv_pu[0]


def _realized_error(
    uncertainty: UncertaintyModel, step: int, measured_levels: Mapping[int, float], rng: np.random.Generator
) -> np.ndarray:
    """The realized zeta (K,), given the measured levels of some columns of the profiles.

    On a measured axis, zeta = (level - centre) / width. The other entries are those of a uniform draw from the unit
    ball, times sqrt(1 - |measured zeta|^2), so that they never push a measured error out of the set.
    """
    centre, width = uncertainty.centre_and_width(step)
    measured_zeta = {}  # by the position of the axis
    for column, level in measured_levels.items():
        axis = uncertainty.axis_of_role[column]
        if axis in uncertainty.axes:
            half_range = width[column].real
            error = (level - centre[column].real) / half_range if half_range else 0.0
            measured_zeta[uncertainty.axes.index(axis)] = error

    measured_squared = np.square(list(measured_zeta.values())).sum()
    zeta = sample_ball(rng, (1, uncertainty.K), False)[0]
    zeta *= np.sqrt(max(1 - measured_squared, 0))
    for position, error in measured_zeta.items():
        zeta[position] = error
    return zeta
