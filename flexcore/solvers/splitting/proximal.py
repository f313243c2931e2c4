"""The two nonlinear steps of the splitting: the projection on a constraint, and the proximal step of log det."""

from typing import Protocol

import numpy as np

from flexcore.offers.regions import NormBall


def soft_threshold(norms: np.ndarray, radius: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """For each constraint, the least tau >= 0 with sum_g max(norms_g - tau, 0) <= radius.

    This is Newton's method on that piecewise linear sum. It is exact once the groups above tau stay the same, which
    from a good `guess` is at once. It must not stop sooner: over many periods, an inexact projection keeps the
    splitting from converging.

    Parameters
    ----------
    norms : (groups, constraints) array
    radius, guess : (constraints,) array
    """
    threshold = np.empty_like(guess)
    unsettled = np.arange(len(guess))
    above = norms > guess
    count = above.sum(axis=0, dtype=norms.dtype)
    for step in range(len(norms) + 2):
        sum_above = np.einsum("gi,gi->i", above, norms)
        tau = np.maximum((sum_above - radius) / np.maximum(count, 1), 0)
        threshold[unsettled] = tau
        above = norms > tau
        previous_count = count
        count = above.sum(axis=0, dtype=norms.dtype)
        # After the first step tau only rises, so a count that grows is rounding.
        changed = np.flatnonzero(count != previous_count if step == 0 else count < previous_count)
        changed = changed[count[changed] > 0]
        if not len(changed):
            break
        unsettled = unsettled[changed]
        norms = norms[:, changed]
        above = above[:, changed]
        count = count[changed]
        radius = radius[changed]
    return threshold


class VolumeTerm(Protocol):
    """The objective log det E = sum_t log E_tt, on triangular or on diagonal matrices E (r, r)."""

    def proximal_step(self, root_inverse: np.ndarray, to_zero: np.ndarray) -> np.ndarray:
        """R^-1 (E - F), for the E that minimises -log det E + |R^-1 (E - F)|^2 / 2.

        `root_inverse` is R^-1, which is lower triangular, and `to_zero` is -R^-1 F, the step that would give E = 0.
        """

    def dual_log_det(self, M: np.ndarray) -> float:
        """The log det of the multipliers M (r, r) on E, as it enters the dual bound."""


class TriangularVolume:
    """If xi may be rotated, every E has a lower triangular equivalent, by the LQ decomposition."""

    def proximal_step(self, root_inverse: np.ndarray, to_zero: np.ndarray) -> np.ndarray:
        """R^-1 E is lower triangular too, and its entries separate.

        U = R^-1 E is zero above the diagonal, and equals U0 = R^-1 F below it. On the diagonal, its entries solve
        u - u0 = 1 / u, so that u - u0 = 2 / (u0 + sqrt(u0^2 + 4)).
        """
        u0 = -to_zero.diagonal()
        return np.triu(to_zero, 1) + np.diag(2 / (u0 + np.sqrt(u0**2 + 4)))

    def dual_log_det(self, M: np.ndarray) -> float:
        return np.linalg.slogdet(M).logabsdet


class DiagonalVolume:
    """If xi may not be rotated, each of its entries moves one period, and E is diagonal."""

    def proximal_step(self, root_inverse: np.ndarray, to_zero: np.ndarray) -> np.ndarray:
        """The columns separate.

        E_tt is the positive root of a e^2 - b e - 1, with a = (S^-1)_tt, b = (S^-1 F)_tt and S = R R'.
        """
        a = (root_inverse**2).sum(axis=0)
        b = -(root_inverse * to_zero).sum(axis=0)
        return to_zero + root_inverse * (b + np.sqrt(b**2 + 4 * a)) / (2 * a)

    def dual_log_det(self, M: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(M.diagonal(), 0)).sum()


def volume_term(shape: type[NormBall]) -> VolumeTerm:
    return TriangularVolume() if shape.rotation_invariant else DiagonalVolume()
