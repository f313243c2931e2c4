"""The hull offer: an ellipsoid joined with anchor trajectories that are worth dispatching."""

from dataclasses import replace

import numpy as np

from flexcore.errors import EmptyRegionError
from flexcore.nominal import Schedules
from flexcore.offer import Offer
from flexcore.policies import Policy
from flexcore.regions import Hull


def price_scenarios(prices: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The known prices (T,), then variations of them, in mirrored pairs from slight to large."""
    T = len(prices)
    level = max(float(np.abs(prices).mean()), 1e-9)
    pairs = count // 2
    noise = rng.normal(size=(pairs, T)) * np.geomspace(0.002, 0.3, pairs)[:, None] * level
    return prices + np.vstack([np.zeros(T), np.stack([noise, -noise], axis=1).reshape(-1, T)])[:count]


def with_anchors(offer: Offer, scenarios: np.ndarray, worth: np.ndarray | None, usual: np.ndarray | None) -> Offer:
    """The hull of an affine ellipsoid and the best response to each row of `scenarios` (A, T).

    `worth` (N,) is what a unit of each control adds to the value left at the window's end. `usual` (N,) is the
    uncoordinated schedule, an anchor too if it is feasible. Anchors share the ellipsoid's L, so each is robust and
    causal, and any mix of them is delivered by the same mix of set-points.
    """
    problem, policy = offer.problem, offer.policy
    schedules, found = Schedules(problem, policy.L), []
    if usual is not None:
        point = Offer(problem, offer.region, Policy(0 * policy.P, policy.L, usual))
        found += [usual] if (point.excess <= point.rounding).all() else []
    for prices in scenarios[: len(scenarios) - len(found)]:
        try:
            best = schedules.cheapest(prices, None if worth is None else -worth)
        except EmptyRegionError:  # a region of one point has no room for the margin that anchors keep
            break
        if best is not None and (best.excess <= best.rounding).all():
            found.append(best.policy.gamma)
    gammas = np.array(found or [policy.gamma])
    anchors = (problem.D @ gammas.T).T + problem.b
    distinct = np.sort(
        np.unique(np.round(anchors / np.abs(anchors).max(initial=1e-12), 7), axis=0, return_index=True)[1]
    )
    P = np.hstack([policy.P, (gammas[distinct] - policy.gamma).T])
    hull = Hull(offer.region.E, offer.region.e, anchors[distinct])
    return replace(offer, region=hull, policy=Policy(P, policy.L, policy.gamma))
