"""Searching an offer for the points at which each tight network row is worst in AC."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.problems.problem import ConstraintBlock
from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.period_model import linearise
from tdflex.agents.aggregator.window import Window

NEAR = 0.3  # a row whose slack is under this share of its swing is probed
MAX_PROBES, MAX_REFINED = 48, 4  # in each period
SCATTERED, MAX_CLIMBS = 12, 4  # for a shielded row: pairs of opposite trial points, and steps uphill from the best
STRIDES = np.array([0, 0.06, 0.15, 0.3, 0.45, 0.7, 1])[:, None]  # shares of a step that are tried
SETTLED_PU = 1e-6  # a gain that ends the climb
LEAST_SWING_PU = 1e-3  # added to a row's swing, so that a still row counts as near only when it truly is
SAME_POINT = 0.9995  # one probe serves every row that it takes to this share of its swing
SAME_SLOPES = 0.9  # one new linearisation, which costs many flows, serves rows that are this much alike
UNSOLVED_SHARE = 0.2  # of its swing, by which a row counts as broken where AC has no solution
SHIELDED_BENDS = 4  # a row that the dispatch swings by less than this many bends has its worst case elsewhere
DOUBTED_SHARE = 0.05  # of its swing: what probing at the linear model's worst case may miss of a row
DOUBTED_BENDS = 2  # the same for a shielded row, in bends; and in last gains, what is left of a climb


Measured = tuple[np.ndarray, np.ndarray, np.ndarray]  # one period's part of the Findings


@dataclass(frozen=True, eq=False)
class Findings:
    """For the lower and the upper limit of each network row (T, 2, m): its slack in the linear model, by how much AC's
    worst case is worse, and its swing.
    """

    slack: np.ndarray
    error: np.ndarray
    swing: np.ndarray


def probe(window: Window, offers: Sequence[Offer]) -> list[Findings]:
    """What AC shows of each offer."""
    periods = [_in_period(window, offers, t) for t in range(window.T)]
    return [Findings(*np.swapaxes(own, 0, 1)) for own in zip(*periods, strict=True)]


def _in_period(window: Window, offers: Sequence[Offer], t: int) -> list[Measured]:
    """Single schedules are first solved together at the forecast, which settles those that are far from every limit."""
    probes, period = [Probe(window, offer, offer.problem.blocks[t]) for offer in offers], window.periods[t]
    if any(offer.policy.P.any() for offer in offers):
        return [each.measure() for each in probes]
    controls = np.array([each.offer.policy.gamma[each.block.controls] for each in probes])
    ac = period.values(window.model.grid, window.model.flows(window.step + t, controls))
    errors = _both(ac - (period.rows.W @ controls.T).T)
    return [each.if_clear(error) or each.measure() for each, error in zip(probes, errors, strict=True)]


class Probe:
    """AC flows at the worst cases of one period's rows. Each row counts twice: negated, and as it is."""

    def __init__(self, window: Window, offer: Offer, block: ConstraintBlock) -> None:
        self.model, self.offer, self.block = window.model, offer, block
        self.step, self.period = window.step + block.period - 1, window.periods[block.period - 1]
        self.errors = offer.problem.K * (block.period - 1) + np.arange(offer.problem.K)
        self.upper = np.append(-self.period.rows.lower, self.period.rows.upper)
        first = offer.problem.block_starts[block.period - 1]
        low, high = (end[first : first + len(block.Theta)] for end in offer.ranges)
        self.highest, self.swing = np.append(-low, high), np.append(high - low, high - low) / 2
        self.slack = self.upper - self.highest

    def if_clear(self, error: np.ndarray) -> Measured | None:
        """With this AC error at the forecast, if no row is near. One that the policy shields counts as unshielded."""
        swing = np.maximum(self.swing.reshape(2, -1), np.linalg.norm(self.block.Theta, axis=1)).ravel()
        return self._with(error) if (self.slack - np.abs(error) > NEAR * (swing + LEAST_SWING_PU)).all() else None

    def _with(self, error: np.ndarray) -> Measured:
        return self.slack.reshape(2, -1), error.reshape(2, -1), self.swing.reshape(2, -1)

    def measure(self) -> Measured:
        offer, highest, swing, slack = self.offer, self.highest, self.swing, self.slack
        Y = self._coefficients(self.block.W, self.block.Theta)
        tightness = slack / (swing + LEAST_SWING_PU)
        near = np.argsort(tightness, kind="stable")[: max(1, int((tightness < NEAR).sum()))]
        rows, group = self._unalike(Y, near, SAME_POINT, MAX_PROBES)
        # Both ends of the widest voltage swing, and the offer's centre, show how far each row bends.
        widest = np.where(np.isfinite(slack), swing, -1)[: len(self.model.grid.nodes)].argmax()
        rows = np.append(rows, [widest, widest + len(slack) // 2, widest])
        z, zeta = self._worst(Y[rows])
        z[-1], zeta[-1] = 0, 0
        p_mw, zeta, ac = self._run(z, zeta)
        linear = _both((self.block.W @ p_mw.T).T + zeta @ self.block.Theta.T)
        # Where AC has no solution the point is taken to be well outside, so that the next offer is smaller.
        failed = np.isnan(ac).any(axis=1)
        ac[failed] = linear[failed]
        bend = np.ptp(ac - linear, axis=0)
        ac[failed, rows[failed]] += (
            np.maximum(slack[rows[failed]], 0) + UNSOLVED_SHARE * swing[rows[failed]] + LEAST_SWING_PU
        )
        error = (ac - linear)[linear.argmax(axis=0), np.arange(len(slack))]
        error = np.maximum(error, ac.max(axis=0) - highest)
        # The linear worst case is not quite AC's: a row that the policy shields from a load error is exposed to it
        # again far from the centre. So the tightest rows are probed once more, by the AC slopes at their first probe.
        # One that it shields from the dispatch is moved by its bend alone, in directions that have to be searched for.
        shielded = (
            offer.region.support(Y[:, : offer.policy.P.shape[1]]) < SHIELDED_BENDS * bend
        ) & offer.policy.P.any()
        doubt = np.maximum(DOUBTED_SHARE * swing + np.abs(error), DOUBTED_BENDS * bend * shielded)
        close = np.union1d(near, np.flatnonzero(shielded))
        close = close[(slack - error < doubt)[close]]
        close = close[np.argsort((slack - error)[close], kind="stable")] if swing.any() else close[:0]
        leaders, leader = self._unalike(Y, close, SAME_SLOPES, MAX_REFINED)
        for k, row in enumerate(leaders):
            if not failed[at := group[row]]:
                slopes = self._slopes(p_mw[at], zeta[at])
                again = self._unalike(slopes, close[leader[close] == k], SAME_POINT, MAX_PROBES // 4)
                error = np.fmax(error, np.fmax.reduce(self._run(*self._worst(slopes[again[0]]))[2]) - highest)
                if shielded[row] and slack[row] - error[row] < DOUBTED_BENDS * bend[row]:
                    error = np.fmax(error, self._search(row, Y[row], slopes[row]) - highest)
        return self._with(error)

    def _search(self, row: int, linear: np.ndarray, ac: np.ndarray) -> np.ndarray:
        """Every row's highest AC value on the way to this one's: from the best of scattered points, uphill."""
        rng, X = np.random.default_rng(0), self.offer.policy.X[self.block.controls]
        load_size = np.linalg.norm(X) / np.sqrt(len(self.errors))
        W, Theta = rng.normal(size=(SCATTERED, len(X))), load_size * rng.normal(size=(SCATTERED, len(self.errors)))
        doubt = np.linalg.norm(ac - linear) * unit(self._coefficients(W, Theta))
        z, zeta = self._worst(np.vstack([linear, ac, linear + 2 * doubt]))
        p_mw, now, values = self._run(z, zeta)
        highest = np.fmax.reduce(values)
        gain = highest[row] - np.fmin.reduce(values[:, row])
        for _ in range(MAX_CLIMBS):
            if not self.upper[row] - highest[row] < DOUBTED_BENDS * gain:  # or AC has no solution
                break
            best, before = np.nanargmax(values[:, row]), highest[row]
            ends = self._worst(self._slopes(p_mw[best], now[best])[[row]])
            # A row that curves down is highest inside the offer, so each step is a search along a line.
            z, zeta = (part[best] + STRIDES * (end - part[best]) for part, end in zip((z, zeta), ends, strict=True))
            p_mw, now, values = self._run(z, zeta)
            highest = np.fmax(highest, np.fmax.reduce(values))
            if (gain := highest[row] - before) < SETTLED_PU:
                break
        return highest

    def _slopes(self, p_mw: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        there = linearise(self.model, self.step, p_mw, zeta).rows
        return self._coefficients(there.W, there.Theta)

    def _coefficients(self, W: object, Theta: np.ndarray) -> np.ndarray:
        Y = W @ self.offer.policy.X[self.block.controls]
        Y[:, self.offer.policy.P.shape[1] + self.errors] += Theta
        return np.vstack([-Y, Y])

    def _worst(self, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.offer.policy.worst_case(Y, self.offer.problem, self.offer.region)

    def _run(self, z: np.ndarray, zeta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This period's set-points, load errors and AC rows at each of these points."""
        p_mw, now = self.offer.policy.setpoints(z, zeta, self.block.controls), zeta[:, self.errors]
        return p_mw, now, _both(self.period.values(self.model.grid, self.model.flows(self.step, p_mw, now)))

    def _unalike(self, Y: np.ndarray, rows: np.ndarray, share: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The first few of `rows` whose worst points take all the others to this share of their swing, and for each
        row of Y which of them takes it farthest.
        """
        problem, region, dim = self.offer.problem, self.offer.region, self.offer.policy.P.shape[1]
        by_z, by_zeta = Y[rows, :dim], Y[rows, dim : dim + problem.T * problem.K]
        errors = by_zeta.reshape(len(rows), problem.T, problem.K)
        swing, chosen = region.support(by_z) + np.linalg.norm(errors, axis=2).sum(axis=1), list[int]()
        likeness, nearest = np.full(len(rows), -2.0), np.zeros(len(Y), dtype=int)
        while len(chosen) < most and (likeness < share).any():
            first = int(np.argmax(likeness < share))
            reached = by_z @ region.extreme(by_z[[first]])[0] + by_zeta @ unit(errors[first]).ravel()
            alike = (reached + 1e-30) / (swing + 1e-30)
            nearest[rows[alike > likeness]] = len(chosen)
            likeness = np.maximum(likeness, alike)
            chosen.append(first)
        return rows[chosen], nearest


def _both(values: np.ndarray) -> np.ndarray:
    return np.hstack([-values, values])
