"""What `Device.simulate` is given and what it returns. Each array has one entry for each of S samples."""

from dataclasses import dataclass

import numpy as np

from flexcore.devices.clock import Clock

ROUNDING = 1e-6  # the share of a device's rating, or of its state's range, that is put down to floating point


@dataclass(frozen=True)
class DeviceConditions:
    """What one device meets in one period.

    Attributes
    ----------
    clock : Clock
        The clock of this period alone.
    pv_pu : (S,) array
        The PV availability at the device, as a share of its rating.
    outdoor_c : (S,) array
        The outdoor temperature.
    outdoor_forecast_c : float
        The outdoor temperature that was forecast, by which a heat pump has chosen its mode.
    """

    clock: Clock
    pv_pu: np.ndarray
    outdoor_c: np.ndarray
    outdoor_forecast_c: float

    @property
    def hours(self) -> float:
        """The length of the period."""
        return self.clock.hours


@dataclass(frozen=True, eq=False)
class DeviceResponse:
    """What one device did in one period. A single value stands for all samples.

    Attributes
    ----------
    p_mw, q_mvar : (S,) arrays
        Its mean powers over the period, with the signs of its set-points.
    state : (S,) array
        Its state at the end of the period.
    violated : (S,) array of bool
        Whether that state breaks one of its limits.
    gained_mwh : (S,) array
        The rise in its stored energy.
    grid_equivalent_mwh : (S,) array
        The rise in the energy at the grid that its stored energy is worth, which is valued when costs are compared.
    wear_cost, discomfort_cost : (S,) arrays
        What the period has cost, in money.
    """

    p_mw: np.ndarray
    q_mvar: np.ndarray
    state: np.ndarray
    violated: np.ndarray | bool = False
    gained_mwh: np.ndarray | float = 0.0
    grid_equivalent_mwh: np.ndarray | float = 0.0
    wear_cost: np.ndarray | float = 0.0
    discomfort_cost: np.ndarray | float = 0.0


def outside_range(state: np.ndarray, low: float, high: float) -> np.ndarray:
    """Whether each state is below `low` or above `high` by more than rounding."""
    excess = np.maximum(low - state, state - high)
    return excess > ROUNDING * (high - low)
