"""Where a feeder's regulators and capacitors can come to rest in one period, with its devices off.

Real controls have whole steps and dead bands, so where they rest depends on where they came from. The aggregator needs
a smooth model. It takes each regulator as *ideal*, with a tap of any value that holds its reading at its target, and
each capacitor as staying in one state. This module finds what makes that model safe: an allowance by which the
network's limits are drawn in, and limits on the controls' own quantities. The allowance is taken to hold with the
devices acting too. As a safeguard, the aggregator's `period_model.py` finds the dead bands' effect on each voltage
again where it linearises, and takes the larger. The AC check's back-offs come on top.

In this module, *controls* are the network's regulators and capacitors, and not the devices' set-points.

The *control outputs* are each regulator's tap, and then the reading of each sensor that switches a capacitor. The
*outputs* are each node's voltage, then each branch's current if loading is limited, and then the control outputs.
"""

from dataclasses import dataclass

import numpy as np

from flexcore.errors import TdflexError
from tdflex.agents.model.extreme_errors import extreme_errors, range_over_errors, real_and_imaginary
from tdflex.agents.model.tap_stops import errors_at_kinks, regime_samples, regimes_of, wanted_taps
from tdflex.feeders.grid.control_bank import ControlBank
from tdflex.feeders.grid.power_flows import Flows, Grid, LinearModel

# The tolerance of flows with ideal regulators. It is far below the back-offs, and the dead bands are over a thousand
# times as wide.
PLANNING_PU = 3e-7
# The factor on each allowance. A sensitivity to a regulator grows about as the voltage drops, so this covers a
# further drop of a tenth.
SAFETY = 1.1
# A sensor's reading is scaled so that a capacitor's step moves it by this much, which is about what the step does to a
# voltage. Its constraints are then of the same size as the voltage constraints.
CAPACITOR_STEP_PU = 0.02
# In that scaling, a step is taken to move a reading by at least this share, so that the factor stays finite.
LEAST_STEP_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class ControlEquilibrium:
    """The resting point of a feeder's controls in one period, and how far from it they can be.

    Attributes
    ----------
    positions : (controls,) array
        The ideal taps and the capacitors' states, at the forecast.
    settled : (controls,) array
        Where the real controls rest at the forecast, if they start from the network's base flow.
    idle_flows : Flows
        Flows with ideal regulators, for errors all round the uncertainty set. The first has no error.
    regimes : (n, regulators) array
        The regimes, as in `tap_stops.py`, between which the errors move the regulators. The first is the forecast's.
    regime_errors : (n, K) array
        An error in each of them.
    allowance : (2, outputs) array
        How far below and how far above its value in the ideal model each output can be with the real controls. It
        is zero for the taps.
    switching : (2, outputs) array
        What capacitors in other states add to each output. For voltages, this is their part of `allowance`.
    output_scales : (control outputs,) array
        Factors that give each control output about the size of a voltage in p.u.
    limits : (2, control outputs) array
        The lower and the upper limits within which the ideal model holds, before `allowance` and `output_scales` are
        applied.
    """

    positions: np.ndarray
    settled: np.ndarray
    idle_flows: Flows
    regimes: np.ndarray
    regime_errors: np.ndarray
    allowance: np.ndarray
    switching: np.ndarray
    output_scales: np.ndarray
    limits: np.ndarray


@dataclass(frozen=True, eq=False)
class _CapacitorMoves:
    """Each single step, in or out, that some capacitor can take from its settled state.

    Attributes
    ----------
    capacitor : (moves,) array
        The capacitor's position among the controls.
    direction : (moves,) array
        1 to switch a step in, and -1 to switch one out.
    steps_left : (moves,) array
        How many steps the capacitor has in that direction.
    shift : (moves, outputs) array
        What the step does to each output, once the ideal regulators have responded. For a current it is the size of
        the phasor's change, which bounds its rise: currents have only upper limits.
    """

    capacitor: np.ndarray
    direction: np.ndarray
    steps_left: np.ndarray
    shift: np.ndarray


