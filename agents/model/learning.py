"""An error set learned from past forecast errors, for a chosen coverage."""

import math

import numpy as np
from scipy.special import gammaincinv

LEAST_DAYS = 7  # of errors at a time of day, below which their spread is guesswork
DAILY_GAIN = 0.3  # the radius's log moves by this times a day's lack of coverage: it follows seasons within weeks
SAME = 1e-9  # an error this small on an axis without spread is no error


def learn(errors: np.ndarray, room: np.ndarray, coverage: float, per_day: int, days: int, lead: int) -> np.ndarray:
    """The centre and the width (2, n, K) of each period's set, from `errors` (n, K), which are NaN where not known.

    Period t's set uses no error after period t - `lead`, since it is first offered that much earlier. Its mean and
    spread are those of the same time of day on the last `days`, and it is cut to the `room` (2, n, K) between the least
    and the greatest possible error. One radius scales all spreads, and moves so that the share of periods inside the
    cut sets tends to `coverage`. The result is NaN while fewer than LEAST_DAYS are known.
    """
    count, K = errors.shape
    centre, width = sets = np.full((2, count, K), np.nan)
    back, known = per_day * (math.ceil(lead / per_day) + np.arange(days)), np.isfinite(errors).all(axis=1)
    log_radius = math.log(2 * gammaincinv(K / 2, coverage)) / 2  # as for normal errors
    most = math.log(K / (1 - coverage)) / 2  # Chebyshev's, for any errors: what this misses, no radius would cover
    for t in range(count):
        if (told := t - lead) >= 0 and np.isfinite(width[told] + errors[told]).all():
            miss = np.abs(errors[told] - centre[told])
            distance = np.linalg.norm(np.where(miss > SAME, miss / np.maximum(width[told], 1e-300), 0).clip(0, 1e9))
            log_radius = min(log_radius + DAILY_GAIN / per_day * (coverage - (distance <= 1 + SAME)), most)
        past = (t - back)[back <= t]
        if len(past := past[known[past]]) >= min(LEAST_DAYS, days):
            reach = math.exp(log_radius) * errors[past].std(axis=0, ddof=1)
            ends = np.clip(errors[past].mean(axis=0) + np.outer([-1, 1], reach), *room[:, t])
            # Night has reached this time of day. An ellipse from no sun upwards would hold no sun only at its tip.
            ends[:, (room[0, t] >= -SAME) & (errors[past[0]] <= room[0, past[0]] + SAME)] = 0
            centre[t], width[t] = ends.mean(axis=0), np.ptp(ends, axis=0) / 2
    return sets
