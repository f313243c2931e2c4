"""Douglas-Rachford iterations for the affine offer, and the bound that their dual variables prove.

Row i of Y = A X + offsets must lie in a ball of a sum of group norms: the xi columns (one group, or one each for a
box), each period's zeta columns, and the constant. Each step projects on those balls, then solves for X by least
squares, with the balance D L = -B and the log det term taken exactly.
"""

import numpy as np

from flexcore.solvers.scaling import Constraints, Scaled
from flexcore.solvers.splitting.layout import Factors, Layout

RELAXATION = 1.7


class Iteration:
    """The state is V = Z + U (rows, columns): Z is its projection, and weight * U the dual variables."""

    def __init__(self, scaled: Scaled, periods: np.ndarray, box: bool, dtype: type[np.floating]) -> None:
        problem = scaled.problem
        self.scaled, self.box, self.dtype, self.layout = scaled, box, dtype, Layout(scaled, periods)
        self.rank = int(periods.sum())
        T, errors = problem.T, 0 if problem.certain else problem.K * problem.T
        # Our columns among those of a whole policy: a period that cannot move has no xi, and certain loads no zeta.
        self.columns = np.concatenate([np.flatnonzero(periods), T + np.arange(errors), [T + problem.K * T]])
        self.error_period = np.concatenate([np.zeros(self.rank, dtype=int), problem.zeta_period[:errors], [0]])
        xi_group = -1 - np.arange(self.rank) * box
        _, first, self.group = np.unique(
            np.concatenate([xi_group, self.error_period[self.rank :]]), return_index=True, return_inverse=True
        )
        self.group_period = self.error_period[first] * scaled.causal
        self.member = np.eye(len(first), dtype=dtype)[:, self.group]
        self.balance = -scaled.B[periods][:, :errors]
        self.V = np.zeros((self.layout.size, len(self.columns)), dtype=dtype)
        self.weight = np.ones(self.layout.size)
        self.threshold = np.zeros(self.layout.size, dtype=dtype)
        self.margin = 0.0
        self.couple(scaled.asked, 1.0)

    def couple(self, rows: Constraints, weight: float | np.ndarray) -> None:
        """Enforce more rows. `refactor` must follow."""
        layout, scaled = self.layout, self.scaled
        layout.couple(rows)
        every, plain_offset = layout.rows, np.zeros((len(layout.rows), self.rank))
        offsets = np.column_stack([plain_offset, every.theta[:, : self.balance.shape[1]].toarray(), every.offset])
        self.offsets = layout.by_slot(offsets, 0)
        self.own_offset = self.offsets[: layout.own_rows, -1].astype(self.dtype)
        self.moved = np.nonzero(self.offsets[: layout.own_rows, :-1])  # the few of a device's own rows that errors move
        self.moved_by = self.offsets[self.moved].astype(self.dtype)
        self.coupling_offsets = self.offsets[layout.own_rows :].astype(self.dtype)
        self.radius = layout.by_slot(every.radius, 1).astype(self.dtype)
        last = np.append(scaled.period, scaled.problem.constraint_period[every.index[len(scaled.period) :]])
        self.known = (self.group_period[:, None] <= layout.by_slot(last, 0)).astype(self.dtype)
        self.V = np.vstack([self.V, np.zeros((len(rows), self.V.shape[1]), dtype=self.dtype)])
        self.weight = np.append(self.weight, np.broadcast_to(weight, len(rows)))
        self.threshold = np.append(self.threshold, np.zeros(len(rows), dtype=self.dtype))
        self.spread = np.ones(len(self.V))  # each row's own multiple of `margin`
        self.scratch = np.empty((3, *self.V.shape), dtype=self.dtype)

    def norms(self, Y: np.ndarray) -> np.ndarray:
        """(groups, rows), with zero for the errors that a row cannot know."""
        squares = np.square(Y, out=self.scratch[0]) if Y.dtype == self.dtype else np.square(Y)
        return np.sqrt(self.member @ squares.T) * self.known

    def kept(self) -> np.ndarray:
        """The share (groups, rows) of each group of V that its projection keeps."""
        norms, radius = self.norms(self.V), self.radius * (1 - self.margin * self.spread).astype(self.dtype)
        self.threshold = soft_threshold(norms, radius, self.threshold)
        return np.maximum(norms - self.threshold, 0) / (norms + self.dtype(1e-30))

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows' values Z and dual variables."""
        Z = self.V * (self.kept().T @ self.member)
        return Z, (self.V - Z) * self.weight.astype(self.dtype)[:, None]

    def refactor(self, Z: np.ndarray, duals: np.ndarray, weight: np.ndarray) -> None:
        """Go on from these values and duals, with new weights."""
        self.threshold *= (self.weight / weight).astype(self.dtype)
        self.V, self.weight = (Z + duals / weight.astype(self.dtype)[:, None]).astype(self.dtype, copy=False), weight
        self.factors = Factors.of(self.layout, weight, self.dtype)

    def step(self) -> None:
        factors, own, V = self.factors, self.layout.own_rows, self.V
        kept = self.kept()
        Y, Z, target = self.scratch
        np.matmul(kept.T, self.member, out=Z)
        Z *= V
        np.subtract(Z, V, out=target)
        target += Z
        target[:own, -1] -= self.own_offset
        target[self.moved] -= self.moved_by
        X = factors.fit.times(target)
        seen, k = factors.joint @ X, len(V) - own
        pulls = factors.couple @ (target[own:] - self.coupling_offsets - seen[:k])
        self.multipliers = self._balance(seen[k:] + pulls[k:])
        pulls[k:] = self.multipliers
        pulls[:k] -= factors.couple[k:].T @ pulls[k:]
        X += factors.inverse.times(factors.joint_t @ pulls)
        factors.own.times(X, out=Y)
        Y[:own, -1] += self.own_offset
        Y[self.moved] += self.moved_by
        Y[own:] = target[own:] - pulls[:k] / self.weight[own:, None].astype(self.dtype)
        np.subtract(Y, Z, out=Z)
        Z *= self.dtype(RELAXATION)
        V += Z
        self.X, self.Y = X, Y  # Y lasts until the next call of `norms`

    def _balance(self, free: np.ndarray) -> np.ndarray:
        """The multipliers on D X that take it from `free` to the log det step for P, and to -B for L."""
        root_inverse, r = self.factors.root_inverse, self.rank
        move = root_inverse @ np.hstack([-free[:, :r], self.balance - free[:, r:-1], np.zeros((r, 1))])
        if self.box:
            stiffness, pull = (root_inverse**2).sum(axis=0), -(root_inverse * move[:, :r]).sum(axis=0)
            move[:, :r] += root_inverse * (pull + np.sqrt(pull**2 + 4 * stiffness)) / (2 * stiffness)
        else:
            diagonal = -move.diagonal()[:r]
            move[:, :r] = np.triu(move[:, :r], 1) + np.diag(2 / (diagonal + np.sqrt(diagonal**2 + 4)))
        return root_inverse.T @ move

    def bound(self, duals: np.ndarray) -> tuple[float, np.ndarray]:
        """A proven upper bound on the scaled log det, or -inf if the region is empty; and each row's share in it.

        Any duals Lambda with A' Lambda = D' M give <M_P, E> <= sigma for every feasible E, and so, by the inequality
        of means, log det E <= r log(sigma / r) - log det M_P. The duals of the bounds, whose rows are the identity,
        are set in double precision to make that equation hold.
        """
        layout, r, M = self.layout, self.rank, self.multipliers
        bound_slot, duals = layout.row_slot[: len(layout.control_slot)], duals.astype(float)
        duals[bound_slot] = 0
        wanted = layout.D.T @ M - layout.coupling.T @ duals[layout.own_rows :]
        pulls = [
            blocks.transpose(0, 2, 1) @ own for blocks, own in zip(layout.stacks, layout.by_unit(duals), strict=True)
        ]
        wanted[layout.plain :] -= np.vstack([wanted[:0], *(each.reshape(-1, M.shape[1]) for each in pulls)])
        duals[bound_slot] = wanted[layout.control_slot]
        shares = np.sqrt(self.member @ np.square(duals).T * self.known).max(axis=0)
        sigma = shares @ self.radius - np.vdot(duals, self.offsets) - np.vdot(M[:, r:-1], self.balance)
        if sigma < -1e-9 * shares.sum():
            return -np.inf, shares
        with np.errstate(divide="ignore"):
            log_det = np.log(np.maximum(M.diagonal()[:r], 0)).sum() if self.box else np.linalg.slogdet(M[:, :r])[1]
        return float(r * np.log(max(sigma, 1e-9 * shares.sum()) / r) - log_det), shares


def soft_threshold(norms: np.ndarray, radius: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """For each column of `norms`, the least cut from every entry that leaves a sum within its `radius`.

    Newton's method, which is exact once the entries above the cut stay the same: from a good `guess`, at once. It
    must not stop sooner, for over many periods an inexact projection keeps the iterations from converging.
    """
    threshold, rows = np.empty_like(guess), np.arange(len(guess))
    above = norms > guess
    count = above.sum(axis=0, dtype=norms.dtype)
    for passes in range(len(norms) + 2):
        cut = np.maximum((np.einsum("gi,gi->i", above, norms) - radius) / np.maximum(count, 1), 0)
        threshold[rows], above = cut, norms > cut
        before, count = count, above.sum(axis=0, dtype=norms.dtype)
        moved = np.flatnonzero(count < before if passes else count != before)  # after one pass, the cut only rises
        moved = moved[count[moved] > 0]
        if not len(moved):
            break
        rows, norms, above, count, radius = rows[moved], norms[:, moved], above[:, moved], count[moved], radius[moved]
    return threshold
