"""The built-in profiles: one invented clear summer day, which repeats. None of it is measured."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

OUTDOOR_RANGE_C = (22.0, 34.0)

_HOUR = (np.arange(1440) + 0.5) / 60  # the middle of each minute
_SUNRISE_H = 5.5
_SUNSET_H = 20.0


def _through(points: dict[float, float]) -> np.ndarray:
    """Straight lines through the values at some hours of the day."""
    return np.interp(_HOUR, list(points), list(points.values()), period=24)


def _pv_pu() -> np.ndarray:
    """0.9 sin(pi x)^1.5, where x runs from 0 at sunrise to 1 at sunset."""
    angle = np.pi * (_HOUR - _SUNRISE_H) / (_SUNSET_H - _SUNRISE_H)
    pv_pu = 0.9 * np.sin(angle).clip(0) ** 1.5
    pv_pu[(_HOUR < _SUNRISE_H) | (_HOUR > _SUNSET_H)] = 0
    return pv_pu


def _outdoor_c() -> np.ndarray:
    """Half a cosine wave from 22 °C at 05:00 up to 34 °C at 15:00, and another down again."""
    half_waves = np.interp(_HOUR, [15 - 24, 5, 15, 5 + 24], [-1, 0, 1, 2])
    coldest_c, hottest_c = OUTDOOR_RANGE_C
    return (hottest_c + coldest_c) / 2 - (hottest_c - coldest_c) / 2 * np.cos(np.pi * half_waves)


# Each load holds its peak for a whole hour, so that hourly means reach 1 too.
_BY_MINUTE = {
    "residential": _through({0: 0.55, 3: 0.45, 5: 0.46, 7.5: 0.66, 10: 0.62, 14: 0.72, 18: 1, 20: 1, 22: 0.76}),
    "commercial": _through({0: 0.47, 4: 0.45, 6: 0.52, 9: 0.88, 13: 1, 15: 1, 18: 0.82, 21: 0.56}),
    "industrial": _through({0: 0.55, 4: 0.54, 6: 0.7, 8: 0.95, 10: 1, 14: 1, 17: 0.86, 20: 0.66, 22: 0.58}),
    "system": _through({0: 0.67, 3: 0.6, 5: 0.61, 8: 0.76, 12: 0.88, 15: 0.94, 18: 1, 19: 1, 21: 0.89}),
    "pv": _pv_pu(),
    "outdoor_c": _outdoor_c(),
}


def synthetic(name: str, stamps: Sequence[datetime], step_minutes: int) -> np.ndarray:
    """The mean of one profile over each period, by the local clock."""
    start_minutes = [stamp.hour * 60 + stamp.minute for stamp in stamps]
    distinct_starts, which = np.unique(start_minutes, return_inverse=True)
    minutes = distinct_starts[:, None] + np.arange(step_minutes)
    means = _BY_MINUTE[name].take(minutes, mode="wrap").mean(axis=1)
    return means[which]