@dataclass(frozen=True)
class _ReadingLimit:
    """The condition that a control output stays `above` a threshold, or else below it."""

    output: int
    above: bool
    threshold: float

    def always_holds(self, lowest: np.ndarray, highest: np.ndarray) -> bool:
        """Whether it holds for all control outputs between `lowest` and `highest`."""
        if self.above:
            return bool(lowest[self.output] > self.threshold)
        return bool(highest[self.output] < self.threshold)


def find_control_equilibrium(
    grid: Grid, scale: np.ndarray, directions: np.ndarray, injections: int, currents: bool
) -> ControlEquilibrium:
    """Find the controls' resting point at the forecast, the allowance for other resting points, and their limits.

    For each output but the taps, the allowance in each direction is

        SAFETY (the effect of the regulators' dead bands + the effects of the capacitor steps that may be taken).

    It is a heuristic: the first term is linearised, and the second adds up steps that are solved one at a time.

    Parameters
    ----------
    scale : (entries,) array
        The multipliers of the network's loads, generators and source, at the forecast.
    directions : (entries, K) array
        Their derivative with respect to the forecast error zeta.
    injections : int
        The number of the devices' injections, which are all held at zero.
    currents : bool
        Whether the branches' currents are among the outputs.
    """
    bank = grid.bank
    devices_off = np.zeros(injections)

    # The real controls decide the capacitors' states. From there the ideal regulators go to their exact targets.
    settled = grid.flows(scale[None], devices_off[None], mode="acting").positions[0]
    current_axes = real_and_imaginary if currents else None  # the parts of each current that the linear model follows
    linear = grid.linearise(scale, devices_off, directions, current_axes=current_axes, positions=settled, ideal=True)
    positions = linear.at.positions[0]

    # How far the forecast errors alone move the taps and the readings
    zeta, idle_flows = _flows_round_the_set(grid, scale, directions, injections, linear)
    in_each_regime = regime_samples(grid, idle_flows)
    control_values = control_outputs_of(grid, idle_flows)
    control_range = range_over_errors(control_values)

    # How far the real controls can move each output from its value in the ideal model
    nodes = len(grid.nodes)
    branches = len(grid.branches) if currents else 0
    first_control_output = nodes + branches
    dead_band = _dead_band_effect(linear, nodes, branches)
    moves = _capacitor_moves(grid, scale, positions, injections, idle_flows, branches)
    switching, reading_limits = _switching_effect(bank, moves, dead_band, control_range)
    allowance = SAFETY * (dead_band + switching)

    # The taps' limits are on the ideal taps themselves, so they need no allowance.
    allowance[:, first_control_output : first_control_output + len(bank.regulators)] = 0
    return ControlEquilibrium(
        positions=positions,
        settled=settled,
        idle_flows=idle_flows,
        regimes=regimes_of(grid, idle_flows)[in_each_regime],
        regime_errors=zeta[in_each_regime],
        allowance=allowance,
        switching=SAFETY * switching,
        output_scales=_output_scales(bank, control_values[0], moves.shift[:, first_control_output:]),
        limits=_control_limits(bank, control_range, reading_limits),
    )


def control_outputs_of(grid: Grid, flows: Flows) -> np.ndarray:
    """The control outputs (S, control outputs) of these flows.

    A regulator at a stop is given the tap that it would take if it had none, so that the output goes on moving.
    """
    return np.hstack([wanted_taps(grid, flows), flows.readings[:, len(grid.bank.regulators) :]])


