"""The hull: the paper's ellipsoid, joined with schedules that are cheap at the prices that may come."""

import logging

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.offer import Offer
from flexcore.solvers.solve import BriefSolver, Solver
from tdflex.agents.aggregator.ac_warm_start import AcWarmStart
from tdflex.agents.aggregator.feeder_offer import correct_for_losses
from tdflex.agents.aggregator.hull_anchors import add_anchors
from tdflex.agents.aggregator.largest_offer import LargestOfferProblem
from tdflex.agents.aggregator.method import OfferRequest
from tdflex.agents.aggregator.price_forecast import PriceForecast
from tdflex.agents.aggregator.storage_mode import with_storage_modes
from tdflex.agents.aggregator.tightening import solve_with_ac_backoffs
from tdflex.agents.aggregator.volume_method import MadeOffer, VolumeMethod

log = logging.getLogger("tdflex")


class HullMethod(VolumeMethod):
    """An `OfferMethod` that needs the operator's indicative prices.

    With a reserve price, the anchors may pass errors on. They are then an offer even if there is no firm ellipsoid.

    Only the hull's parts, the ellipsoid and each anchor, are checked in AC. A mix of them is taken to hold too. That is
    exact for a constraint that is convex in AC, as a lower voltage limit nearly is: the mix is then no worse than its
    worst part. For a concave one, such as an upper voltage limit, AC lies on the safe side of the linear model, in
    which the whole hull is certified. But it does so by less at a mix than at the parts, so a hull relaxes no limit.
    """

    needs_prices = True

    def make_offer(self, request: OfferRequest, warm_start: AcWarmStart | None) -> MadeOffer:
        """A certified hull for one window, and the next window's warm start."""
        window = self.linearise(request, warm_start)
        prices = PriceForecast.of(request, window)
        window = with_storage_modes(window, prices, request.stopwatch)
        remedies = warm_start is None and not self._remedies_given and self._firm
        largest = LargestOfferProblem(
            window, self.rules, self.solver, warm_start, request.stopwatch, remedies, may_relax=False
        )
        ellipsoid = self._firm_ellipsoid(largest, request)
        window = largest.window  # the loop may have linearised it again
        hull = add_anchors(ellipsoid, window, prices, self.rules, request.stopwatch)
        hull.certify(self.rules.causal)
        feeder_offer = correct_for_losses(hull, window, self.rules, request.stopwatch)
        return feeder_offer, largest.next_warm_start() if ellipsoid else None

    @property
    def _firm(self) -> bool:
        return self.rules.reserve_price is None

    def _firm_ellipsoid(self, largest: LargestOfferProblem, request: OfferRequest) -> Offer | None:
        """The largest ellipsoid that holds in AC; None if there is none, and the hull can do without."""
        try:
            solve_with_ac_backoffs([largest], self.rules.ac_correction, request.stopwatch)
        except (EmptyRegionError, SolverError) as error:
            if self._firm:
                raise
            log.info(
                "step %d: the anchors alone are the offer, as no firm ellipsoid was found: %s", request.step, error
            )
            return None
        return largest.offer

    def _new_solver(self) -> Solver:
        rules = self.rules
        kind = Solver if self._firm else BriefSolver
        return kind(Ellipsoid.shape, rules.policy, rules.solver, rules.causal, rules.gap)
