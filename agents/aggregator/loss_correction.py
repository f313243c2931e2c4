"""The correction for losses: what an offer delivers at the substation in AC.

At the coordinates z, with no forecast error, the substation draws

    G z + e + losses(z),

where losses(z) is the AC power less the linear model's. It is mostly the curvature of the network's losses. Two things
follow. The region that is published is a little smaller than the certified one, so that AC can reach all of it
(`LossCorrection.deliverable_region`). And a dispatch p0 is delivered at the z that solves G z + e + losses(z) = p0
(`LossCorrection.coordinates_for`). z never leaves the certified region, so the limits still hold.

Both are heuristics. What they leave is not an error here: it shows as tracking error at the simulated feeder. That is
so if the region would have to shrink below LEAST_FACTOR, if the iteration for z has not converged after MAX_ROUNDS, and
at a point where AC has no solution, whose losses count as zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.offers.regions import CoordinateLimits, Region
from flexcore.offers.terms import Terms
from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.window import Window

# Shrinking the region.
LEAST_FACTOR = 0.9  # on each semi-axis; losses that would need more shrinking show as tracking error instead
CORNERS = 4  # tried on each face of a box, whose losses differ from corner to corner
NARROW_SHARE = 1e-3  # a period or an axis under this share of the widest is left out, as it would magnify rounding
SHIFT_SHARES = np.linspace(0, 1, 21)  # of the full shift, that are compared
SEARCH_SHIFT_SHARES = (0.1, 0.4)  # for which the hardest directions are sought: the best shift lies about there
SEARCH_STARTS = 6
SEARCH_STEPS = 40
SEARCH_STEP_LENGTH = 0.3  # with so many steps, enough to turn any direction round several times

# Finding the coordinates of a dispatch.
MAX_ROUNDS = 6  # each gains a digit or so
CONVERGED_SHARE = 2e-5  # of the offer's largest power, far below any meter
CONVERGED_SHARE_WITH_CONTROLS = 5e-4  # where controls act, whose dead bands leave ten times as much
EXTRA_RESERVE_SHARE = 5e-4  # of the peak load, by which a hull's mix may come to need more reserve


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The ellipsoid or box (E, e) is published as (`factor` E, e + `shift_mw`)."""

    factor: float
    shift_mw: np.ndarray