def _flows_round_the_set(
    grid: Grid, scale: np.ndarray, directions: np.ndarray, injections: int, linear: LinearModel
) -> tuple[np.ndarray, Flows]:
    """Errors (S, K) near every output's worst case, after a first one of zero, and their flows with the devices off.

    `linear` is the model at the forecast. Where errors take a regulator to a stop or off it, the outputs have other
    worst cases in each regime, and at the kinks between them.
    """
    positions = linear.at.positions[0]

    def flows_at(zeta: np.ndarray) -> Flows:
        flows = _ideal_idle_flows(grid, scale + zeta @ directions.T, positions, injections)
        if not flows.converged.all():
            raise TdflexError("its power flow does not converge with devices off")
        return flows

    zeta = extreme_errors(linear)
    flows = flows_at(zeta)
    in_other_regimes = regime_samples(grid, flows)[1:]
    if not in_other_regimes:
        return zeta, flows

    further = [errors_at_kinks(grid, zeta, flows)]
    for error in zeta[in_other_regimes]:
        tangent = grid.linearise(
            scale + directions @ error,
            np.zeros(injections),
            directions,
            current_axes=lambda _: linear.current_axes,
            positions=positions,
            ideal=True,
        )
        further.append(extreme_errors(tangent))
    zeta = np.vstack([zeta, np.unique(np.vstack(further), axis=0)])
    return zeta, flows_at(zeta)


def _ideal_idle_flows(grid: Grid, scales: np.ndarray, positions: np.ndarray, injections: int) -> Flows:
    """Flows for `scales` (S, entries) with the devices off, ideal regulators, and the capacitors at `positions`."""
    return grid.flows(scales, np.zeros((len(scales), injections)), positions, "ideal", PLANNING_PU)


def _dead_band_effect(linear: LinearModel, nodes: int, branches: int) -> np.ndarray:
    """How far each output (outputs,) moves, either way, as the regulators rest anywhere in their dead bands.

    The linear model has a current's real and imaginary parts. Their hypotenuse bounds the change in its magnitude.
    """
    voltage, real, imaginary, controls = np.split(
        linear.dead_band_bound, [nodes, nodes + branches, nodes + 2 * branches]
    )
    return np.concatenate([voltage, np.hypot(real, imaginary), controls])


def _capacitor_moves(
    grid: Grid, scale: np.ndarray, positions: np.ndarray, injections: int, idle_flows: Flows, branches: int
) -> _CapacitorMoves:
    """Solve one flow at the forecast for each step that a capacitor can take, and compare it with the flow without."""
    bank = grid.bank
    capacitors = []
    step_signs = []
    steps_left = []
    for k in bank.capacitors:
        for direction, stop in ((1, bank.highest[k]), (-1, bank.lowest[k])):
            if bank.lowest[k] <= positions[k] + direction <= bank.highest[k]:
                capacitors.append(k)
                step_signs.append(direction)
                steps_left.append(abs(stop - positions[k]))

    count = len(capacitors)
    moved_positions = np.tile(positions, (count, 1))
    for move, (k, direction) in enumerate(zip(capacitors, step_signs, strict=True)):
        moved_positions[move, k] += direction
    moved = _ideal_idle_flows(grid, np.tile(scale, (count, 1)), moved_positions, injections)

    voltage_shift = moved.v_pu - idle_flows.v_pu[0]
    current_shift = np.abs(moved.current_pu - idle_flows.current_pu[0])[:, :branches]
    control_shift = control_outputs_of(grid, moved) - control_outputs_of(grid, idle_flows)[0]
    # A step whose flow does not converge counts as having no effect.
    shift = np.nan_to_num(np.hstack([voltage_shift, current_shift, control_shift]))
    return _CapacitorMoves(np.array(capacitors), np.array(step_signs), np.array(steps_left), shift)


