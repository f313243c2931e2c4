"""The reserve that a schedule needs: the most forecast error that it lets through to the substation."""

import numpy as np

from flexcore.problems.uncertainty import unit
from tdflex.agents.aggregator.window import Window

FIRM_SHARE = 1e-3  # a schedule that passes on less of the substation's error has no worst error of its own


def needed_reserve_mw(window: Window, gammas: np.ndarray, recourses: np.ndarray, in_ac: bool) -> np.ndarray:
    """The reserve (A, T) of A schedules p = gamma + L zeta, which respond to their own period's error alone.

    In the linear model, period t's reserve is |D_t L_t + B_t|. With `in_ac`, it is the larger change of the AC
    substation power at the error along that vector and at its opposite.

    Parameters
    ----------
    gammas : (A, N) array
    recourses : (A, N, KT) array
        Each schedule's L.
    """
    schedules = len(gammas)
    T = window.T
    K = window.model.uncertainty.K
    D, B = window.substation_sensitivities()
    # Indices: a schedule, t period, k axis of the error, c control, s point. The diagonal is each period's own error.
    by_both_periods = window.by_period(np.moveaxis(recourses, 2, 1)).reshape(schedules, T, K, T, -1)
    L = np.einsum("atktc->takc", by_both_periods)
    residual = np.einsum("takc,tc->tak", L, D) + B[:, None]
    linear_mw = np.linalg.norm(residual, axis=2)
    if not (in_ac and B.any()):
        return linear_mw.T

    passes_on = linear_mw > FIRM_SHARE * np.linalg.norm(B, axis=1, keepdims=True)
    worst_error = unit(np.where(passes_on[:, :, None], residual, B[:, None]))
    zeta = np.einsum("s,tak->tsak", [0, 1, -1], worst_error)
    at_forecast = window.by_period(gammas).swapaxes(0, 1)
    controls = at_forecast[:, None] + np.einsum("tsak,takc->tsac", zeta, L)
    p0_mw = window.ac_p0_mw(controls.reshape(T, 3 * schedules, -1), zeta.reshape(T, -1, K)).reshape(T, 3, schedules)
    ac_mw = np.abs(p0_mw[:, 1:] - p0_mw[:, :1]).max(axis=1)
    measured = np.isfinite(ac_mw) & B.any(axis=1, keepdims=True)
    return np.where(measured, ac_mw, linear_mw).T
