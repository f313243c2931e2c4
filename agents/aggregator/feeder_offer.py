"""One feeder's finished offer for a window: what is published, and how a dispatch in it becomes set-points."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexcore.devices.base import Device
from flexcore.offers.offer import Offer
from flexcore.offers.regions import Region
from flexcore.offers.sets import Point
from flexcore.offers.terms import Terms
from tdflex.agents.aggregator.loss_correction import LossCorrection
from tdflex.agents.aggregator.reserve import needed_reserve_mw
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.rules import OfferRules
from tdflex.agents.messages.stopwatch import Stopwatch


@dataclass(frozen=True, eq=False)
class FeederOffer:
    """A certified offer with the region that is published for it.

    The operator sees `region` and `terms`. It buys a point in them, `coordinates_bought`, which `policy_coordinates`
    turns into the z for `offer.policy`. `published` is only for offer files.

    Attributes
    ----------
    offer : Offer
        It is certified in the linear model of `window`.
    corrected : bool
        Whether `region` and the set-points are corrected for AC losses. If not, `region` is the offer's own.
    """

    window: Window
    offer: Offer
    corrected: bool
    rules: OfferRules

    @property
    def devices(self) -> tuple[Device, ...]:
        """The feeder's devices, in the order of the set-points."""
        return self.window.model.devices

    @cached_property
    def region(self) -> Region:
        """What the operator is offered, in MW into the feeder."""
        if not self.corrected:
            return self.offer.region
        return self._loss_correction.deliverable_region()

    @cached_property
    def terms(self) -> Terms:
        """The cost and the reserve of the region's points. Without a reserve price, no reserve is bought.

        With one, an ellipsoid or box buys reserve for its tolerance, and each anchor for the error that it passes on.
        """
        T = self.window.T
        own = self.offer.terms
        rules = self.rules
        if rules.reserve_price is None:
            return own or Terms.of_reserve(np.zeros(T))
        tolerance_mw = np.full(T, rules.tolerance_mw)
        if own is None:
            return Terms.of_reserve(tolerance_mw, rules.reserve_price)

        # Only a hull has its own terms. Its P has T columns for xi, and then each anchor's schedule less the centre.
        policy = self.offer.policy
        by_xi = policy.P[:, :T]
        anchor_gammas = policy.P[:, T:].T + policy.gamma
        gammas = np.vstack([anchor_gammas, policy.gamma])  # the centre comes last, as in `Terms`
        reserve_mw = needed_reserve_mw(self.window, gammas, np.array(policy.recourse_gains()), self.corrected)
        uses_tolerance = policy.L[~self.offer.problem.dispatchable].any()
        has_firm_ellipsoid = by_xi.any() or uses_tolerance  # if not, the centre is just one more anchor
        if has_firm_ellipsoid:
            reserve_mw[-1] = tolerance_mw
        return replace(own, reserve_mw=reserve_mw)

    @property
    def stated_terms(self) -> Terms | None:
        """The terms for the offer's message. It states none if there is nothing to pay for beside energy."""
        if self.rules.reserve_price is None and self.offer.terms is None:
            return None
        return self.terms

    @property
    def published(self) -> Offer:
        """For files: the published region, with a linear problem and a policy that deliver it exactly.

        Only an affine policy can be scaled to match. For the others this is the offer before the correction.
        """
        offer = self.offer
        if not self.corrected or offer.policy.higher.size:
            return offer
        shrinkage = self._loss_correction.shrinkage
        problem = replace(offer.problem, b=offer.problem.b + shrinkage.shift_mw)
        policy = replace(offer.policy, P=shrinkage.factor * offer.policy.P)
        return replace(offer, problem=problem, region=self.region, policy=policy)

    def setpoints(self, p0_mw: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        """The devices' set-points that deliver a dispatch.

        Parameters
        ----------
        p0_mw : (T,) array
            A trajectory inside `region`.
        zeta : (T, K) array, optional
            The forecast errors, with each period's in the unit ball. By default there are none.

        Returns
        -------
        (T, devices) array
            In MW.
        """
        return self.window.model.fleet.p_mw(self._controls(p0_mw, zeta))

    def reactive_setpoints(self, p0_mw: np.ndarray, zeta: np.ndarray | None = None) -> np.ndarray:
        """The reactive power (T, devices) in Mvar that goes with `setpoints`, beside any from a power factor."""
        q_mvar = self.window.model.fleet.q_mvar(self._controls(p0_mw, zeta))
        if q_mvar is None:
            return np.zeros((self.window.T, len(self.devices)))
        return q_mvar

    def locate(self, p0_mw: np.ndarray) -> np.ndarray:
        """The coordinates of a dispatch in the published region. Of a hull's mixes, this is the cheapest."""
        return self.region.locate_cheapest(p0_mw, self.terms.cost_per_coordinate())

    def coordinates_bought(self, dispatch: Point) -> np.ndarray:
        """The coordinates that the operator stated, or else those of `locate`. A dispatch outside is an error."""
        if dispatch.coordinates is not None:
            self.region.locate(dispatch.p0_mw)  # its error says where and by how much the dispatch lies outside
        stated = self.region.locate_stated(dispatch)
        if stated is None:
            return self.locate(dispatch.p0_mw)
        return stated

    def policy_coordinates(self, p0_mw: np.ndarray, bought: np.ndarray | None = None) -> np.ndarray:
        """The z (S, dim) to give the policy for dispatches (S, T), which were `bought` at these coordinates."""
        if bought is None:
            bought = np.array([self.locate(each) for each in p0_mw])
        if not self.corrected:
            return bought
        return self._loss_correction.coordinates_for(p0_mw, bought, self.terms)

    @cached_property
    def _loss_correction(self) -> LossCorrection:
        return LossCorrection(self.window, self.offer)

    def _controls(self, p0_mw: np.ndarray, zeta: np.ndarray | None) -> np.ndarray:
        z = self.policy_coordinates(np.asarray(p0_mw, dtype=float)[None])[0]
        return self.window.by_period(self.offer.setpoints_at(z, zeta))


def correct_for_losses(offer: Offer, window: Window, rules: OfferRules, stopwatch: Stopwatch) -> FeederOffer:
    """A certified offer as it is published: corrected for AC losses, if the rules ask for AC correction."""
    feeder_offer = FeederOffer(window, offer, rules.ac_correction, rules)
    with stopwatch.on("AC correction"):
        _ = feeder_offer.region, feeder_offer.terms  # both take AC flows, and are kept once they are found
    return feeder_offer