def _switching_effect(
    bank: ControlBank, moves: _CapacitorMoves, dead_band: np.ndarray, control_range: np.ndarray
) -> tuple[np.ndarray, list[_ReadingLimit]]:
    """Decide which capacitor moves must be allowed for, and rule out the others by limits on the readings.

    This is a fixed-point iteration that starts with no move possible. A move is ruled out if its capacitor would
    always switch back, wherever the errors, the dead bands and the possible moves put the readings. Otherwise it
    becomes possible, which widens the readings' range, so the others are examined again. The set of possible moves
    only grows, so the iteration ends.

    Returns how far (2, outputs) the possible moves can together lower and raise each output, each with all the steps
    that it has left, and the limits that keep the other moves ruled out.
    """
    control_outputs = slice(len(dead_band) - control_range.shape[1], None)
    possible = np.zeros(len(moves.shift), dtype=bool)
    while True:
        full_shift = moves.shift[possible] * moves.steps_left[possible, None]
        switching = np.array([np.maximum(-full_shift, 0).sum(axis=0), np.maximum(full_shift, 0).sum(axis=0)])
        below, above = SAFETY * (dead_band + switching)[:, control_outputs]
        lowest = control_range[0] - below
        highest = control_range[1] + above

        reading_limits = []
        newly_possible = []
        for move in np.flatnonzero(~possible):
            shift = moves.shift[move, control_outputs]
            limits = _limits_ruling_out(bank, moves.capacitor[move], moves.direction[move], shift, lowest, highest)
            if limits is None:
                newly_possible.append(move)
            else:
                reading_limits += limits
        if not newly_possible:
            return switching, reading_limits
        possible[newly_possible] = True


def _limits_ruling_out(
    bank: ControlBank, capacitor: int, direction: int, shift: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> list[_ReadingLimit] | None:
    """Limits on the readings under which a capacitor cannot rest one step away in this direction.

    Two things must hold for all control outputs between `lowest` and `highest`, or the result is None:

    - After the step, which adds `shift` to the control outputs, some trigger calls the capacitor back.
    - Before the step, no trigger calls for it. A capacitor that is called both ways hunts, and may be caught in either
      state.
    """
    called_back = []
    not_called = []
    for trigger in bank.capacitors[capacitor].triggers:
        # The regulators' sensors come first, one for each tap, so a sensor's position is that of its control output.
        output = bank.sensors.index(trigger.sensor)
        if trigger.move == direction:
            not_called.append(_ReadingLimit(output, not trigger.above, trigger.threshold))
        else:
            called_back.append(_ReadingLimit(output, trigger.above, trigger.threshold - shift[output]))

    always_called_back = [limit for limit in called_back if limit.always_holds(lowest, highest)]
    never_called = all(limit.always_holds(lowest, highest) for limit in not_called)
    if always_called_back and never_called:
        return [always_called_back[0], *not_called]
    return None


def _control_limits(bank: ControlBank, control_range: np.ndarray, reading_limits: list[_ReadingLimit]) -> np.ndarray:
    """The limits (2, control outputs) on the taps and the readings.

    A tap stays between its stops, where its regime ends. If the errors alone take it further, the devices may take it
    as far.
    """
    lowest, highest = control_range
    lower = np.full(len(lowest), -np.inf)
    upper = np.full(len(highest), np.inf)
    for limit in reading_limits:
        if limit.above:
            lower[limit.output] = max(lower[limit.output], limit.threshold)
        else:
            upper[limit.output] = min(upper[limit.output], limit.threshold)
    for output, k in enumerate(bank.regulators):
        lower[output] = min(bank.lowest[k], lowest[output])
        upper[output] = max(bank.highest[k], highest[output])
    return np.array([lower, upper])


def _output_scales(bank: ControlBank, at_forecast: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Factors from each control output to about p.u. of voltage, given its `shift` (moves, control outputs)."""
    per_tap = [abs(regulator.turns_per_tap) for regulator in bank.regulators.values()]
    readings = slice(len(per_tap), None)
    largest_step = np.abs(shift[:, readings]).max(axis=0, initial=0)
    least_step = LEAST_STEP_SHARE * np.abs(at_forecast[readings]) + 1e-9  # even for a reading of zero
    return np.concatenate([per_tap, CAPACITOR_STEP_PU / np.maximum(largest_step, least_step)])
