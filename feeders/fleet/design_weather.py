"""The outdoor temperatures for which generated buildings are sized, from what is known when a run starts.

The first period's temperature stands for the season. The ranges are plausible values, and no fit to data.
"""

import numpy as np

MILD_FROM_C = 10
WARM_FROM_C = 20

# The coldest and the hottest hour of each season's ordinary weather
COLD_SEASON_C = (-10.0, 25.0)
MILD_SEASON_C = (0.0, 33.0)
WARM_SEASON_C = (10.0, 38.0)


def design_temperatures_c(first_c: float) -> np.ndarray:
    """The coldest and the hottest temperature (2,) to size for, if the first period is forecast at `first_c`."""
    if first_c < MILD_FROM_C:
        coldest_c, hottest_c = COLD_SEASON_C
    elif first_c < WARM_FROM_C:
        coldest_c, hottest_c = MILD_SEASON_C
    else:
        coldest_c, hottest_c = WARM_SEASON_C
    return np.array([min(coldest_c, first_c), max(hottest_c, first_c)])
