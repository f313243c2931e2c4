"""What really happens in a period: measured values where there are any, and drawn errors for the rest."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexcore.problems.uncertainty import sample_ball
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.agents.model.network_profiles import PV_COLUMN, SOURCE
from tdflex.agents.model.uncertainty import SOURCE_V

ROUNDING = 1e-9


def stream(seed: int, feeder: str, purpose: str, step: int = 0) -> np.random.Generator:
    """Random numbers that depend on nothing else: not on other feeders, earlier steps or the number of samples."""
    return np.random.default_rng([seed, zlib.crc32(feeder.encode()), zlib.crc32(purpose.encode()), step])


@dataclass(frozen=True, eq=False)
class Conditions:
    """For S samples of one period: the network's scale (S, entries), each device's sun (S, devices), and the
    temperature outdoors (S,).
    """

    scale: np.ndarray
    pv_pu: np.ndarray
    outdoor_c: np.ndarray

    @classmethod
    def of(cls, model: FeederModel, step: int, levels: np.ndarray) -> "Conditions":
        """From the value (S, columns) of each of the model's series."""
        own = [model.network_profiles.device_pv.get(device.name, (PV_COLUMN, 1.0)) for device in model.devices]
        pv_pu = np.clip(levels.real[:, [column for column, _ in own]] * [share for _, share in own], 0, 1)
        return cls(
            levels[:, model.network_profiles.column], pv_pu, np.full(len(levels), model.profiles.outdoor_c[step])
        )


@dataclass(frozen=True, eq=False)
class Draw:
    """A step's samples, of which the first is what happens. `inside` says whether that lies in the error set."""

    zeta: np.ndarray
    levels: np.ndarray
    conditions: Conditions
    inside: bool


def draw(
    model: FeederModel,
    measured: Mapping[str, np.ndarray],
    seed: int,
    step: int,
    samples: int,
    source: float | None = None,
) -> Draw:
    """What is not `measured` is uniform in the ball. Every other one of the later samples lies on its boundary.

    `source` is the realized level of the source's voltage, where a transmission flow decides it. The loads and the sun
    do not make room for it, so that they are the same whatever is dispatched.
    """
    errors, count = model.uncertainty, samples - 1
    realized = sample_ball(stream(seed, model.name, "realized", step), (1, errors.K), False)[0]
    sampled = sample_ball(
        stream(seed, model.name, "sampled", step), (count, errors.K), np.arange(count)[:, None] % 2 == 0
    )
    centre, width = (part.real for part in errors.spread(step))
    values = {column: measured[name][step] for column, name in enumerate(errors.names) if name in measured}
    known = {errors.axes.index(errors.names[c]): c for c in values if errors.names[c] in errors.axes}
    told = [(values[c] - centre[c]) / width[c] if width[c] else 0.0 for c in known.values()]
    realized *= np.sqrt(max(1 - np.square(told).sum(), 0))  # a drawn error does not push a measured one outside
    realized[list(known)] = told
    if source is not None:
        values[SOURCE] = source
        if SOURCE_V in errors.axes:
            realized[errors.axes.index(SOURCE_V)] = (source - centre[SOURCE]) / width[SOURCE]
    zeta = errors.possible(step, np.vstack([realized, sampled]))
    levels = errors.levels(step, zeta)
    inside = np.linalg.norm(zeta[0]) <= 1 + ROUNDING
    for column, value in values.items():
        inside &= abs(levels[0, column].real - value) <= ROUNDING
        levels[0, column] = value * (1 + 1j) if np.iscomplexobj(levels) else value
    conditions = Conditions.of(model, step, levels)
    if "outdoor_c" in measured:  # the set has no axis for it
        inside &= abs(conditions.outdoor_c[0] - measured["outdoor_c"][step]) <= ROUNDING
        conditions.outdoor_c[0] = measured["outdoor_c"][step]
    return Draw(zeta, levels, conditions, bool(inside))
