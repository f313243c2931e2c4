"""Where a feeder's regulators and capacitors can come to rest in one period, with its devices off.

Regulators are taken as ideal, and their dead bands become an allowance. A capacitor that can rest in two states under
the period's errors is allowed for in both. One that cannot is held in its state by limits on what its sensors read.
"""

from dataclasses import dataclass

import numpy as np

from flexcore.errors import TdflexError
from flexcore.problems.uncertainty import unit
from tdflex.feeders.grid.power_flows import Flows, Grid, Linear

PLANNING_PU = 3e-7  # to which ideal flows are solved: far within the margins, and the dead bands are a thousandfold
SAFETY = 1.1  # on each allowance: a sensitivity to the regulators grows by the feeder's voltage drop, under a tenth
BETWEEN = 1.05  # on the reach of the errors that are tried, as the worst lies between them
SAME_WAY, MOST_WAYS = 0.995, 16  # errors are tried in the directions that are worst for some row, if this unalike
STEP_PU = 0.02  # a capacitor's own step, in the units of its sensors' rows: about what it does to a voltage


@dataclass(frozen=True, eq=False)
class ControlEquilibrium:
    """`positions` are the ideal taps and the capacitors' states at the forecast, and `settled` the real ones.

    `tried` are flows for errors all round the set, the forecast's first. `allowance` (2, outputs) is how far below and
    above them each voltage, current and control row can rest, and `switching` the capacitors' part of it. The control
    rows are the taps and the capacitors' readings, times `units`, and have `limits` (2, rows).
    """

    positions: np.ndarray
    settled: np.ndarray
    tried: Flows
    allowance: np.ndarray
    switching: np.ndarray
    units: np.ndarray
    limits: np.ndarray


def control_rows(grid: Grid, flows: Flows) -> np.ndarray:
    """(S, rows): the taps that the regulators want, even past their stops, and the capacitors' readings."""
    R = len(grid.bank.regulators)
    taps = grid.ideal.wanted(flows.positions.T, flows.readings.T).T if R else flows.readings[:, :0]
    return np.hstack([taps, flows.readings[:, R:]])


def reach(values: np.ndarray) -> np.ndarray:
    """The lowest and the highest (2, rows) of values (S, rows) for errors all round the set, the forecast's first."""
    return values[0] + BETWEEN * (np.array([values.min(axis=0), values.max(axis=0)]) - values[0])


def errors_to_try(linear: Linear) -> np.ndarray:
    """(S, K): no error, and both ways along each axis and along the directions that move the outputs most."""
    slopes, K = linear.per_direction, linear.per_direction.shape[1]
    ways, sizes = list(np.eye(K)), np.linalg.norm(slopes, axis=1)
    while len(ways) < K + MOST_WAYS:
        missed = sizes * SAME_WAY - np.abs(slopes @ np.transpose(ways)).max(axis=1)
        if not missed.max() > 1e-6:
            break
        ways.append(unit(slopes[missed.argmax()]))
    return np.vstack([np.zeros(K), ways, -np.array(ways)]) if sizes.any() else np.zeros((1, K))


def find_control_equilibrium(
    grid: Grid, scale: np.ndarray, directions: np.ndarray, injections: int, currents: bool
) -> ControlEquilibrium:
    """For the network's `scale` at the forecast, and how errors change it. `currents` says whether loading counts."""
    bank, off, nodes, R = grid.bank, np.zeros(injections), len(grid.nodes), len(grid.bank.regulators)
    settled = grid.flows(scale[None], off[None], mode="acting").positions[0]
    both_parts = (lambda current: np.outer([1, 1j], np.ones(len(current)))) if currents else None
    linear = grid.linearise(scale, off, directions, facing=both_parts, positions=settled, ideal=True)
    positions, zeta = linear.at.positions[0], errors_to_try(linear)
    tried = grid.flows(scale + zeta @ directions.T, np.tile(off, (len(zeta), 1)), positions, "ideal", PLANNING_PU)
    moves = [
        (k, way) for k in bank.capacitors for way in (1, -1) if bank.lowest[k] <= positions[k] + way <= bank.highest[k]
    ]
    others = positions + np.array([way * np.eye(len(bank))[k] for k, way in moves]).reshape(-1, len(bank))
    switched = grid.flows(np.tile(scale, (len(moves), 1)), np.tile(off, (len(moves), 1)), others, "ideal", PLANNING_PU)
    if not tried.converged.all():
        raise TdflexError("its power flow does not converge with devices off")

    branches = linear.facing.size // 2
    v_band, *current_bands, control_band = np.split(linear.band, nodes + branches * np.arange(3))
    band = np.concatenate([v_band, np.hypot(*current_bands), control_band])
    rows = control_rows(grid, tried)
    changes = [switched.v_pu - tried.v_pu[0], np.abs(switched.current_pu - tried.current_pu[0])[:, :branches]]
    shifts = np.nan_to_num(np.hstack([*changes, control_rows(grid, switched) - rows[0]]))
    left = np.array([bank.highest[k] - positions[k] if way > 0 else positions[k] - bank.lowest[k] for k, way in moves])

    # Each state that turns out to be possible widens what the others may read.
    own, ends, possible = slice(nodes + branches, None), reach(rows), np.zeros(len(moves), dtype=bool)
    while True:
        taken = shifts[possible] * left[possible, None]
        switching = np.array([np.maximum(-taken, 0).sum(axis=0), np.maximum(taken, 0).sum(axis=0)])
        allowance = SAFETY * (band + switching)
        limits = np.outer([-1, 1], np.full(rows.shape[1], np.inf))
        held = [
            not possible[m] and _hold(grid, k, way, shifts[m, own], ends, allowance[:, own], limits)
            for m, (k, way) in enumerate(moves)
        ]
        if sum(held) == (~possible).sum():
            break
        possible = ~np.array(held)

    # A tap stays off its stops, where the ideal model ends, unless the errors alone take it further.
    taps, units = list(bank.regulators), np.ones(rows.shape[1])
    limits[:, :R] = np.minimum(bank.lowest[taps], ends[0, :R]), np.maximum(bank.highest[taps], ends[1, :R])
    allowance[:, own][:, :R] = 0
    units[:R] = [abs(each.turns_per_tap) for each in bank.regulators.values()]
    units[R:] = STEP_PU / np.maximum(
        np.abs(shifts[:, own][:, R:]).max(axis=0, initial=0), 1e-3 * np.abs(rows[0, R:]) + 1e-9
    )
    return ControlEquilibrium(positions, settled, tried, allowance, SAFETY * switching, units, limits)


def _hold(
    grid: Grid, k: int, way: int, shift: np.ndarray, ends: np.ndarray, allowance: np.ndarray, limits: np.ndarray
) -> bool:
    """Whether capacitor k, if moved this `way`, would always move back. If so, `limits` are drawn in to keep it so."""
    low, high = ends[0] - allowance[0], ends[1] + allowance[1]
    triggers = [(each, grid.bank.sensors.index(each.sensor)) for each in grid.bank.capacitors[k].triggers]

    def keep(row: int, above: bool, threshold: float) -> bool:
        if above and low[row] > threshold:
            limits[0, row] = max(limits[0, row], threshold)
        elif not above and high[row] < threshold:
            limits[1, row] = min(limits[1, row], threshold)
        else:
            return False
        return True

    if not any(keep(row, each.above, each.threshold - shift[row]) for each, row in triggers if each.move == -way):
        return False
    # One that is called away as well as back hunts between the two, and may be caught in either.
    return all(keep(row, not each.above, each.threshold) for each, row in triggers if each.move == way)
