"""An error set learned from past forecast errors, for a chosen coverage."""

import math

import numpy as np
from scipy.special import gammaincinv

LEAST_DAYS = 7  # of errors at a time of day, below which their spread is guesswork
DAILY_GAIN = 0.3  # the radius's log moves by this times a day's lack of coverage: it follows seasons within weeks
SAME = 1e-9  # an error this small on an axis without spread is no error


def learn(errors: np.ndarray, coverage: float, per_day: int, days: int, lead: int) -> np.ndarray:
    """The mean and the width (2, n, K) of each period's set, from `errors` (n, K), which are NaN where not known.

    Period t's set uses no error after period t - `lead`, since it is first offered that much earlier. Its mean and
    spread are those of the same time of day on the last `days`. One radius scales all spreads, and moves so that the
    share of periods covered tends to `coverage`. The result is NaN while fewer than LEAST_DAYS are known.
    """
    count, K = errors.shape
    mean, spread = np.full((2, count, K), np.nan)
    back = per_day * (math.ceil(lead / per_day) + np.arange(days))
    log_radius, target = np.zeros(count), math.log(2 * gammaincinv(K / 2, coverage)) / 2  # as for normal errors
    for t in range(count):
        if (told := t - lead) >= 0 and np.isfinite(spread[told] + errors[told]).all():
            miss = np.abs(errors[told] - mean[told])
            distance = np.linalg.norm(np.where(miss > SAME, miss / np.maximum(spread[told], 1e-300), 0).clip(0, 1e9))
            target += DAILY_GAIN / per_day * (coverage - (distance <= math.exp(log_radius[told])))
        log_radius[t] = target
        past = errors[(t - back)[back <= t]]
        if len(past := past[np.isfinite(past).all(axis=1)]) >= min(LEAST_DAYS, days):
            mean[t], spread[t] = past.mean(axis=0), past.std(axis=0, ddof=1)
    return np.array([mean, spread * np.exp(log_radius)[:, None]])
