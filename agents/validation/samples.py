"""The dispatches and forecast errors on which an offer is validated."""

from dataclasses import dataclass

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.problems.uncertainty import sample_ball
from tdflex.agents.aggregator.feeder_offer import FeederOffer

TIGHT_SHARE = 0.05  # a constraint is tight if its slack is under this share of its range


@dataclass(frozen=True, eq=False)
class Samples:
    """S dispatches, each with forecast errors for the whole window.

    Attributes
    ----------
    kinds : (S,) array of str
        "worst case", "inside" or "boundary".
    z : (S, dim) array
        The coordinates that the policy is given.
    p0_mw, reserve_mw : (S, T) arrays
        The dispatch, and the reserve that is bought with it.
    zeta : (S, T, K) array
    """

    kinds: np.ndarray
    z: np.ndarray
    p0_mw: np.ndarray
    reserve_mw: np.ndarray
    zeta: np.ndarray


def draw_samples(feeder_offer: FeederOffer, count: int, rng: np.random.Generator) -> Samples:
    """Worst cases of the tight constraints, and then random dispatches, half inside the region and half on its edge.

    Of the random samples' errors, every second one lies on the boundary of the uncertainty set.
    """
    problem = feeder_offer.offer.problem
    region = feeder_offer.region
    z_worst, zeta_worst = _worst_cases(feeder_offer.offer, count, rng)
    random = count - len(z_worst)
    inside = random // 2
    boundary = random - inside

    bought = np.vstack([z_worst, region.sample(rng, inside, False), region.sample(rng, boundary, True)])
    on_sphere = np.arange(random) % 2 == 0
    zeta_random = sample_ball(rng, (random, problem.T, problem.K), on_sphere[:, None, None])
    p0_mw = region.trajectory(bought)
    # Only an offer with terms has mixes to choose from. For the others, the dispatch is located as in a run.
    stated = bought if feeder_offer.offer.terms else None
    return Samples(
        kinds=np.repeat(["worst case", "inside", "boundary"], [len(z_worst), inside, boundary]),
        z=feeder_offer.policy_coordinates(p0_mw, stated),
        p0_mw=p0_mw,
        reserve_mw=feeder_offer.terms.reserve_at(bought),
        zeta=np.vstack([zeta_worst.reshape(-1, problem.T, problem.K), zeta_random]),
    )


def _worst_cases(offer: Offer, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The z and zeta that are worst for tight constraints in the linear model, for up to a quarter of `count` samples.

    Up to three quarters of them are for the tightest network constraints, and the rest for devices' at random.
    """
    problem = offer.problem
    lowest, highest = offer.ranges
    m = len(lowest)
    # Each constraint has two sides: first all the lower limits, and then all the upper ones.
    slack = np.append(lowest - problem.lower, problem.upper - highest)
    relative_slack = slack / np.tile(highest - lowest + 1e-12, 2)
    tight = np.argsort(relative_slack, kind="stable")[: int((relative_slack < TIGHT_SHARE).sum())]
    of_device = tight % m < problem.W.shape[0]

    network_sides = tight[~of_device][: 3 * count // 16]
    device_sides = rng.permutation(tight[of_device])[: count // 4 - len(network_sides)]
    sides = np.append(network_sides, device_sides)
    sign = np.where(sides < m, -1, 1)
    Y = offer.policy.coefficients(problem, sides % m) * sign[:, None]
    return offer.policy.worst_case(Y, problem, offer.region)
