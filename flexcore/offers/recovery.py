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
    """The policy as the paper writes it: p = B1 D~^-1 (p0 - b(zeta)) + B2 y, where b(zeta) = B zeta + b.

    The columns of B1 and B2 are orthonormal, and D B2 = 0. For an affine policy,
    y = K xi + sum over t of L_t[t] zeta_t + gamma. B1 loses a column for each period that has no control.
    """

    problem: Problem
    region: Region
    policy: Policy

    @cached_property
    def _bases(self) -> tuple[sp.csr_array, sp.csr_array]:
        """Orthonormal bases of D's row space and of its null space.

        They are found for each group of periods that share controls: as a rule, for each period alone.
        """
        D = self.problem.D
        _, group_of_period = connected_components(abs(D) @ abs(D).T)
        row_spaces = []
        null_spaces = []
        grouped_controls = []
        for group in np.unique(group_of_period):
            D_of_group = D[np.flatnonzero(group_of_period == group)]
            controls = np.unique(D_of_group.indices)
            if not len(controls):
                continue
            block = D_of_group[:, controls].toarray()
            row_spaces.append(scipy.linalg.orth(block.T))
            null_spaces.append(scipy.linalg.null_space(block))
            grouped_controls.append(controls)

        # Controls that do not move the substation's power lie wholly in the null space.
        unseen = np.setdiff1d(np.arange(self.problem.N), D.indices)
        row_spaces.append(np.zeros((len(unseen), 0)))
        null_spaces.append(np.eye(len(unseen)))
        grouped_controls.append(unseen)

        original_order = np.argsort(np.concatenate(grouped_controls))
        B1 = sp.csr_array(sp.block_diag(row_spaces))[original_order]
        B2 = sp.csr_array(sp.block_diag(null_spaces))[original_order]
        return B1, B2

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
        """For each period, how y follows its forecast errors: (N - T, K), in the units of the controls."""
        return np.split(self.B2.T @ self.policy.L, self.problem.T, axis=1)

    @property
    def gamma(self) -> np.ndarray:
        """(N - T,): y at the centre with no forecast error, in the units of the controls."""
        return self.B2.T @ self.policy.gamma

    def y(self, p0: np.ndarray, zeta: np.ndarray) -> np.ndarray:
        """The paper's second-stage variable, for any policy.

        Parameters
        ----------
        p0 : (T,) array
            The dispatch, in MW.
        zeta : (T, K) array
            The forecast errors.

        Returns
        -------
        (N - T,) array
            In the units of the controls.
        """
        z = self.region.locate(p0)
        p = self.policy.setpoints(z[None], np.ravel(zeta)[None])[0]
        return self.B2.T @ p
