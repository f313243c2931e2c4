"""A dispatch with the policy that delivers it: what an aggregator carries out, period by period."""

from dataclasses import dataclass

import numpy as np

from flexcore.offers.corner_policy import CornerPolicy
from flexcore.offers.hull_policy import HullPolicy, PricedHullPolicy
from flexcore.offers.policies import Policy
from flexcore.offers.quadratic_policy import QuadraticPolicy
from tdflex.agents.aggregator.checkpoint_keys import part_of, with_prefix
from tdflex.agents.aggregator.reserve import needed_reserve_mw
from tdflex.agents.aggregator.window import Window
from tdflex.agents.messages.rules import OfferRules

POLICIES = {kind.name: kind for kind in (Policy, CornerPolicy, QuadraticPolicy, HullPolicy, PricedHullPolicy)}


@dataclass(frozen=True, eq=False)
class Plan:
    """The dispatch of the T periods from `step` on.

    Attributes
    ----------
    policy : Policy
    z : (dim,) array
        The coordinates at which the policy delivers the dispatch.
    dispatch_mw, reserve_mw : (T,) arrays
        The power into the feeder, and the forecast error that may be passed on to the substation.
    zeta : (T, K) array
        The realized forecast errors. `controls` fills it in as the periods go by.
    certified : bool
        Whether it comes from a certified offer, so that its later periods can stand in for a window with no offer.
    least_harm : bool
        Whether it is the schedule of least harm, taken because none keeps every limit.
    """

    step: int
    policy: Policy
    z: np.ndarray
    dispatch_mw: np.ndarray
    reserve_mw: np.ndarray
    zeta: np.ndarray
    certified: bool
    least_harm: bool = False

    @classmethod
    def of_schedule(
        cls,
        window: Window,
        gamma: np.ndarray,
        L: np.ndarray,
        dispatch_mw: np.ndarray,
        rules: OfferRules,
        least_harm: bool = False,
    ) -> "Plan":
        """The plan of the single schedule p = gamma + L zeta. With a reserve price, it buys the reserve it needs."""
        T = window.T
        reserve_mw = np.zeros(T)
        if rules.reserve_price is not None:
            reserve_mw = needed_reserve_mw(window, gamma[None], L[None], rules.ac_correction)[0]
        return cls(
            step=window.step,
            policy=Policy(P=np.zeros((len(gamma), T)), L=L, gamma=gamma),
            z=np.zeros(T),
            dispatch_mw=dispatch_mw,
            reserve_mw=reserve_mw,
            zeta=np.zeros((T, window.model.uncertainty.K)),
            certified=False,
            least_harm=least_harm,
        )

    def covers(self, step: int) -> bool:
        return 0 <= step - self.step < len(self.dispatch_mw)

    def guaranteed_periods(self, step: int) -> int:
        """How many periods from `step` on it can still deliver with a certificate."""
        if not self.certified:
            return 0
        return len(self.dispatch_mw[step - self.step :])

    def controls(self, step: int, errors: np.ndarray, width: int) -> np.ndarray:
        """The fleet's controls (S, width) in one period, for each sample of its forecast `errors` (S, K).

        The first sample is the realized one, and is remembered for the later periods. The policy responds to an error
        outside the uncertainty set as to the nearest one inside, and the rest reaches the substation.
        """
        t = step - self.step
        T = len(self.zeta)
        samples = len(errors)
        inside = errors / np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1)
        self.zeta[t] = inside[0]

        zeta = np.tile(self.zeta, (samples, 1, 1))
        zeta[:, t] = inside
        z = np.tile(self.z, (samples, 1))
        of_period = t + T * np.arange(width)  # the fleet's control c in period t is number c T + t
        return self.policy.setpoints(z, zeta.reshape(samples, -1), of_period)

    def state_dict(self) -> dict[str, np.ndarray]:
        """Its keys are stored in run folders, so they never change."""
        own = {
            "step": self.step,
            "policy": self.policy.name,
            "z": self.z,
            "dispatch_mw": self.dispatch_mw,
            "reserve_mw": self.reserve_mw,
            "zeta": self.zeta,
            "certified": self.certified,
        }
        return with_prefix("plan", own) | with_prefix("policy", self.policy.arrays())

    @classmethod
    def from_state_dict(cls, saved: dict[str, np.ndarray]) -> "Plan | None":
        """None if the checkpoint has no plan."""
        own = part_of(saved, "plan")
        if not own:
            return None
        return cls(
            step=own["step"],
            policy=POLICIES[own["policy"]](**part_of(saved, "policy")),
            z=own["z"],
            dispatch_mw=own["dispatch_mw"],
            reserve_mw=own.get("reserve_mw", np.zeros_like(own["dispatch_mw"])),  # the first release stored none
            zeta=own["zeta"],
            certified=own["certified"],
        )
