"""Drawing the linear limits in until an offer keeps the true ones in AC, at each row's own worst case."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agents.window import Window, linearise
from flexcore.errors import SolverError
from flexcore.offer import Offer
from flexcore.problem import Problem, RowBlock
from flexcore.uncertainty import unit

MAX_ROUNDS = 12
NEAR = 0.3  # a row whose slack is under this share of its swing is probed
MAX_PROBES, MAX_REFINED = 48, 4  # in each period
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
        self.rounds = 0

    def problem(self) -> Problem:
        return self.window.problem(self.margins).with_tolerance(self.tolerance_mw)

    def holds(self, offers: Sequence[Offer]) -> bool:
        """Whether the offers keep every limit in AC. If not, `problem` has new margins and is to be solved."""
        held, generous, wanted = True, False, np.full_like(self.margins, -np.inf if self.easing else 0)
        for offer in offers:
            for t, block in enumerate(offer.problem.blocks):
                slack, error, swing = _Probe(self.window, offer, block).measure()
                held &= bool((slack >= np.maximum(error * NEEDED[0], error * (1 + EASED) / 2) + NEEDED[1]).all())
                wanted[t] = np.maximum(wanted[t], self._margin(slack, error, swing))
                spare = SPARE * swing + 1e-4
                generous |= bool(((slack < self.margins[t] + spare) & (self.margins[t] > wanted[t] + spare)).any())
        # The first margins are measured on too large an offer, so they may fall once. After that they only grow.
        generous &= self.rounds == 1 and len(offers) == 1
        self.margins = wanted if generous or not self.rounds else np.maximum(self.margins, wanted)
        held &= not generous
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
        window = self.window.about(self.window.by_period(offer.policy.gamma)).levelled(offer)
        fresh = Tightening(window, self.tolerance_mw, self.easing)
        fresh.holds([replace(offer, problem=fresh.problem())])
        return fresh


class _Probe:
    """AC flows at the worst cases of one period's rows. Each row counts twice: negated, and as it is."""

    def __init__(self, window: Window, offer: Offer, block: RowBlock) -> None:
        self.model, self.offer, self.block = window.model, offer, block
        self.step, self.period = window.step + block.period - 1, window.periods[block.period - 1]
        self.errors = offer.problem.K * (block.period - 1) + np.arange(offer.problem.K)
        self.upper = np.append(-self.period.rows.lower, self.period.rows.upper)

    def measure(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's slack (2, m) in the linear model, by how much AC's worst case is worse, and its swing."""
        offer = self.offer
        first = offer.problem.block_starts[self.block.period - 1]
        low, high = (end[first : first + len(self.block.Theta)] for end in offer.ranges)
        highest, swing = np.append(-low, high), np.tile(high - low, 2) / 2
        slack = self.upper - highest
        Y = self._coefficients(self.block.W, self.block.Theta)
        tightness = slack / (swing + 1e-3)
        near = np.argsort(tightness, kind="stable")[: max(1, int((tightness < NEAR).sum()))]
        rows, group = self._unalike(Y, near, 0.9995, MAX_PROBES)
        p_mw, zeta, ac = self._run(Y[rows])
        linear = _both((self.block.W @ p_mw.T).T + zeta @ self.block.Theta.T)
        # Where AC has no solution the point is taken to be well outside, so that the next offer is smaller.
        failed = np.isnan(ac).any(axis=1)
        ac[failed] = linear[failed]
        ac[failed, rows[failed]] += np.maximum(slack[rows[failed]], 0) + 0.2 * swing[rows[failed]] + 1e-3
        error = (ac - linear)[linear.argmax(axis=0), np.arange(len(slack))]
        error = np.maximum(error, ac.max(axis=0) - highest)
        # The linear worst case is not quite AC's: a row that the policy shields from a load error is exposed to it
        # again far from the centre. So the tightest rows are probed once more, by the AC slopes at their first probe.
        close = near[slack[near] - error[near] < 0.05 * swing[near] + np.abs(error[near])]
        close = close[np.argsort((slack - error)[close], kind="stable")] if swing.any() else close[:0]
        leaders, leader = self._unalike(Y, close, 0.9, MAX_REFINED)
        for k, row in enumerate(leaders):
            if not failed[at := group[row]]:
                there = linearise(self.model, self.step, p_mw[at], zeta[at]).rows
                slopes = self._coefficients(there.W, there.Theta)
                again = self._unalike(slopes, close[leader[close] == k], 0.9995, MAX_PROBES // 4)
                error = np.fmax(error, np.fmax.reduce(self._run(slopes[again[0]])[2]) - highest)
        return slack.reshape(2, -1), error.reshape(2, -1), swing.reshape(2, -1)

    def _coefficients(self, W: object, Theta: np.ndarray) -> np.ndarray:
        Y = W @ self.offer.policy.X[self.block.controls]
        Y[:, self.offer.policy.P.shape[1] + self.errors] += Theta
        return np.vstack([-Y, Y])

    def _run(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Set-points, load errors and AC rows where each of these rows is largest."""
        offer = self.offer
        z, zeta = offer.policy.worst(Y, offer.problem, offer.region)
        p_mw, now = offer.policy.setpoints(z, zeta, self.block.controls), zeta[:, self.errors]
        return p_mw, now, _both(self.period.values(self.model.flows(self.step, p_mw, now)))

    def _unalike(self, Y: np.ndarray, rows: np.ndarray, cosine: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The first few of `rows` that point different ways, and for each row of Y which of them is nearest."""
        width = self.offer.policy.P.shape[1] + self.offer.policy.L.shape[1]
        directions, chosen = unit(Y[rows, :width] + 1e-30), list[int]()
        likeness, nearest = np.full(len(rows), -2.0), np.zeros(len(Y), dtype=int)
        while len(chosen) < most and (likeness < cosine).any():
            first = int(np.argmax(likeness < cosine))
            alike = directions @ directions[first]
            nearest[rows[alike > likeness]] = len(chosen)
            likeness = np.maximum(likeness, alike)
            chosen.append(first)
        return rows[chosen], nearest


def _both(values: np.ndarray) -> np.ndarray:
    return np.hstack([-values, values])
