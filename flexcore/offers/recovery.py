"""A policy in the paper's coordinates: p = B1 D~^-1 (p0 - b(zeta)) + B2 y."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from flexcore.offers.policies import Policy
from flexcore.offers.regions import Region
from flexcore.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Recovery:
    """B1 (N, T) and B2 (N, N - T) are orthonormal, and D B2 = 0. For an affine policy,
    y = K xi + sum over t of L_t[t] zeta_t + gamma. B1 loses a column for each period that has no control.
    """

    problem: Problem
    region: Region
    policy: Policy

    @cached_property
    def _bases(self) -> tuple[sp.csr_array, sp.csr_array]:
        # One small factorisation for each set of periods that share controls: as a rule, for each period.
        D = self.problem.D
        _, label = connected_components(abs(D) @ abs(D).T)
        groups = [(rows := np.flatnonzero(label == k), np.unique(D[rows].indices)) for k in np.unique(label)]
        idle = np.setdiff1d(np.arange(self.problem.N), D.indices)
        blocks = [D[rows][:, controls].toarray() for rows, controls in groups if len(controls)]
        first = [*(scipy.linalg.orth(block.T) for block in blocks), np.zeros((len(idle), 0))]
        second = [*(scipy.linalg.null_space(block) for block in blocks), np.eye(len(idle))]
        back = np.argsort(np.concatenate([*(controls for _, controls in groups), idle]))
        return sp.csr_array(sp.block_diag(first))[back], sp.csr_array(sp.block_diag(second))[back]

    @property
    def B1(self) -> sp.csr_array:
        """(N, T): the directions of the controls that move the substation's power. It has no unit."""
        return self._bases[0]

    @property
    def B2(self) -> sp.csr_array:
        """(N, N - T): the directions that do not. It has no unit."""
        return self._bases[1]

    @property
    def D_tilde(self) -> np.ndarray:
        """(T, T): D B1, in MW for each unit of the controls."""
        return (self.problem.D @ self.B1).toarray()

    @property
    def K(self) -> np.ndarray:
        """(N - T, T): how y follows xi, in the units of the controls."""
        return self.B2.T @ self.policy.P

    @property
    def L_t(self) -> list[np.ndarray]:
        """For each period, how y follows its load errors: (N - T, classes), in the units of the controls."""
        return np.split(self.B2.T @ self.policy.L, self.problem.T, axis=1)

    @property
    def gamma(self) -> np.ndarray:
        """(N - T,): y at the centre with no load error, in the units of the controls."""
        return self.B2.T @ self.policy.gamma

    def y(self, p0: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        """The paper's second-stage variable (N - T,) for a dispatch (T,) in MW and load errors, for any policy."""
        return self.B2.T @ self.policy.setpoints(self.region.locate(p0)[None], np.ravel(zeta)[None])[0]
