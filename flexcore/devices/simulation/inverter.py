"""The simulation of an inverter's limits."""

from typing import TYPE_CHECKING

import numpy as np

from flexcore.devices.simulation.interface import ROUNDING

if TYPE_CHECKING:
    from flexcore.devices.inverter import Inverter


def limit_to_inverter(
    device: "Inverter", p_mw: np.ndarray, q_mvar: np.ndarray, presence: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The real and reactive power that the inverter delivers. Real power has priority within the rating S:

        |p| <= S |power_factor|,        |q| <= min(reactive_share p_max, sqrt(S^2 - p^2)).

    The powers are means over the period, so S and p_max are scaled by `presence`, the share of it spent connected.
    """
    most_mvar: np.ndarray | float = presence * device.reactive_share * device.p_max_kw / 1e3
    if device.kva is not None:
        rating_mva = presence * device.kva / 1e3
        most_mw = rating_mva * abs(device.power_factor)
        p_mw = np.clip(p_mw, -most_mw, most_mw)
        # Near p = S the square root magnifies a rounding error in p, so the circle is widened by that much.
        left_squared = (rating_mva * (1 + ROUNDING)) ** 2 - p_mw**2
        most_mvar = np.minimum(most_mvar, np.sqrt(np.maximum(left_squared, 0)))
    return p_mw, np.clip(q_mvar, -most_mvar, most_mvar)
