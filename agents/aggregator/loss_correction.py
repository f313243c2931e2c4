"""A window's certified offer, the region that is published for it, and the correction for losses between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexcore.devices.base import Device
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.hull import Hull
from flexcore.offers.offer import Offer
from flexcore.offers.regions import CoordinateLimits, Region
from flexcore.offers.terms import Terms
from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.rules import OfferRules
from tdflex.agents.aggregator.window import Window

LEAST_KEPT = 0.9  # of each semi-axis; losses that would need more in reserve show as tracking error instead
AIMING_ROUNDS, AIMED = 6, 2e-5  # each round gains a digit or so; this share of the offer's size is far below any meter
RESERVE_GIVE = 5e-4  # share of the peak load by which aiming may raise a mix's reserve: a tenth of the tracking allowed
AIMED_WITH_BANDS = 5e-4  # the same where controls act, whose dead bands leave ten times as much
CORNERS = 4  # tried on each face of a box, whose losses differ from corner to corner
NARROW = 1e-3  # a period or axis under this share of the widest needs no reserve, and would only magnify rounding
LIFTS = (0.1, 0.4)  # shares of the usual shift for which the hardest directions are sought: the best lies about there
SHIFTS = np.linspace(0, 1, 21)  # shares of the usual shift that are compared
SEARCH_STARTS, SEARCH_STEPS, SEARCH_STRIDE = 6, 40, 0.3  # enough to turn any direction round several times


@dataclass(frozen=True, eq=False)
class FeederOffer:
    """`offer` is certified in the linear model. If `corrected`, `region` is what it delivers once AC losses count."""

    window: Window
    offer: Offer
    corrected: bool
    rules: OfferRules

    @cached_property
    def region(self) -> Region:
        """What the operator is offered."""
        linear = self.offer.region
        if not self.corrected:
            return linear
        return linear.with_losses(*self._reserve, self._losses)

    @cached_property
    def terms(self) -> Terms:
        """What the operator is told of each point's cost and reserve. Without a reserve price, none is bought."""
        T, own, rules = self.window.T, self.offer.terms, self.rules
        tolerance_mw = np.full((1, T), rules.tolerance_mw * (rules.reserve_price is not None))
        if own is None:
            return Terms(tolerance_mw, np.zeros(1), np.zeros(T), rules.reserve_price)
        if rules.reserve_price is None:
            return own
        policy = self.offer.policy
        gammas, answers = (
            np.vstack([policy.P[:, T:].T, 0 * policy.gamma]) + policy.gamma,
            np.array(policy.recourse_gains()),
        )
        reserve_mw = self.window.reserve_mw(gammas, answers, self.corrected)
        if policy.P[:, :T].any():
            reserve_mw[-1] = tolerance_mw[0]
        return replace(own, reserve_mw=reserve_mw)

    @property
    def devices(self) -> tuple[Device, ...]:
        return self.window.model.devices

    @property
    def published(self) -> Offer:
        """The published ellipsoid or box with a linear problem and a policy that match it, for files."""
        if not self.corrected:
            return self.offer
        (kept, shift), offer = self._reserve, self.offer
        if isinstance(offer.region, Hull) or offer.policy.higher.size:
            return offer
        problem, policy = replace(offer.problem, b=offer.problem.b + shift), offer.policy
        return replace(offer, problem=problem, region=self.region, policy=replace(policy, P=kept * policy.P))

    def setpoints(self, p0_mw: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        """Set-points (T, devices) in MW, for a dispatch (T,) inside `region` and errors (T, K)."""
        return self.window.model.fleet.p_mw(self._controls(p0_mw, zeta))

    def reactive_setpoints(self, p0_mw: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        """The reactive power (T, devices) in Mvar that goes with `setpoints`, beside any from a power factor."""
        controls, fleet = self._controls(p0_mw, zeta), self.window.model.fleet
        q_mvar = fleet.q_mvar(controls)
        return 0 * fleet.p_mw(controls) if q_mvar is None else q_mvar

    def _controls(self, p0_mw: np.ndarray, zeta: np.ndarray | None) -> np.ndarray:
        z = self.coordinates(np.asarray(p0_mw, dtype=float)[None])[0]
        return self.window.by_period(self.offer.setpoints_at(z, zeta))

    def locate(self, p0_mw: np.ndarray) -> np.ndarray:
        """The coordinates of a dispatch in the published region: of a hull's mixes, the cheapest."""
        return replace(self.offer, region=self.region, terms=self.offer.terms and self.terms).locate(p0_mw)

    def coordinates(self, p0_mw: np.ndarray, bought: np.ndarray | None = None) -> np.ndarray:
        """For dispatches (S, T), the policy's z at which AC substation power meets each, with no load error.

        z never leaves the certified region, so where losses would need that, the tracking error remains. In a hull it
        stays near the mix that was `bought`, and needs next to no more reserve.
        """
        start, linear = np.array([self.locate(p0) for p0 in p0_mw]) if bought is None else bought, self.offer.region
        z, moving, size = start.copy(), np.arange(len(start) if self.corrected else 0), np.abs(linear.extent()).max()
        aimed = AIMED_WITH_BANDS if self.window.model.acting else AIMED
        more, give_mw = self.terms.reserve_per_coordinate_mw, RESERVE_GIVE * self.window.size_mw
        for _ in range(AIMING_ROUNDS):
            if not len(moving):
                break
            before = linear.trajectory(z[moving])
            targets = p0_mw[moving] - self._losses(z[moving])
            if isinstance(linear, Hull):
                off = np.abs(targets - before).max(axis=1) > aimed * size
                for k, target in zip(moving[off], targets[off], strict=True):
                    z[k] = linear.retarget(z[k], target, start[k], CoordinateLimits(more, more @ start[k] + give_mw), 0)
            else:
                z[moving] = [linear.nearest(target) for target in targets]
            moving = moving[np.abs(linear.trajectory(z[moving]) - before).max(axis=1) > aimed * size]
        return z

    def _losses(self, z: np.ndarray) -> np.ndarray:
        """AC substation power (S, T) less the linear model's."""
        return self._losses_by_period(np.broadcast_to(z, (self.window.T, *z.shape))).T

    def _losses_by_period(self, z: np.ndarray) -> np.ndarray:
        """The same (T, S), where each period has its own points (T, S, dim)."""
        policy, blocks = self.offer.policy, self.offer.problem.blocks
        z = np.pad(z, ((0, 0), (0, 0), (0, policy.P.shape[1] - z.shape[2])))  # no weight on a hull's anchors
        zeta = np.zeros((z.shape[1], policy.L.shape[1]))
        return self.window.losses(
            np.array([policy.setpoints(own, zeta, block.controls) for own, block in zip(z, blocks, strict=True)])
        )

    @cached_property
    def _reserve(self) -> tuple[float, np.ndarray]:
        """The share of the ellipsoid or box that AC can reach all round, and how far its centre moves."""
        region, T = self.offer.region, self.window.T
        region = Ellipsoid(region.E, region.e) if isinstance(region, Hull) else region
        if not region.rank:
            return 1.0, self._losses(np.zeros((1, T)))[0]
        E, rng, reach = region.E, np.random.default_rng(0), region.support(region.E)
        jitter = 1e-6 * reach.max() * rng.normal(size=(CORNERS, T))  # picks different corners of a box's face
        points = [np.vstack([region.extreme(np.vstack([jitter - row, jitter + row])), np.zeros(T)]) for row in E]
        losses = self._losses_by_period(np.array(points))
        ends, centre = losses[:, :-1], losses[:, -1]
        at_lowest, at_highest = ends[:, :CORNERS].max(axis=1) - centre, ends[:, CORNERS:].min(axis=1) - centre
        wide = reach > NARROW * reach.max()
        per_reach, inverse = wide / np.where(wide, reach, 1), np.linalg.pinv(E, rcond=NARROW, hermitian=True)
        usual = wide * (at_lowest + at_highest) / 2
        xi = _hardest(E, inverse, usual * per_reach**2, np.outer(np.repeat(LIFTS, SEARCH_STARTS), usual), rng)
        extra = self._losses(region.extreme(xi)) - centre

        def lost(shift: np.ndarray) -> float:
            along_periods = np.maximum(at_lowest - shift, shift - at_highest) * per_reach
            across = np.einsum("st,st->s", xi @ inverse, shift - extra) / region.support(xi)
            return float(max(along_periods.max(), across.max()))

        # Losses eat into the region on one side and extend it on the other, so moving it a little keeps more.
        shift = min(np.outer(SHIFTS, usual), key=lost)
        return float(np.clip(1 - lost(shift), LEAST_KEPT, 1)), centre + shift


def _hardest(
    E: np.ndarray, inverse: np.ndarray, curvature: np.ndarray, shift: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Directions of xi in which losses of curvature * (E xi)^2, less each `shift`, push farthest into the ellipsoid."""
    xi = unit(rng.normal(size=shift.shape))
    for _ in range(SEARCH_STEPS):
        p0 = xi @ E
        slope = (curvature * p0**2 - shift) @ inverse + 2 * (curvature * p0 * (xi @ inverse)) @ E
        xi = unit(xi - SEARCH_STRIDE * unit(slope))
    return xi
