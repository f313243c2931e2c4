"""Centring the tracking error: an offset on B, the substation's sensitivity to forecast errors.

The linear model has one B for a whole offer, and the policy cancels exactly that. In AC the sensitivity depends on the
dispatch, through losses and through loads that follow their voltage. What the policy does not cancel is tracking error.
Where that falls mostly on one side of the offer, lengthening or shortening B shares it between both.
"""

import numpy as np

from flexcore.offers.offer import Offer
from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.window import Window

TRACKING_SHARE = 0.003  # of the peak load: a smaller tracking error is not worth another solve

# The four points at which each period is measured: its highest and lowest dispatch, with the error each way.
DISPATCH_SIGNS = np.array([1, -1, 1, -1])
ERROR_SIGNS = np.array([1, 1, -1, -1])


def sensitivity_offset_mw(window: Window, offer: Offer) -> np.ndarray:
    """By how much (T,) to lengthen each period's B, in MW for a unit of zeta.

    Let u = B / |B| be the error that moves the substation most, and miss(z, zeta) the AC substation power less that of
    the linear model with no offset, under the offer's policy. At the dispatch z, the model lacks the sensitivity

        d(z) = (miss(z, u) - miss(z, -u)) / 2.

    The mean of d at the period's highest and lowest dispatch would centre it. The offset is that mean, but no larger in
    size than max |d| less TRACKING_SHARE of the peak load. So it is zero where the tracking error is small already. It
    is zero too where one of the flows has no solution. This is a heuristic.
    """
    D, B = window.substation_sensitivities()
    errors = ERROR_SIGNS[None, :, None] * unit(B)[:, None, :]  # (T, 4, K)
    controls = np.array([_controls_at_ends(offer, t, errors[t]) for t in range(window.T)])
    linear_mw = (controls @ D[:, :, None] + errors @ B[:, :, None])[:, :, 0]  # without b, which cancels in d
    miss_mw = window.ac_p0_mw(controls, errors) - linear_mw

    lacking_mw = (miss_mw[:, ERROR_SIGNS > 0] - miss_mw[:, ERROR_SIGNS < 0]) / 2  # (T, 2): d at the two dispatches
    excess_mw = np.abs(lacking_mw).max(axis=1) - TRACKING_SHARE * window.peak_load_mw
    offset_mw = np.clip(lacking_mw.mean(axis=1), -excess_mw, excess_mw)
    return np.where(excess_mw > 0, offset_mw, 0.0)


def _controls_at_ends(offer: Offer, t: int, errors: np.ndarray) -> np.ndarray:
    """Period t's controls (4, controls) at the four points, given its `errors` (4, K). Other periods have none."""
    problem = offer.problem
    z = offer.region.extreme(np.outer(DISPATCH_SIGNS, offer.region.G[t]))
    zeta = np.zeros((len(errors), problem.T, problem.K))
    zeta[:, t] = errors
    return offer.policy.setpoints(z, zeta.reshape(len(errors), -1), problem.blocks[t].controls)
