"""Which regulators are at a stop, and the forecast errors at which that changes.

A *regime* says for each regulator whether it holds its target or presses against its lowest or its highest tap. The
voltages are smooth within a regime, and have a kink between two.
"""

import numpy as np

from flexcore.problems.uncertainty import unit
from tdflex.feeders.grid.power_flows import Flows, Grid


def wanted_taps(grid: Grid, flows: Flows) -> np.ndarray:
    """The tap (S, regulators) that each ideal regulator would take in these flows if it had no stops."""
    if not grid.bank.regulators:
        return np.zeros((len(flows.readings), 0))
    return grid.ideal.wanted(flows.positions.T, flows.readings.T).T


def regimes_of(grid: Grid, flows: Flows) -> np.ndarray:
    """(S, regulators): -1 where a regulator presses against its lowest tap, 1 against its highest, and otherwise 0."""
    wanted = wanted_taps(grid, flows)
    if not wanted.size:
        return wanted
    free = grid.ideal.free(flows.positions.T, flows.readings.T).T
    return np.where(free, 0, np.where(wanted > grid.bank.highest[grid.ideal.indices], 1, -1))


def regime_samples(grid: Grid, flows: Flows) -> list[int]:
    """Flows in different regimes: the first, and those in which a regulator wants its lowest or its highest tap."""
    regimes = regimes_of(grid, flows)
    wanted = wanted_taps(grid, flows)[:, np.ptp(regimes, axis=0) > 0]
    by_regime: dict[bytes, int] = {}
    for sample in (0, *wanted.argmin(axis=0), *wanted.argmax(axis=0)):
        by_regime.setdefault(regimes[sample].tobytes(), int(sample))
    return list(by_regime.values())


def errors_at_kinks(grid: Grid, zeta: np.ndarray, flows: Flows) -> np.ndarray:
    """Errors (n, K) at which a regulator just reaches a stop, from the `flows` for the errors `zeta` (S, K).

    A voltage can peak there, as where line-drop compensation raises it with the load until the taps run out. With the
    wanted tap fitted as t0 + g zeta, the kink is a plane whose point nearest to zero is c = (stop - t0) g / |g|^2. Each
    of `zeta` is moved to the nearest point where that plane meets the boundary of the unit ball.
    """
    regimes = regimes_of(grid, flows)
    wanted = wanted_taps(grid, flows)
    terms = np.column_stack([np.ones(len(zeta)), zeta])
    errors = [np.zeros((0, zeta.shape[1]))]
    for regulator, k in enumerate(grid.bank.regulators):
        for side, stop in ((-1, grid.bank.lowest[k]), (1, grid.bank.highest[k])):
            at_stop = regimes[:, regulator] == side
            if at_stop.all() or not at_stop.any():
                continue
            fit = np.linalg.lstsq(terms, wanted[:, regulator])[0]
            normal = unit(fit[1:])
            distance = np.clip((stop - fit[0]) / np.linalg.norm(fit[1:]), -1, 1)
            along_plane = unit(zeta - np.outer(zeta @ normal, normal))
            errors.append(distance * normal + np.sqrt(1 - distance**2) * along_plane)
    return np.vstack(errors)
