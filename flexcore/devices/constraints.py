"""How a device states its linear constraints and its costs to the aggregator.

Here u_c (T,) stands for the values of the device's control number c over a window of T periods.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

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
    stored_mwh : mapping of (T,) arrays
        The controls add sum_c stored_mwh[c] @ u_c to its stored energy by the end of the window.
    """

    linear: tuple[LinearConstraint, ...]
    unreachable: str = ""
    costs: tuple[CostTerm, ...] = ()
    stored_mwh: Mapping[int, np.ndarray] = field(default_factory=dict)
