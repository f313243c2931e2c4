"""How a device states its linear constraints and its costs to the aggregator.

Here u_c (T,) stands for the values of the device's control number c over a window of T periods.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """One constraint for each period:

        lower <= sum_c weights[c] @ u_c + per_pv_error * zeta_pv <= upper.

    Attributes
    ----------
    name : str
        What is limited. In messages it completes "the device's ...".
    weights : mapping of (T, T) arrays
        The coefficients, by the number of the control. Controls that are left out have none.
    lower, upper : (T,) arrays
        The limits, which are infinite where there are none.
    per_pv_error : (T,) array or None
        The coefficient of the PV error zeta_pv in the constraint's own period.
    """

    name: str
    weights: Mapping[int, np.ndarray]
    lower: np.ndarray
    upper: np.ndarray
    per_pv_error: np.ndarray | None = None

    @classmethod
    def bounds(cls, name: str, control: int, lower: np.ndarray, upper: np.ndarray) -> "LinearConstraint":
        """The bounds lower <= u_control <= upper. The splitting solver needs them for every control."""
        return cls(name, {control: np.eye(len(lower))}, lower, upper)


@dataclass(frozen=True, eq=False)
class CostTerm:
    """A convex cost in each period: price * max(sum_c weights[c] @ u_c + offset, 0).

    Each of `weights` is (T, T), and `offset` is (T,). The result is money for the whole period, not for an hour.
    """

    price: float
    weights: Mapping[int, np.ndarray]
    offset: np.ndarray


@dataclass(frozen=True, eq=False)
class StoredEnergy:
    """A device's net gain x of stored energy, from the start of the run to the end of the window, and what it is worth.

    At a value v for each MWh at the grid, the gain is worth v min(per_gained_mwh x, per_lost_mwh x). It is bounded by

        idle_mwh + sum_c least[c] @ u_c  <=  x  <=  idle_mwh + sum_c most[c] @ u_c.

    Attributes
    ----------
    least, most : mapping of (T,) arrays
        In MWh for each MW, by the number of the control.
    idle_mwh : float
        x if all controls are zero. It plays no part if the next two are equal.
    per_gained_mwh, per_lost_mwh : float
        The MWh at the grid that a MWh of net gain or of net loss stands for. The first is at most the second.
    """

    least: Mapping[int, np.ndarray]
    most: Mapping[int, np.ndarray]
    idle_mwh: float
    per_gained_mwh: float
    per_lost_mwh: float

    def linear_cost(self, value: float) -> dict[int, np.ndarray]:
        """By control, the cost (T,) of each MW if all of x counts as a loss does: -v per_lost_mwh x.

        It takes the bound on x that never understates the cost.
        """
        bound = self.least if value >= 0 else self.most
        return {control: -value * self.per_lost_mwh * mwh_per_mw for control, mwh_per_mw in bound.items()}

    def cost_terms(self, value: float) -> tuple[CostTerm, ...]:
        """What a net gain is worth less than `linear_cost` says: v (per_lost_mwh - per_gained_mwh) max(x, 0).

        It falls in the last period. At a negative v it would be concave, and is left out, which overstates the cost.
        """
        price = value * (self.per_lost_mwh - self.per_gained_mwh)
        if price <= 0:
            return ()
        T = len(next(iter(self.least.values())))
        is_last = np.arange(T) == T - 1
        weights = {control: np.outer(is_last, mwh_per_mw) for control, mwh_per_mw in self.least.items()}
        return (CostTerm(price, weights, self.idle_mwh * is_last),)


@dataclass(frozen=True, eq=False)
class DeviceConstraints:
    """All that the aggregator knows of one device over a window.

    Attributes
    ----------
    linear : tuple of LinearConstraint
        The limits on its controls.
    unreachable : str
        If it cannot keep one of its limits, text to follow its name that says which.
    costs : tuple of CostTerm
        Its costs, which add up.
    stored : StoredEnergy or None
        The energy that it stores, if that has a value.
    """

    linear: tuple[LinearConstraint, ...]
    unreachable: str = ""
    costs: tuple[CostTerm, ...] = ()
    stored: StoredEnergy | None = None
