"""Drawing the linear limits in until an offer keeps the true ones in AC, at each row's own worst case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcore.errors import SolverError
from tdflex.agents.aggregator.probing import Findings
from tdflex.agents.aggregator.window import Window

MAX_ROUNDS = 12  # two or three are usual; margins that still grow by then do not converge
NEEDED_SHARE, NEEDED_PU = 1.03, 2e-6  # the slack that passes, over the AC error: probes miss a little of the worst
GIVEN_SHARE, GIVEN_PU = 1.07, 2e-5  # the margin that is set, which is more, so that the next offer passes at once
SPARE_SHARE, SPARE_PU = 0.02, 1e-4  # of a binding row's swing: a margin with more to spare is worth another solve
EASED = 0.7  # share of its AC error by which a limit moves out, where the linear model is on the safe side
NEWTON_ROUNDS = 3  # in which margins count on the error shrinking; after them they must be safe as measured


@dataclass(frozen=True, eq=False)
class Margins:
    """By how much (T, 2, m) the lower and the upper limit of a window's network rows are drawn in.

    With `easing`, a margin may be negative: voltages rise less than the linear model says. That is sound for a single
    offer, which is probed as a whole, but not for the parts of a hull, between which the error is smaller.
    """

    pu: np.ndarray
    wanted: np.ndarray  # by the offers probed last, whatever earlier ones needed
    easing: bool = False
    rounds: int = 0
    held: bool = False  # whether those offers keep every limit in AC, so that they need not be solved again
    binding: bool = False  # whether some limit held them back

    @classmethod
    def none(cls, window: Window, easing: bool = False) -> "Margins":
        zeros = np.zeros((window.T, 2, len(window.periods[0].constant)))
        return cls(zeros, zeros, easing)

    @classmethod
    def carried(cls, pu: np.ndarray, easing: bool) -> "Margins":
        """Margins that were measured on another offer count as the first round's."""
        return cls(pu, pu, easing, rounds=1)


def passes(found: Findings) -> bool:
    """Whether an offer keeps every limit in AC."""
    needed = np.maximum(found.error * NEEDED_SHARE, found.error * (1 + EASED) / 2) + NEEDED_PU
    return bool((found.slack >= needed).all())


def tighten(margins: Margins, findings: Sequence[Findings]) -> Margins:
    """The next margins, after offers that were solved under these have been probed."""
    held, generous, binds = True, False, False
    wanted = np.full_like(margins.pu, -np.inf if margins.easing else 0)
    for found in findings:
        held &= passes(found)
        wanted = np.maximum(wanted, _margin(found, newton=margins.rounds < NEWTON_ROUNDS))
        spare = SPARE_SHARE * found.swing + SPARE_PU
        binding = found.slack < margins.pu + spare
        generous |= bool((binding & (margins.pu > wanted + spare)).any())
        binds |= bool(binding.any())
    # The first margins are measured on another offer, so they may fall once. After that they only grow.
    generous &= margins.rounds == 1 and len(findings) == 1
    pu = wanted if generous or not margins.rounds else np.maximum(margins.pu, wanted)
    if not held and margins.rounds + 1 >= MAX_ROUNDS:
        raise SolverError(f"the offer still broke a limit in AC after {MAX_ROUNDS} rounds of tightening")
    return Margins(pu, wanted, margins.easing, margins.rounds + 1, held and not generous, binds)


def _margin(found: Findings, newton: bool) -> np.ndarray:
    error, swing = found.error, found.swing
    margin = np.maximum(error * GIVEN_SHARE, error * EASED) + GIVEN_PU
    # The error goes with the square of the swing, so it shrinks as the margin takes effect: a Newton step.
    shrinking = np.where((error > 0) & (swing > 2 * error) & newton, 2 * error / (swing + 1e-12), 0)
    return margin - np.clip(margin - found.slack, 0, None) * shrinking / (1 + shrinking)
