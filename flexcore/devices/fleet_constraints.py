"""From the devices' constraints and a linear network model to the problem that an offer is made for.

A period has `width` controls, in the order of the devices. Over a window of T periods they form the vector p of
length N = width T, in which control c in period t is entry c T + t.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from flexcore.devices.base import Device, Forecast
from flexcore.devices.constraints import DeviceConstraints
from flexcore.problems.costs import Costs
from flexcore.problems.matrices import tidy
from flexcore.problems.problem import ConstraintBlock, Problem


@dataclass(frozen=True, eq=False)
class NetworkPeriod:
    """One period's linear network model, for its controls p (width,) and its forecast error zeta (K,):

        lower <= W p + Theta zeta <= upper,        p0 = D p + B zeta + b.

    p0 is the substation's power in MW. W is an array or a LinearOperator.
    """

    W: object
    Theta: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    D: np.ndarray
    B: np.ndarray
    b: float


@dataclass(frozen=True, eq=False)
class FleetConstraints:
    """All devices' constraints over a window: lower <= W p + per_pv_error * zeta_pv <= upper.

    Each `LinearConstraint` of each device gives T consecutive rows, one for each period.

    Attributes
    ----------
    W : (m, N) sparse array
    lower, upper : (m,) arrays
    limit : (m,) array
        The position in `names` of each row's name.
    names : tuple of str
        The name of each `LinearConstraint`, with its device's.
    unreachable : tuple of str
        A message for each device that cannot keep its own limits.
    owner : (width,) array
        The position of the device that has each control.
    per_pv_error : (m,) array
        The coefficient of the PV error in each row's own period.
    by_device : tuple of DeviceConstraints
        What each device stated.
    """

    W: sp.csr_array
    lower: np.ndarray
    upper: np.ndarray
    limit: np.ndarray
    names: tuple[str, ...]
    unreachable: tuple[str, ...]
    owner: np.ndarray
    per_pv_error: np.ndarray
    by_device: tuple[DeviceConstraints, ...]

    @classmethod
    def of(cls, devices: Sequence[Device], states: np.ndarray, forecast: Forecast) -> "FleetConstraints":
        """The constraints of these devices over the forecast's periods, each from its entry of `states`."""
        T = forecast.T
        by_device = [device.constraints(state, forecast) for device, state in zip(devices, states, strict=True)]
        W = _BlockRows(T)
        names = []
        unreachable = []
        owner: list[int] = []
        for d, (device, stated) in enumerate(zip(devices, by_device, strict=True)):
            for constraint in stated.linear:
                W.append(constraint.weights, first_control=len(owner))
                names.append(f"{device.name}'s {constraint.name}")
            if stated.unreachable:
                unreachable.append(f"{device.name} {stated.unreachable}")
            owner += [d] * len(device.controls)

        linear = [constraint for stated in by_device for constraint in stated.linear]
        per_pv_error = [np.zeros(T) if each.per_pv_error is None else each.per_pv_error for each in linear]
        return cls(
            W=W.matrix(width=len(owner)),
            lower=np.concatenate([constraint.lower for constraint in linear]),
            upper=np.concatenate([constraint.upper for constraint in linear]),
            limit=np.repeat(np.arange(len(linear)), T),
            names=tuple(names),
            unreachable=tuple(unreachable),
            owner=np.array(owner),
            per_pv_error=np.concatenate(per_pv_error),
            by_device=tuple(by_device),
        )

    def costs(self, hours: float, stored_value: float, reserve_price: float | None) -> Costs:
        """The devices' cost terms, less the value of the energy that they store, for each hour that a period lasts.

        Parameters
        ----------
        hours : float
            The length of a period.
        stored_value : float
            The price per MWh at the grid, at which energy that is still stored at the window's end is valued.
        reserve_price : float or None
            The price of reserve, which is passed on to `Costs`.
        """
        width = len(self.owner)
        T = self.W.shape[1] // width
        first_controls = np.searchsorted(self.owner, np.arange(len(self.by_device)))
        linear = np.zeros((width, T))
        M = _BlockRows(T)
        terms = []
        for first_control, stated in zip(first_controls, self.by_device, strict=True):
            own_terms = stated.costs
            if stated.stored:
                own_terms += stated.stored.cost_terms(stored_value)
                for control, cost_per_mw in stated.stored.linear_cost(stored_value).items():
                    linear[first_control + control] = cost_per_mw
            for term in own_terms:
                M.append(term.weights, first_control)
                terms.append(term)
        return Costs(
            linear=linear.ravel() / hours,
            M=M.matrix(width),
            offset=np.ravel([term.offset for term in terms]),
            price=np.repeat([term.price for term in terms], T) / hours,
            reserve_price=reserve_price,
        )

    def problem(
        self, periods: Sequence[NetworkPeriod], network_names: Sequence[str], pv_axis: int | None = None
    ) -> Problem:
        """The window's problem: the devices' constraints, and after them each period's network constraints.

        Parameters
        ----------
        periods : sequence of NetworkPeriod
            The network's linear model in each of the T periods.
        network_names : sequence of str
            The names of a period's network constraints, which are the same in every period.
        pv_axis : int or None
            Which of the K entries of a period's zeta is the PV error, if any is.
        """
        T = len(periods)
        K = len(periods[0].B)
        width = self.W.shape[1] // T
        controls_of_period = [t + T * np.arange(width) for t in range(T)]

        # Row t of D has period t's sensitivities, in the columns of that period's controls.
        D_values = np.concatenate([period.D for period in periods])
        D_entries = (np.repeat(np.arange(T), width), np.concatenate(controls_of_period))
        D = sp.coo_array((D_values, D_entries), shape=(T, width * T))

        blocks = [ConstraintBlock(t + 1, controls_of_period[t], each.W, each.Theta) for t, each in enumerate(periods)]
        network_limit = len(self.names) + np.arange(len(network_names))
        return Problem(
            W=self.W,
            Theta=self._Theta(T, K, pv_axis),
            lower=np.concatenate([self.lower, *(period.lower for period in periods)]),
            upper=np.concatenate([self.upper, *(period.upper for period in periods)]),
            D=tidy(D),
            B=tidy(block_diag(*(period.B for period in periods))),
            b=np.array([period.b for period in periods]),
            period=np.tile(np.arange(1, T + 1), width),
            device=np.repeat(self.owner + 1, T),
            blocks=tuple(blocks),
            limit=np.concatenate([self.limit, np.tile(network_limit, T)]),
            limit_names=(*self.names, *network_names),
        )

    def _Theta(self, T: int, K: int, pv_axis: int | None) -> sp.csr_array:
        """The coefficients (m, KT) of zeta in the devices' constraints. Without a PV axis they are all zero."""
        rows = np.arange(len(self.per_pv_error))
        period = rows % T
        columns = K * period + (pv_axis or 0)
        return tidy(sp.coo_array((self.per_pv_error, (rows, columns)), shape=(len(rows), K * T)))


class _BlockRows:
    """A sparse matrix over the window's controls, gathered T rows at a time from (T, T) blocks."""

    def __init__(self, T: int) -> None:
        self._T = T
        self._height = 0  # in blocks
        self._blocks: list[np.ndarray] = []
        self._block_rows: list[int] = []
        self._block_columns: list[int] = []

    def append(self, weights: Mapping[int, np.ndarray], first_control: int) -> None:
        """Add T rows for a device whose control 0 is the fleet's `first_control`."""
        for control, block in weights.items():
            self._blocks.append(block)
            self._block_rows.append(self._height)
            self._block_columns.append(first_control + control)
        self._height += 1

    def matrix(self, width: int) -> sp.csr_array:
        T = self._T
        blocks = np.reshape(self._blocks, (-1, T, T))
        block, row_in_block, column_in_block = np.nonzero(blocks)
        values = blocks[block, row_in_block, column_in_block]
        rows = T * np.array(self._block_rows, dtype=int)[block] + row_in_block
        columns = T * np.array(self._block_columns, dtype=int)[block] + column_in_block
        return tidy(sp.coo_array((values, (rows, columns)), shape=(T * self._height, T * width)))
