"""The fast solver for the affine ellipsoid and box: when to add rows, retune, certify and stop."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from flexcore.errors import EmptyRegionError, SolverError
from flexcore.offers.box import Box
from flexcore.offers.offer import Offer
from flexcore.offers.regions import Region
from flexcore.solvers.scaling import Scaled, meet_equalities, symmetric_rotation
from flexcore.solvers.splitting.anderson import Anderson
from flexcore.solvers.splitting.iteration import Iteration
from flexcore.solvers.splitting.warm import WarmStart

CHECK_EVERY, MIX_EVERY = 10, 5
NETWORK_PRIOR = 0.1  # a first guess at the price of a row that couples devices
NETWORK_WEIGHT = 4.0  # a pull on such a row spreads over many controls, so it must be far stiffer than their bounds
MAX_BOOST = 30.0
MARGIN_SHARE = 0.6  # of the allowed gap, spent on solving inside the limits


class Splitting:
    """Raises SolverError for what it cannot express or finish, which is then the conic solver's job."""

    def __init__(self, scaled: Scaled, shape: type[Region], gap: float) -> None:
        D = scaled.D.tocoo()
        if not scaled.bounded.all():
            raise SolverError("some control lacks two bounds of its own")
        if (scaled.period[D.col] != D.row + 1).any():
            raise SolverError("some control changes the substation's power in another period")
        self.periods = _independent_periods(scaled)
        if not self.periods.any() or (shape is Box and (self.periods != scaled.moving).any()):
            raise SolverError("the region is flat")
        self.scaled, self.shape = scaled, shape
        self.state = Iteration(scaled, self.periods, shape is Box, np.float32 if gap >= 1e-3 else np.float64)
        self.allowed_gap = gap * self.state.rank
        self.state.margin = MARGIN_SHARE * gap / 2
        self.upper = np.inf
        self.iterations = 0

    def solve(self, warm: WarmStart | None = None, max_iterations: int = 6000) -> Offer:
        with np.errstate(over="raise", invalid="raise"):
            try:
                self._start(warm)
                return self._iterate(max_iterations)
            except (FloatingPointError, np.linalg.LinAlgError) as error:
                raise SolverError(f"its iterations broke down ({error})") from None

    def _start(self, warm: WarmStart | None) -> None:
        state, scaled = self.state, self.scaled
        if warm is not None:
            state.couple(scaled.ask(warm.rows_in(scaled.problem)), 1.0)
        rows, layout = state.layout.rows, state.layout
        # A row's price is about the share of its period's flexibility that it governs.
        share = abs(scaled.D).sum(axis=0) + 1e-4 / len(scaled.free)
        A = abs(rows.A)
        self.prior = layout.by_slot((A @ share) / np.maximum(A.sum(axis=1), 1e-12), 1.0)
        self.prior[layout.own_rows :] = NETWORK_PRIOR
        self.price, self.boost = self.prior.copy(), np.ones(len(self.prior))
        Z, duals = np.zeros((2, *state.V.shape), dtype=state.dtype)
        if warm is not None:
            warm.restore(state, Z, duals, self.price, self.boost)
            self._set_margin(self.price)
        self._reweight(Z, duals)

    def _reweight(self, Z: np.ndarray, duals: np.ndarray) -> None:
        """Weights follow each row's price, so that no unit or device size matters; stiffer as the region thins."""
        state, network = self.state, slice(self.state.layout.own_rows, None)
        thinness = np.clip(MARGIN_SHARE * self.allowed_gap / state.margin / state.rank / 4, 1, 10)
        weights = self.price + 0.3 * thinness * self.prior
        # Cheap rows settle last, and can have more of the margin at little cost.
        spread, costs = weights**-0.5, self.price * state.radius
        state.spread = np.clip(spread * costs.sum() / max(costs @ spread, 1e-30), 0.1, 10)
        weights[network] = NETWORK_WEIGHT * (np.sqrt(self.price[network]) + 0.05 * thinness * self.prior[network])
        weights *= 1.4 * np.sqrt(state.rank * thinness) * self.boost * np.where(state.radius == 0, 10, 1)
        state.refactor(Z, duals, weights)
        self.anderson = Anderson(weights)

    def _set_margin(self, prices: np.ndarray) -> None:
        # The prices say what each unit of margin costs in log det.
        total = float(prices[self.state.layout.row_slot] @ self.state.layout.rows.radius)
        self.state.margin = min(MARGIN_SHARE * self.allowed_gap / max(total, self.state.rank), 0.05)

    def _iterate(self, max_iterations: int) -> Offer:
        state, next_review = self.state, CHECK_EVERY
        while self.iterations < max_iterations:
            for count in range(CHECK_EVERY):
                if count % MIX_EVERY == 0:
                    state.V = self.anderson.next_start(state.V)
                state.step()
            self.iterations += CHECK_EVERY
            shrink, lower = self._estimate()
            review = self.iterations >= next_review
            if not review and shrink < 1 - self.allowed_gap / state.rank:
                continue
            Z, duals = state.split()
            self.upper = min(self.upper, self._bound(duals))
            close = self.upper - lower <= self.allowed_gap
            if not (close or review):
                continue
            offer = self._candidate()
            broken = self.scaled.broken(offer)
            if close and (certified := self._finish(offer)) is not None:
                return certified
            if review or len(broken):
                next_review = self.iterations + max(20 if len(broken) else 40, self.iterations // 5)
                self._retune(Z, duals, broken)
        raise SolverError(f"it had not converged after {max_iterations} iterations")

    def _bound(self, duals: np.ndarray) -> float:
        upper, shares = self.state.bound(duals)
        if upper == -np.inf:
            layout = self.state.layout
            shares = shares[layout.row_slot]
            order = np.argsort(-shares)
            raise EmptyRegionError(rows=tuple(layout.rows.index[order[shares[order] > 0.02 * shares.max()]]))
        return upper

    def _estimate(self) -> tuple[float, float]:
        """From the enforced rows alone: by how much P must shrink to be feasible, and the log det that leaves."""
        state = self.state
        norms, xi = state.norms(state.Y), state.rank if state.box else 1
        wide = state.radius > 0
        self.outside = wide & (norms.sum(axis=0) > 1)
        shrink = _shrink(norms[:xi].sum(axis=0)[wide], 1 - norms[xi:].sum(axis=0)[wide])
        E = state.layout.D @ state.X[:, : state.rank]
        return shrink, float(np.log(np.maximum(shrink * E.diagonal(), 1e-300)).sum())

    def _retune(self, Z: np.ndarray, duals: np.ndarray, broken: np.ndarray) -> None:
        state = self.state
        pulls = np.sqrt(state.member @ np.square(duals).T).max(axis=0)  # with those that hold a row causal
        self.price = np.minimum((pulls + self.price) / 2, 10 * (self.price + self.prior))
        self._set_margin(state.threshold * state.weight)
        if state.margin < 1e-4 * self.allowed_gap / state.rank:
            raise SolverError("the region is flat or all but empty")
        if self.outside.mean() < 0.25:  # the last few rows that are still broken would otherwise hold up the rest
            lagging = state.layout.whole_devices(self.outside)
            self.boost = np.where(lagging, np.minimum(2 * self.boost, MAX_BOOST), self.boost**0.8)
        if len(broken):
            rows = self.scaled.ask(broken)
            state.couple(rows, 1.0)
            values = rows.A @ state.X[state.layout.control_slot] + state.offsets[len(Z) :]
            Z, duals = np.vstack([Z, values]), np.vstack([duals, np.zeros_like(values)])
            self.prior = np.append(self.prior, np.full(len(rows), NETWORK_PRIOR))
            self.price = np.append(self.price, np.full(len(rows), 3 * NETWORK_PRIOR))
            self.boost = np.append(self.boost, np.ones(len(rows)))
        self._reweight(Z, duals)

    def _candidate(self) -> Offer:
        """The iterate in double precision, exactly causal and balanced."""
        state, scaled, r = self.state, self.scaled, self.state.rank
        allowed = scaled.period[:, None] >= state.error_period * scaled.causal
        X, D = state.X[state.layout.control_slot].astype(float) * allowed, scaled.D[np.flatnonzero(scaled.moving)]
        values = D @ X
        values[:, r:-1] = -scaled.B[scaled.moving][:, : state.balance.shape[1]]
        if state.box:
            values[:, :r] *= np.eye(r)
        if len(equal := np.flatnonzero(state.layout.rows.radius == 0)):
            matrix = sp.vstack([D, state.layout.rows.A[equal]]).toarray()
            values = np.vstack([values, -state.offsets[state.layout.row_slot[equal]]])
            wanted = np.ones(values.shape, dtype=bool)
            wanted[: D.shape[0]] = self.periods[scaled.moving, None] | (state.error_period > 0)
            X = meet_equalities(X, allowed, matrix, values, wanted)
        else:
            X += D.T @ ((values - D @ X) / D.power(2).sum(axis=1)[:, None])
        self.coefficients = np.zeros((len(X), state.columns[-1] + 1))
        self.coefficients[:, state.columns] = X
        return scaled.offer(self.coefficients, self.shape)

    def _finish(self, candidate: Offer) -> Offer | None:
        """The candidate with P as large as every row allows, if that is close enough to the bound."""
        scaled, T, X = self.scaled, self.scaled.problem.T, self.coefficients
        problem = scaled.problem
        swing = np.concatenate([candidate.region.support(Y) for Y in problem.images(candidate.policy.P, None)])
        room = swing - candidate.excess
        matters = (swing > candidate.rounding) | (candidate.excess > candidate.rounding)
        X[:, :T] *= _shrink(swing[matters], room[matters]) * (1 - 1e-12)
        E = (scaled.D @ X[:, :T])[np.ix_(self.periods, self.periods)]
        gap = self.upper - np.linalg.slogdet(E)[1]
        if not gap <= self.allowed_gap:
            return None
        if self.shape is not Box:
            X[:, :T] = X[:, :T] @ symmetric_rotation(scaled, X)
        return replace(scaled.offer(X, self.shape), solver="splitting", iterations=self.iterations, gap=float(gap))

    def warm_start(self) -> WarmStart | None:
        return WarmStart.of(self.state, self.price, self.boost)


def _independent_periods(scaled: Scaled) -> np.ndarray:
    """Periods whose powers can be chosen freely, and which then fix the others' through the equalities."""
    rows = scaled.local + scaled.asked
    if rows.radius.all():
        return scaled.moving
    held, D = scipy.linalg.orth(rows.A[np.flatnonzero(rows.radius == 0)].toarray().T, rcond=1e-9), scaled.D.toarray()
    R, order = scipy.linalg.qr((D - D @ held @ held.T).T, mode="r", pivoting=True)
    return np.isin(np.arange(len(D)), order[: np.sum(np.abs(R.diagonal()) > 1e-9)])


def _shrink(swing: np.ndarray, room: np.ndarray) -> float:
    """The largest factor that keeps each swing within its room; 0 if some row has no room at all."""
    if (room < 0).any():
        return 0.0
    return float(1 / max((swing / np.maximum(room, 1e-20)).max(initial=0), 0.5))
