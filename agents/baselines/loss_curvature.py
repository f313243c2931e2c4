"""The second-order term of the substation's power, which the linear model leaves out.

About its point of linearisation p*, a period's substation power is

    D p + b + (p - p*)' H (p - p*) / 2.

H comes from the network's losses, and changes little from one period to the next. Without it, a program cycles
batteries between periods of equal price, since that seems to cost nothing.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from flexcore.offers.cones import ConicSet
from flexcore.solvers.robust_schedule import price_level
from flexcore.solvers.scaling import ScaledProblem
from tdflex.agents.aggregator.period_model import linearise
from tdflex.agents.aggregator.window import Window

STEP_SHARE = 0.05  # of a control's range, for the finite differences
KEPT_SHARE = 0.995  # of H's trace. The directions that make up the rest are left out, which keeps the cones small
LEAST_PRICE_SHARE = 1e-3  # of the price level. Losses are charged at least this, or their cost would not be convex


def loss_factor(window: Window) -> np.ndarray:
    """F (rank, controls) with H = F' F, by finite differences of D in the window's middle period.

    Voltage-dependent loads can give H negative eigenvalues, which are left out.
    """
    lowest, highest = window.model.control_range(window.step, window.T)
    control_range = (highest - lowest).max(axis=0)
    middle = window.T // 2
    period = window.periods[middle]

    # H with each control measured in its own range, so that the eigenvalues can be compared
    H = np.zeros((len(control_range), len(control_range)))
    for control in np.flatnonzero(control_range):
        moved = period.operating_point.copy()
        moved[control] += STEP_SHARE * control_range[control]
        D_moved = linearise(window.model, window.step + middle, moved).linear.D
        H[control] = (D_moved - period.linear.D) * control_range / STEP_SHARE

    eigenvalues, eigenvectors = np.linalg.eigh((H + H.T) / 2)
    eigenvalues = np.maximum(eigenvalues, 0)
    kept = np.cumsum(eigenvalues) > (1 - KEPT_SHARE) * eigenvalues.sum()  # they are in ascending order
    F = np.sqrt(eigenvalues[kept])[:, None] * eigenvectors[:, kept].T
    return F / np.where(control_range > 0, control_range, np.inf)


def with_loss_costs(
    schedules: ConicSet, scaled: ScaledProblem, window: Window, F: np.ndarray, prices: np.ndarray
) -> ConicSet:
    """The set of `schedules`, with the cost sum_t price_t |F (p_t - p*_t)|^2 / 2 added to its own.

    Each period gets a variable u_t >= |w_t|^2 / 2, where w_t = F (p_t - p*_t) / sqrt(size) and `size` is about the
    largest such loss in MW. As a second-order cone, that is

        |(u_t - 1, sqrt(2) w_t)| <= u_t + 1.

    Parameters
    ----------
    schedules : ConicSet
        Its first coordinates are the x of `scaled`, for which p = centre + scale x.
    prices : (T,) array
        The expected prices per MWh.
    """
    if not len(F):
        return schedules
    T = window.T
    dim = schedules.G.shape[1]
    free = np.arange(len(scaled.free))
    p_per_z = sp.csr_array((scaled.scale, (scaled.free, free)), shape=(len(scaled.centre), dim))
    by_z = [sp.csr_array(F) @ p_per_z[block.controls] for block in scaled.problem.blocks]
    size_mw = max(max(float(each.power(2).sum()) for each in by_z) / 2, 1e-12)
    weight = np.sqrt(2 / size_mw)

    # Each cone holds h - A z.
    cones_A = []
    cones_h = []
    for t, block in enumerate(scaled.problem.blocks):
        minus_u = sp.csr_array(([-1.0], ([0], [dim + t])), shape=(1, dim + T))
        minus_w = sp.hstack([-weight * by_z[t], sp.csr_array((len(F), T))])
        w_at_centre = weight * F @ (scaled.centre[block.controls] - window.periods[t].operating_point)
        cones_A += [minus_u, minus_u, minus_w]
        cones_h += [np.array([1.0, -1.0]), w_at_centre]

    loss_prices = np.maximum(prices, LEAST_PRICE_SHARE * price_level(prices))
    own_A = sp.hstack([schedules.A, sp.csr_array((len(schedules.h), T))])
    return replace(
        schedules,
        G=sp.hstack([schedules.G, sp.csr_array((T, T))], format="csr"),
        A=sp.vstack([own_A, *cones_A], format="csr"),
        h=np.concatenate([schedules.h, *cones_h]),
        balls=(*(schedules.balls or ()), *[2 + len(F)] * T),
        cost=np.append(schedules.own_cost, size_mw * loss_prices),
    )
