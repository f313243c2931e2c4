"""The aggregator: offers a region each window, and turns the dispatch into set-points each period."""

from dataclasses import dataclass, fields

import numpy as np

from flexcore.errors import EmptyRegionError, SolverError, TdflexError
from flexcore.offers.corner_policy import CornerPolicy
from flexcore.offers.ellipsoid import Ellipsoid
from flexcore.offers.hull import Hull
from flexcore.offers.hull_policy import HullPolicy, PricedHullPolicy
from flexcore.offers.policies import Policy
from flexcore.offers.quadratic_policy import QuadraticPolicy
from flexcore.offers.regions import SLACK, Region
from flexcore.offers.terms import Terms
from flexcore.solvers.splitting.warm import WarmStart
from tdflex.agents.aggregator.carryover import Carryover
from tdflex.agents.aggregator.fallback import harmless_as_can_be
from tdflex.agents.aggregator.loss_correction import FeederOffer
from tdflex.agents.aggregator.offer_steps import Offering
from tdflex.agents.aggregator.rules import OfferRules
from tdflex.agents.messages.schema import (
    Dispatch,
    LoadErrors,
    MessageError,
    OfferLog,
    OfferMessage,
    Prices,
    SetPoints,
    States,
    expect_shape,
)
from tdflex.agents.messages.stopwatch import Stopwatch
from tdflex.agents.model.feeder_model import FeederModel
from tdflex.feeders.files.error_text import listed

POLICIES = {kind.name: kind for kind in (Policy, CornerPolicy, QuadraticPolicy, HullPolicy, PricedHullPolicy)}
DAYS_SEEN = 56  # of prices that are kept for anchors: earlier days add next to nothing


@dataclass(frozen=True, eq=False)
class Plan:
    """A dispatch from `step` on, with the policy and coordinates that deliver it. `zeta` (T, K) fills as time goes."""

    step: int
    policy: Policy
    z: np.ndarray
    dispatch_mw: np.ndarray
    zeta: np.ndarray
    certified: bool
    reserve_mw: np.ndarray

    def remaining(self, step: int) -> np.ndarray:
        """The rest of the dispatch, for as long as it is guaranteed."""
        return self.dispatch_mw[step - self.step :] if self.certified else np.zeros(0)


