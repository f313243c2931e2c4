"""One linear model for a period in which regulators may or may not be at their stops.

Each regime of `tap_stops.py` has its own tangent. Behind a regulator near its highest tap, for instance, a voltage is

    v = min(v_holding, v_stopped),

the lower of what it would be with the target held and with the tap at the stop. One tangent cannot serve every node.
That of v_stopped has errors lift the voltages that the regulator would hold down, and so finds no offer where there is
one. That of v_holding misses how far they fall.

So each constraint takes its own mix of two tangents. Any mix is at least min(v_holding, v_stopped), and so is safe for
the upper limit. For the lower limit both tangents count. It is drawn in by a *kink allowance*, which is what the mix
misses of the idle feeder's lowest voltage. The AC check then searches along each tangent, so that back-offs cover what
the devices add.
"""

import numpy as np

SHARES = np.linspace(0, 1, 101)[:, None]  # of the other tangent, that are tried
ALLOWANCE_WEIGHT = 0.15  # an allowance takes no room from the idle feeder, but the back-offs on top of it take some
CROWDED_SHARE = 0.5  # of the room: an excess beyond it puts the offer itself at risk
CROWDING_WEIGHT = 1e3  # so that such an excess outweighs any allowance
LEAST_ROOM_PU = 1e-4  # that a limit counts as leaving, even if the idle feeder is beyond it
OWN_PREFERENCE = 0.01  # the least share of its room for which a constraint leaves its own tangent altogether


def tangent_shares(idle: np.ndarray, Theta: np.ndarray, ac_idle: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The share (n, m) of each of n tangents in each of m constraints. The first tangent is the operating point's.

    With the devices off, the mix of the first tangent with a share s of tangent k ranges over

        (1 - s) idle_0 + s idle_k  ±  |(1 - s) Theta_0 + s Theta_k|.

    Each constraint takes the k and s that cost least of the room between AC's range and its limits. That is the sum,
    over both limits, of (the range's excess over AC's + ALLOWANCE_WEIGHT times the `kink_allowance`) / room. An
    excess of over CROWDED_SHARE of the room is avoided where it can be.

    Parameters
    ----------
    idle : (n, m) array
        Each tangent's values with the devices off and no error.
    Theta : (n, m, K) array
        Their derivatives by the error.
    ac_idle : (S, m) array
        The values in AC with the devices off, for errors all round the uncertainty set.
    limits : (2, m) array
        The lower and the upper limits.
    """
    room = np.maximum([ac_idle.min(axis=0) - limits[0], limits[1] - ac_idle.max(axis=0)], LEAST_ROOM_PU)
    shares = np.zeros(idle.shape)
    least_cost = np.full(idle.shape[1], np.inf)
    for k in range(1, len(idle)):
        mixed_idle = idle[0] + SHARES * (idle[k] - idle[0])
        mixed_Theta = Theta[0] + SHARES[:, :, None] * (Theta[k] - Theta[0])
        missed = _missed_of_range(mixed_idle, mixed_Theta, ac_idle)
        excess = np.maximum(-missed, 0) / room[:, None]
        allowance = np.maximum(missed, 0) / room[:, None]
        by_limit = excess + CROWDING_WEIGHT * np.maximum(excess - CROWDED_SHARE, 0) + ALLOWANCE_WEIGHT * allowance
        cost = by_limit.sum(axis=0) + OWN_PREFERENCE * SHARES

        better = cost.min(axis=0) < least_cost
        shares[:, better] = 0
        shares[k, better] = SHARES[cost.argmin(axis=0), 0][better]
        least_cost = np.minimum(least_cost, cost.min(axis=0))
    shares[0] = 1 - shares.sum(axis=0)
    return shares


def kink_allowance(idle: np.ndarray, Theta: np.ndarray, ac_idle: np.ndarray) -> np.ndarray:
    """How far (2, m) the idle feeder goes below and above the range `idle` (m,) ± |`Theta`| (m, K) of the mix."""
    return np.maximum(_missed_of_range(idle, Theta, ac_idle), 0)


def _missed_of_range(idle: np.ndarray, Theta: np.ndarray, ac_idle: np.ndarray) -> np.ndarray:
    """(2, ..., m): how far AC goes below and above the range `idle` ± |`Theta`|. Negative where AC stays inside."""
    half_range = np.linalg.norm(Theta, axis=-1)
    return np.array([idle - half_range - ac_idle.min(axis=0), ac_idle.max(axis=0) - idle - half_range])
