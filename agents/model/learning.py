"""An uncertainty set that is learned from past forecast errors, for a chosen coverage."""

import math

import numpy as np
from scipy.special import gammaincinv

LEAST_DAYS = 7  # with fewer past errors at a time of day, their standard deviation is guesswork
DAILY_GAIN = 0.3  # the radius's step size over a day's periods, with which it follows the seasons within weeks
ROUNDING = 1e-9  # errors that differ by less are the same


def learn(
    errors: np.ndarray, possible_errors: np.ndarray, coverage: float, per_day: int, days: int, lead_periods: int
) -> np.ndarray:
    """Each period's uncertainty set, an ellipsoid along the K axes, from the errors that were known in time.

    On each axis, the set of period t spans

        mean ± r std,

    cut to the possible errors. The mean and the standard deviation are those of the errors at the same time of day on
    earlier days. The radius r starts at the value that gives `coverage` for normal errors, the root of the chi-squared
    quantile with K degrees of freedom. Whenever the error of a period becomes known,

        log r += DAILY_GAIN / per_day * (coverage - hit),

    where hit is 1 if the error was in its set and 0 if not. This stochastic approximation takes the share of hits
    towards `coverage`. The radius stops at Chebyshev's bound, sqrt(K / (1 - coverage)), which is enough for any errors
    of that mean and variance.

    Parameters
    ----------
    errors : (n, K) array
        The forecast errors of consecutive periods, with NaN where they are not known.
    possible_errors : (2, n, K) array
        The least and the greatest error that is physically possible.
    coverage : float
        The share of periods whose error should lie in their set.
    per_day : int
        The number of periods in a day.
    days : int
        How many earlier days give the mean and the standard deviation.
    lead_periods : int
        The set of period t uses no error after period t - lead, because it is first offered that much earlier.

    Returns
    -------
    (2, n, K) array
        The sets' centres and half widths. They are NaN while fewer than min(LEAST_DAYS, days) days are known.
    """
    count, K = errors.shape
    sets = np.full((2, count, K), np.nan)
    centre, width = sets
    known = np.isfinite(errors).all(axis=1)
    lags = per_day * (
        math.ceil(lead_periods / per_day) + np.arange(days)
    )  # to the same time of day, the latest day first
    log_radius = math.log(2 * gammaincinv(K / 2, coverage)) / 2
    largest_log_radius = math.log(K / (1 - coverage)) / 2
    for t in range(count):
        latest = t - lead_periods
        if latest >= 0 and known[latest] and np.isfinite(width[latest]).all():
            hit = _in_ellipsoid(errors[latest], centre[latest], width[latest])
            log_radius = min(log_radius + DAILY_GAIN / per_day * (coverage - hit), largest_log_radius)

        past = t - lags[lags <= t]
        past = past[known[past]]
        if len(past) < min(LEAST_DAYS, days):
            continue
        half_range = math.exp(log_radius) * errors[past].std(axis=0, ddof=1)
        ends = errors[past].mean(axis=0) + np.outer([-1, 1], half_range)
        ends = np.clip(ends, possible_errors[0, t], possible_errors[1, t])

        # Where no PV is forecast and the last known day had none, night has reached this time of day, and the set
        # allows none. An ellipsoid that reached from zero upwards would hold zero only at its tip.
        last_day = past[0]
        none_forecast = possible_errors[0, t] >= -ROUNDING
        none_on_last_day = errors[last_day] <= possible_errors[0, last_day] + ROUNDING
        ends[:, none_forecast & none_on_last_day] = 0

        centre[t] = ends.mean(axis=0)
        width[t] = np.ptp(ends, axis=0) / 2
    return sets


def _in_ellipsoid(error: np.ndarray, centre: np.ndarray, width: np.ndarray) -> bool:
    """Whether |(error - centre) / width| <= 1. On an axis of zero width, the error must be at the centre."""
    offset = np.abs(error - centre)
    zeta = np.where(offset > ROUNDING, offset / np.maximum(width, 1e-300), 0)
    distance = np.linalg.norm(zeta.clip(0, 1e9))  # clipped so that its square cannot overflow
    return bool(distance <= 1 + ROUNDING)
