"""Turning a solver's coefficients X = [P, L, gamma, higher] into a policy whose equalities hold exactly."""

from collections import defaultdict

import numpy as np
import scipy.linalg

from flexcore.solvers.constraints import Constraints
from flexcore.solvers.scaling import ScaledProblem

RANK_TOLERANCE = 1e-9  # singular values of the scaled matrices below this count as zero


def symmetric_rotation(scaled: ScaledProblem, X: np.ndarray) -> np.ndarray:
    """The orthogonal Q (T, T) for which E Q is symmetric and positive semidefinite, where E = D P.

    This is the polar decomposition: if E = U S V', then Q = V U'.
    """
    P = X[:, : scaled.problem.T]
    E_mw = scaled.reach_mw[:, None] * (scaled.D @ P)
    U, _, V_transposed = np.linalg.svd(E_mw)
    return V_transposed.T @ U.T


def power_within_equalities(scaled: ScaledProblem, equalities: Constraints) -> np.ndarray:
    """The devices' D (T, n) on the null space of the `equalities`. Its range is where a dispatch can move with them."""
    D = scaled.without_tolerance(scaled.D).toarray()
    if not len(equalities):
        return D
    held = scipy.linalg.orth(equalities.A.toarray().T, rcond=RANK_TOLERANCE)
    return D - D @ held @ held.T


def meet_equalities(
    X: np.ndarray, allowed: np.ndarray, matrix: np.ndarray, values: np.ndarray, required: np.ndarray
) -> np.ndarray:
    """The nearest X that is zero outside `allowed`, and has matrix X = values wherever that is `required`.

    Parameters
    ----------
    X : (n, columns) array
    allowed : (n, columns) array of bool
    matrix : (m, n) array
    values : (m, columns) array
    required : (m, columns) array of bool
    """
    X = X * allowed
    # Each column is a least-squares problem. Columns with the same pattern share its matrix.
    columns_by_pattern = defaultdict(list)
    for column, pattern in enumerate(np.vstack([required, allowed]).T):
        columns_by_pattern[pattern.tobytes()].append(column)
    for columns in map(np.array, columns_by_pattern.values()):
        rows = np.flatnonzero(required[:, columns[0]])
        free = np.flatnonzero(allowed[:, columns[0]])
        if len(rows) and len(free):
            residual = values[np.ix_(rows, columns)] - matrix[rows] @ X[:, columns]
            correction, *_ = np.linalg.lstsq(matrix[np.ix_(rows, free)], residual, rcond=RANK_TOLERANCE)
            X[np.ix_(free, columns)] += correction
    return X
