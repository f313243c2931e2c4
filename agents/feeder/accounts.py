"""What a step cost the feeder's devices, as it happened and on average over the forecast errors."""

from dataclasses import dataclass

import numpy as np

from tdflex.agents.feeder.simulation import Outcome
from tdflex.agents.messages.schema import Account, Accounts

SPARE_SAMPLES = 3  # how many more samples than unknowns the regression needs, or it would fit noise


@dataclass(frozen=True, eq=False)
class _Estimate:
    """For each of some quantities: its mean, the standard error of that mean, and one sample's standard deviation."""

    mean: np.ndarray
    standard_error: np.ndarray
    deviation: np.ndarray


def accounts(outcome: Outcome, zeta: np.ndarray, dispatch_mw: float) -> Accounts:
    """A step's realized and expected totals, from its S samples and their errors `zeta` (S, K)."""
    response = outcome.devices
    converged = outcome.flows.converged
    is_building = [device.state_name == "temperature" for device in outcome.model.devices]
    totals = {
        "gained_mwh": response.gained_mwh.sum(axis=1),
        "grid_equivalent_mwh": response.grid_equivalent_mwh.sum(axis=1),
        "wear": response.wear_cost.sum(axis=1),
        "comfort": response.discomfort_cost.sum(axis=1),
        "p0_mw": np.where(converged, outcome.flows.p0_mw, dispatch_mw),
        "buildings_mw": response.p_mw[:, is_building].sum(axis=1),
    }
    values = np.column_stack(list(totals.values()))

    drawn = 1 + np.flatnonzero(converged[1:])  # the first sample may be measured, and so not a random draw
    unknowns = 1 + zeta.shape[1]
    if len(drawn) >= unknowns + SPARE_SAMPLES:
        estimate = _regression_estimate(values[drawn], zeta[drawn])
    else:
        estimate = _sample_mean(values)

    def account(row: np.ndarray) -> Account:
        return Account(**dict(zip(totals, row, strict=True)))

    return Accounts(
        realized=account(values[0]),
        expected=account(estimate.mean),
        error=account(estimate.standard_error),
        spread=account(estimate.deviation),
        indoor_c=float(response.state[0, is_building].mean()) if any(is_building) else None,
    )


def _regression_estimate(values: np.ndarray, zeta: np.ndarray) -> _Estimate:
    """The means of `values` (n, quantities), with the errors `zeta` (n, K) as control variates.

    Least squares fits value = a + b zeta. The errors have a mean of zero, so a estimates the mean, without the
    sampling noise of the linear part, which is nearly all of it. Its standard error is about s / sqrt(n), where
    s^2 = |residuals|^2 / (n - K - 1).
    """
    count = len(values)
    regressors = np.column_stack([np.ones(count), zeta])
    coefficients = np.linalg.lstsq(regressors, values)[0]
    residuals = values - regressors @ coefficients
    residual_deviation = np.sqrt(np.square(residuals).sum(axis=0) / (count - regressors.shape[1]))
    return _Estimate(coefficients[0], residual_deviation / np.sqrt(count), values.std(axis=0))


def _sample_mean(values: np.ndarray) -> _Estimate:
    count = len(values)
    deviation = values.std(axis=0, ddof=1 if count > 1 else 0)
    return _Estimate(values.mean(axis=0), deviation / np.sqrt(count), deviation)