@dataclass(frozen=True, eq=False)
class LossCorrection:
    """For an `offer` that is certified in the linear model of `window`."""

    window: Window
    offer: Offer

    def losses_mw(self, z: np.ndarray) -> np.ndarray:
        """losses(z), (S, T), for coordinates (S, dim). Entries that are left off the end of z are zero."""
        return self._losses_by_period_mw(np.broadcast_to(z, (self.window.T, *z.shape))).T

    def deliverable_region(self) -> Region:
        """The trajectories that the offer can deliver in AC. A hull's anchors move by their own losses."""
        return self.offer.region.with_losses(self.shrinkage.factor, self.shrinkage.shift_mw, self.losses_mw)

    def coordinates_for(self, p0_mw: np.ndarray, bought: np.ndarray, terms: Terms) -> np.ndarray:
        """The coordinates (S, dim) at which the AC substation power meets each dispatch (S, T) at the forecast.

        It is the fixed-point iteration

            z <- the coordinates whose linear trajectory is nearest to p0 - losses(z),

        from the coordinates `bought` (S, dim) in the published region. In a hull, z stays near the mix that was bought,
        and needs next to no more reserve by its `terms`.
        """
        region = self.offer.region
        share = CONVERGED_SHARE_WITH_CONTROLS if self.window.model.acting else CONVERGED_SHARE
        converged_mw = share * region.largest_mw
        reserve_mw = terms.reserve_per_coordinate_mw
        extra_mw = EXTRA_RESERVE_SHARE * self.window.peak_load_mw

        z = bought.copy()
        moving = np.arange(len(z))
        for _ in range(MAX_ROUNDS):
            if not len(moving):
                break
            before_mw = region.trajectory(z[moving])
            targets_mw = p0_mw[moving] - self.losses_mw(z[moving])
            for k, target_mw in zip(moving, targets_mw, strict=True):
                reserve_limits = CoordinateLimits(reserve_mw, most=reserve_mw @ bought[k] + extra_mw)
                z[k] = region.retarget(z[k], target_mw, bought[k], reserve_limits, converged_mw)
            change_mw = np.abs(region.trajectory(z[moving]) - before_mw).max(axis=1)
            moving = moving[change_mw > converged_mw]
        return z

    @cached_property
    def shrinkage(self) -> Shrinkage:
        """The share of the ellipsoid or box that AC can reach all round, and how far its centre moves.

        The centre moves by its own losses. Losses grow towards both ends of a period's range, so they eat into the
        region at the lower end and extend it at the upper. A further shift upwards therefore keeps more of it. For a
        shift s, the share of the radius that is lost along a direction xi of the coordinates is

            xi' E^+ (s - extra(xi)) / support(xi),

        where extra(xi) are the losses at the boundary in that direction, less those at the centre. This is measured
        along each period and in the directions that a search finds hardest. The shift that loses least is taken.
        """
        core = self.offer.region.core
        if not core.rank:
            return Shrinkage(1.0, self.losses_mw(np.zeros((1, core.T)))[0])
        rng = np.random.default_rng(0)
        reach_mw = core.support(core.E)  # (T,): how far each period's power can move from the centre
        at_centre_mw, at_lowest_mw, at_highest_mw = self._losses_at_ends_mw(core, reach_mw, rng)

        wide = reach_mw > NARROW_SHARE * reach_mw.max()
        per_reach = wide / np.where(wide, reach_mw, 1)
        E_inverse = np.linalg.pinv(core.E, rcond=NARROW_SHARE, hermitian=True)
        full_shift_mw = wide * (at_lowest_mw + at_highest_mw) / 2  # which loses nothing along any single period
        quadratic_term = full_shift_mw * per_reach**2
        search_shifts_mw = np.outer(np.repeat(SEARCH_SHIFT_SHARES, SEARCH_STARTS), full_shift_mw)
        xi = _hardest_directions(core.E, E_inverse, quadratic_term, search_shifts_mw, rng)
        extra_mw = self.losses_mw(core.extreme(xi)) - at_centre_mw

        def lost_share(shift_mw: np.ndarray) -> float:
            along_periods = np.maximum(at_lowest_mw - shift_mw, shift_mw - at_highest_mw) * per_reach
            along_hardest = np.einsum("st,st->s", xi @ E_inverse, shift_mw - extra_mw) / core.support(xi)
            return float(max(along_periods.max(), along_hardest.max()))

        shift_mw = min(np.outer(SHIFT_SHARES, full_shift_mw), key=lost_share)
        factor = float(np.clip(1 - lost_share(shift_mw), LEAST_FACTOR, 1))
        return Shrinkage(factor, at_centre_mw + shift_mw)

    def _losses_at_ends_mw(
        self, core: Region, reach_mw: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each period's losses (T,) at the centre, and what they gain at its lowest and at its highest power.

        A box reaches each end at many corners, of which a few are tried, and the one that reaches least far counts.
        """
        jitter = 1e-6 * reach_mw.max() * rng.normal(size=(CORNERS, core.T))  # picks different corners of a box's face
        points = []
        for direction in core.E:
            lowest = core.extreme(jitter - direction)
            highest = core.extreme(jitter + direction)
            points.append(np.vstack([lowest, highest, np.zeros(core.T)]))
        losses_mw = self._losses_by_period_mw(np.array(points))
        at_centre_mw = losses_mw[:, -1]
        at_lowest_mw = losses_mw[:, :CORNERS].max(axis=1) - at_centre_mw
        at_highest_mw = losses_mw[:, CORNERS:-1].min(axis=1) - at_centre_mw
        return at_centre_mw, at_lowest_mw, at_highest_mw

    def _losses_by_period_mw(self, z: np.ndarray) -> np.ndarray:
        """Losses (T, S), where each period has its own points z (T, S, dim). They are 0 where AC has no solution."""
        policy = self.offer.policy
        left_off = policy.P.shape[1] - z.shape[2]  # the weights of a hull's anchors
        z = np.pad(z, ((0, 0), (0, 0), (0, left_off)))
        no_error = np.zeros((z.shape[1], policy.L.shape[1]))
        controls = []
        linear_mw = []
        for t, block in enumerate(self.offer.problem.blocks):
            own = policy.setpoints(z[t], no_error, block.controls)
            linear = self.window.periods[t].linear
            controls.append(own)
            linear_mw.append(own @ linear.D + linear.b)
        return np.nan_to_num(self.window.ac_p0_mw(np.array(controls)) - linear_mw)


def _hardest_directions(
    E: np.ndarray, E_inverse: np.ndarray, quadratic_term: np.ndarray, shifts_mw: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each of the shifts s (S, T), a unit vector xi (T,) along which the most of the ellipsoid is lost.

    Each period's extra losses count as its `quadratic_term` (T,) times its power squared, so no AC flow is needed:

        minimise  xi' E^+ (quadratic_term (E xi)^2 - s)  subject to  |xi| = 1.

    This takes steps of a fixed length against the gradient, from random starts.
    """
    xi = unit(rng.normal(size=shifts_mw.shape))
    for _ in range(SEARCH_STEPS):
        p0_mw = xi @ E
        by_first_factor = (quadratic_term * p0_mw**2 - shifts_mw) @ E_inverse
        by_losses = 2 * (quadratic_term * p0_mw * (xi @ E_inverse)) @ E
        xi = unit(xi - SEARCH_STEP_LENGTH * unit(by_first_factor + by_losses))
    return xi
