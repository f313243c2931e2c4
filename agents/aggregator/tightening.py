"""Drawing the linear limits in until an offer keeps the true ones in AC, at each row's own worst case."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexcore.errors import SolverError
from flexcore.offers.offer import Offer
from flexcore.problems.problem import Problem
from tdflex.agents.aggregator.probing import Probe
from tdflex.agents.aggregator.window import Window

MAX_ROUNDS = 12
NEEDED, GIVEN = (1.03, 2e-6), (1.07, 2e-5)  # margins as (share of the AC error, p.u.): to pass, and when raised
SPARE = 0.02  # share of its swing that a binding row's margin may have to spare before the offer is solved again
EASED = 0.7  # share of its AC error by which a limit moves out, where the linear model is on the safe side


class Tightening:
    """The margins (T, 2, m) on the lower and the upper limit of a window's network rows.

    With `easing`, a margin may be negative: voltages rise less than the linear model says. That is sound for a single
    offer, which is probed as a whole, but not for the parts of a hull, between which the error is smaller.
    """

    def __init__(self, window: Window, tolerance_mw: float = 0.0, easing: bool = False) -> None:
        self.window, self.tolerance_mw, self.easing = window, tolerance_mw, easing
        self.margins = np.zeros((window.T, 2, len(window.periods[0].constant)))
        self.wanted = self.margins  # by the offers probed last, whatever earlier ones needed
        self.binding = False  # whether some limit held those offers back
        self.rounds = 0

    def start_from(self, margins: np.ndarray) -> None:
        """Take margins that were measured on another offer as the first round's."""
        self.margins, self.rounds = margins, 1

    def problem(self) -> Problem:
        return self.window.problem(self.margins).with_tolerance(self.tolerance_mw)

    def holds(self, offers: Sequence[Offer]) -> bool:
        """Whether the offers keep every limit in AC. If not, `problem` has new margins and is to be solved."""
        held, generous, wanted = True, False, np.full_like(self.margins, -np.inf if self.easing else 0)
        self.binding = False
        for offer in offers:
            for t, block in enumerate(offer.problem.blocks):
                slack, error, swing = Probe(self.window, offer, block).measure()
                held &= bool((slack >= np.maximum(error * NEEDED[0], error * (1 + EASED) / 2) + NEEDED[1]).all())
                wanted[t] = np.maximum(wanted[t], self._margin(slack, error, swing))
                spare = SPARE * swing + 1e-4
                binding = slack < self.margins[t] + spare
                generous |= bool((binding & (self.margins[t] > wanted[t] + spare)).any())
                self.binding |= bool(binding.any())
        # The first margins are measured on another offer, so they may fall once. After that they only grow.
        generous &= self.rounds == 1 and len(offers) == 1
        self.margins = wanted if generous or not self.rounds else np.maximum(self.margins, wanted)
        held, self.wanted = held and not generous, wanted
        self.rounds += 1
        if not held and self.rounds >= MAX_ROUNDS:
            raise SolverError(f"the offer still broke a limit in AC after {MAX_ROUNDS} rounds of tightening")
        return held

    def _margin(self, slack: np.ndarray, error: np.ndarray, swing: np.ndarray) -> np.ndarray:
        margin = np.maximum(error * GIVEN[0], error * EASED) + GIVEN[1]
        # The error goes with the square of the swing, so it shrinks as the margin takes effect: a Newton step.
        shrinking = np.where((error > 0) & (swing > 2 * error) & (self.rounds < 3), 2 * error / (swing + 1e-12), 0)
        return margin - np.clip(margin - slack, 0, None) * shrinking / (1 + shrinking)

    def recentred(self, offer: Offer) -> "Tightening":
        """Linearised at the offer's centre, with the margins that it needs there."""
        window = self.window.about(self.window.by_period(offer.policy.gamma))
        fresh = Tightening(replace(window, tilt_mw=window.levelling(offer)), self.tolerance_mw, self.easing)
        fresh.holds([replace(offer, problem=fresh.problem())])
        return fresh
