"""The hull offer: an ellipsoid joined with anchor trajectories that are worth dispatching."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError
from flexcore.offers.cones import ConicSet, minimise, solved
from flexcore.offers.hull_policy import HullPolicy
from flexcore.offers.offer import Offer
from flexcore.offers.policies import Policy
from flexcore.offers.regions import Hull, Region
from flexcore.problems.problem import Problem
from flexcore.solvers.schedules import Schedules


def point_offer(problem: Problem, gamma: np.ndarray, L: np.ndarray | None = None) -> Offer:
    """The single trajectory of the set-points gamma + L zeta. It is not certified."""
    N, T = problem.N, problem.T
    policy = Policy(np.zeros((N, T)), np.zeros((N, problem.K * T)) if L is None else L, gamma)
    return Offer(problem, Region(np.zeros((T, T)), problem.D @ gamma + problem.b), policy)


def schedule_set(schedules: Schedules) -> ConicSet:
    """The trajectories that keep the rows enforced so far, over the scaled set-points."""
    scaled, problem = schedules.scaled, schedules.problem
    (A, h), (low, high) = schedules.inequalities(), schedules.limits(scaled.bounds)
    A, h = sp.vstack([A, scaled.bounds.A, -scaled.bounds.A], format="csr"), np.concatenate([h, high, -low])
    G, finite = problem.D[:, scaled.free] * scaled.scale, np.isfinite(h)
    return ConicSet(sp.csr_array(G), problem.D @ scaled.centre + problem.b, A[finite], h[finite], int(finite.sum()))


def best_response(schedules: Schedules, prices: np.ndarray, slope: float, assumed: np.ndarray) -> Offer | None:
    """The cheapest trajectory if each period's price is prices + slope (p0 - assumed); None if none is certified."""
    size = max(float(schedules.scaled.reach.max()), 1e-12)
    while True:
        allowed, T = schedule_set(schedules), len(prices)
        count = allowed.G.shape[1]
        # The variables are the set-points, and p0 less its middle, in units of `size`.
        A = sp.block_array([[allowed.G / size, -sp.eye_array(T)], [allowed.A, None]])
        pull = prices + slope * (allowed.g - assumed)
        level = max(float(np.abs(pull).max()), 1e-12)
        P = sp.diags_array(np.append(np.zeros(count), np.full(T, slope * size / level)))
        cones = [clarabel.ZeroConeT(T), *allowed.cones]
        solution = minimise(P, np.append(np.zeros(count), pull / level), A, np.append(np.zeros(T), allowed.h), cones)
        if not solved(solution):
            return None
        offer = schedules.offer(np.array(solution.x[:count]))
        if not schedules.enforce(offer):
            return offer if _holds(offer) else None


def price_outlooks(prices: np.ndarray, size: float, count: int, seed: int) -> Iterator[tuple[np.ndarray, float]]:
    """Prices (T,) and slopes to respond to, for a feeder whose power ranges over about `size`.

    The feeder's own dispatch moves prices by an amount that it does not know, so half the outlooks try slopes from
    none to steep. The others vary the prices, in mirrored pairs from slight to large.
    """
    level, rng, pairs = max(float(np.abs(prices).mean()), 1e-9), np.random.default_rng(seed), count // 4
    for share in np.append(0, np.geomspace(0.01, 4, count - 2 * pairs - 1)):
        yield prices, share * level / size
    for share in np.geomspace(0.03, 0.4, pairs):
        noise = share * level * rng.normal(size=len(prices))
        yield prices + noise, share * level / size
        yield prices - noise, share * level / size


def cheap_response(problem: Problem, prices: np.ndarray) -> np.ndarray | None:
    """A causal L that leaves the cheapest schedule free to be cheap, by the devices' own rows; None if none is found.

    The ellipsoid's L has every device answer load errors, which makes PV hold power back. Here each control takes
    a share s >= 0 of its own period's error, and the shares are chosen together with the schedule.
    """
    own, N, T = problem.W.shape[0], problem.N, problem.T
    size, B = np.ptp(problem.bounds, axis=0), problem.B.toarray()
    error = np.linalg.norm(B, axis=1)
    if not (np.isfinite(size).all() and error.any()):
        return None
    W, D = problem.W * size, problem.D * size
    low, high = (limit[:own] - problem.W @ problem.bounds[0] for limit in (problem.lower, problem.upper))
    per_row, per_period = 1 / np.maximum(abs(W).sum(axis=1), 1e-300), 1 / np.maximum(abs(D).sum(axis=1), 1e-300)
    W, h = sp.diags_array(per_row) @ W, np.concatenate([high * per_row, -low * per_row, np.zeros(N)])
    spare = 1.001 * abs(W)  # so that some room is left around the schedule
    A = sp.block_array([[W, spare], [-W, spare], [None, -sp.eye_array(N)]], format="csr")[np.isfinite(h)]
    balance = sp.hstack([sp.csr_array((T, N)), sp.diags_array(per_period) @ abs(D)])
    # Later periods weigh a little less: they will be planned again before they come.
    cost = D.T @ (prices * np.linspace(1, 0.98, T))
    weight = abs(D).sum(axis=0) / abs(D).sum()
    P = sp.diags_array(np.append(np.zeros(N), 1e-3 * weight))  # shares the error evenly where cost is indifferent
    q = np.append(cost / max(np.abs(cost).sum(), 1e-300), np.zeros(N))
    cones = [clarabel.ZeroConeT(T), clarabel.NonnegativeConeT(A.shape[0])]
    solution = minimise(P, q, sp.vstack([balance, A]), np.append(error * per_period, h[np.isfinite(h)]), cones)
    if not solved(solution):
        return None
    shares = np.maximum(solution.x[N:], 0) * size * np.sign(problem.D.sum(axis=0))
    return -(shares / np.where(error > 0, problem.D @ shares, 1)[problem.period - 1])[:, None] * B[problem.period - 1]


def find_anchors(
    problem: Problem, L: np.ndarray, prices: np.ndarray, assumed: np.ndarray, usual: np.ndarray, count: int
) -> list[Offer]:
    """Up to `count` certified trajectories: the `usual` set-points if they are feasible, and best responses.

    `prices` are those that hold if the feeder draws `assumed`. All answer load errors by `L`.
    """
    found = [offer for offer in [point_offer(problem, usual, L)] if count > 1 and _holds(offer)]
    try:
        schedules = Schedules(problem, L)
        if size := float(schedules.scaled.reach.max()):
            for outlook in price_outlooks(prices, size, count - len(found), seed=0):
                found += filter(None, [best_response(schedules, *outlook, assumed)])
    except EmptyRegionError:
        pass
    return found


def with_anchors(offer: Offer, anchors: Sequence[Offer]) -> Offer:
    """The hull of an affine ellipsoid and of anchors that share one L."""
    policy = offer.policy
    gammas = np.array([anchor.policy.gamma for anchor in anchors] or [policy.gamma])
    points = (offer.problem.D @ gammas.T).T + offer.problem.b
    distinct = np.sort(np.unique(np.round(points / np.abs(points).max(initial=1e-12), 6), axis=0, return_index=True)[1])
    P, L = np.hstack([policy.P, (gammas[distinct] - policy.gamma).T]), anchors[0].policy.L if anchors else policy.L
    mixed = HullPolicy(P, policy.L, policy.gamma, L - policy.L, offer.problem.T)
    return replace(offer, region=Hull(offer.region.E, offer.region.e, points[distinct]), policy=mixed)


def _holds(offer: Offer) -> bool:
    return bool((offer.excess <= offer.rounding).all())