class Aggregator:
    def __init__(self, model: FeederModel, rules: OfferRules) -> None:
        self.model, self._offering = model, Offering(model, rules)
        self._plan: Plan | None = None
        self._proposal: FeederOffer | None = None
        self._offered: Region = Ellipsoid(np.zeros((0, 0)), np.zeros(0))
        self._last_step, self._advised, self._commit = 0, False, 0
        self._per_day = max(round(24 / model.hours), 1)
        self._seen_prices = np.zeros(0)  # of every committed period, up to the next window
        self._watch = Stopwatch()

    def offer(self, states: States, commit: int, prices: Prices | None = None) -> tuple[OfferMessage, OfferLog]:
        """The offer for a window of which `commit` periods will be carried out, or a fallback if there is none."""
        expect_shape(states, "states", (len(self.model.devices),))
        step, offering = states.step, self._offering
        offering.watch = Stopwatch()
        offering.solver.advance(step - self._last_step)
        self._last_step, self._commit, priced = step, commit, offering.rules.reserve_price is not None
        try:
            self._proposal = proposal = offering.propose(
                step, states.states, prices, not self._advised, self._earlier_days()
            )
        except (EmptyRegionError, SolverError) as error:
            self._proposal = None
            self._advised |= isinstance(error, EmptyRegionError)  # remedies take many solves, so they come once
            details = {"fallback": self._fall_back(states, commit), "reason": str(error)}
            assert self._plan
            reserve_mw = self._plan.reserve_mw[None, step - self._plan.step :]
            terms = Terms(reserve_mw, np.zeros(1), 0 * reserve_mw[0]) if priced else None
        else:
            self._offered, offer, stranded = proposal.region, proposal.offer, proposal.window.fleet.unreachable
            terms = proposal.terms if priced or offer.terms else None
            details = {
                "reason": listed(stranded),
                **{key: getattr(offer, key) for key in ("solver", "gap", "iterations")},
            }
        log = OfferLog.model_validate({"step": step, "seconds": offering.watch.seconds, **details})
        return OfferMessage.of(step, self._offered, terms, self.model.hours), log

    def _earlier_days(self) -> list[np.ndarray]:
        """The prices that were seen at the coming window's hours, the latest day first."""
        per_day, horizon, seen = self._per_day, self._offering.rules.horizon, self._seen_prices
        backs = range(per_day * -(-horizon // per_day), len(seen) + 1, per_day)
        return [seen[len(seen) - back :][:horizon] for back in backs]

    def _fall_back(self, states: States, commit: int) -> str:
        step, kind = states.step, "last_plan"
        if self._plan is None or len(p0_mw := self._plan.remaining(step)) < commit:
            window, rules = self._offering.window(step, states.states), self._offering.rules
            point = harmless_as_can_be(window, states.states, load_errors=True)
            kind, p0_mw, policy, reserve_mw = "least_harm", point.region.e, point.policy, np.zeros(window.T)
            if rules.reserve_price is not None:
                reserve_mw = window.reserve_mw(policy.gamma[None], policy.L[None], rules.ac_correction)[0]
            self._plan = Plan(step, policy, 0 * p0_mw, p0_mw, np.zeros((window.T, point.problem.K)), False, reserve_mw)
        self._offered = Ellipsoid(np.zeros((len(p0_mw), len(p0_mw))), p0_mw)
        return kind

    def accept(self, dispatch: Dispatch) -> None:
        """Take the dispatch for the last offer. One outside it is an error."""
        T = len(self._offered.e)
        expect_shape(dispatch, "p0_mw", (T,))
        expect_shape(dispatch, "price_per_mwh", (T,))
        try:
            self._offered.locate(dispatch.p0_mw)
        except TdflexError as error:
            raise MessageError(dispatch, str(error)) from None
        if self._offering.rules.shape == "hull":
            seen = np.append(self._seen_prices, dispatch.price_per_mwh[: self._commit])
            self._seen_prices = seen[-DAYS_SEEN * self._per_day :]
        if proposal := self._proposal:
            with self._watch.on("disaggregating"):
                bought = self._bought(dispatch, proposal)
                z = proposal.coordinates(dispatch.p0_mw[None], bought[None])[0]
            zeta, reserve_mw = np.zeros((T, self.model.uncertainty.K)), proposal.terms.reserve_at(bought)
            self._plan = Plan(dispatch.step, proposal.offer.policy, z, dispatch.p0_mw, zeta, True, reserve_mw)
            self._proposal = None

    def _bought(self, dispatch: Dispatch, proposal: FeederOffer) -> np.ndarray:
        region, z = proposal.region, dispatch.coordinates
        if z is None or not isinstance(region, Hull):
            return proposal.locate(dispatch.p0_mw)
        if (
            not region._contains(z)
            or np.abs(region.trajectory(z) - dispatch.p0_mw).max() > SLACK * np.abs(region.extent()).max()
        ):
            raise MessageError(dispatch, "its coordinates are not those of p0_mw in the hull")
        return region._moved_inside(z)

    def setpoints(self, errors: LoadErrors) -> SetPoints:
        """Set-points for each of this period's load errors, after those that were realized in earlier periods."""
        plan, count, fleet = self._plan, len(errors.zeta), self.model.fleet
        if plan is None or not 0 <= (t := errors.step - plan.step) < len(plan.dispatch_mw):
            raise MessageError(errors, f"no dispatch covers step {errors.step}")
        expect_shape(errors, "zeta", (max(count, 1), self.model.uncertainty.K))
        with self._watch.on("disaggregating"):
            # The policy answers an error outside the set as the nearest one inside. The rest reaches the substation.
            told = errors.zeta / np.maximum(np.linalg.norm(errors.zeta, axis=1, keepdims=True), 1)
            plan.zeta[t] = told[0]
            zeta = np.tile(plan.zeta, (count, 1, 1))
            zeta[:, t] = told
            now = t + len(plan.zeta) * np.arange(fleet.width)
            controls = plan.policy.setpoints(np.tile(plan.z, (count, 1)), zeta.reshape(count, -1), now)
            p_mw, q_mvar = fleet.p_mw(controls), fleet.q_mvar(controls)
        seconds, self._watch = self._watch.seconds, Stopwatch()
        return SetPoints(
            step=errors.step,
            p_mw=p_mw,
            q_mvar=q_mvar,
            dispatch_mw=plan.dispatch_mw[t],
            reserve_mw=plan.reserve_mw[t],
            seconds=seconds,
        )

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that carries from one window to the next."""
        saved: dict[str, object] = {"last_step": self._last_step, "advised": self._advised, "seen": self._seen_prices}
        parts = {"plan": self._plan, "warm": self._offering.solver.warm, "carryover": self._offering.carryover}
        for prefix, part in parts.items():
            saved |= {f"{prefix}.{f.name}": getattr(part, f.name) for f in (fields(part) if part else ())}
        if self._plan:
            policy = self._plan.policy
            saved |= {"plan.policy": policy.name, **{f"policy.{k}": v for k, v in policy.arrays().items()}}
        return {key: np.asarray(value) for key, value in saved.items()}

    def load_state_dict(self, saved: dict[str, np.ndarray]) -> None:
        def part(prefix: str) -> dict:
            found = {key.removeprefix(prefix): value for key, value in saved.items() if key.startswith(prefix)}
            return {key: value if value.ndim else value.item() for key, value in found.items()}

        self._last_step, self._advised = int(saved["last_step"]), bool(saved["advised"])
        self._seen_prices = saved.get("seen", self._seen_prices)
        if plan := part("plan."):
            plan.setdefault("reserve_mw", 0 * plan["dispatch_mw"])
            self._plan = Plan(**{**plan, "policy": POLICIES[plan["policy"]](**part("policy."))})
        if warm := part("warm."):
            self._offering.solver.warm = WarmStart(**warm)
        if carryover := part("carryover."):
            self._offering.carryover = Carryover(**carryover)
