"""The splitting's weights and back-offs. All are heuristics, which affect its speed but not what it proves."""

import numpy as np

from flexcore.errors import SolverError
from flexcore.solvers.splitting.iteration import Iteration

# Guesses at the constraints' prices.
LEAST_SHARE = 1e-4  # of a period's flexibility, spread over all controls, so that no weight is zero
COUPLING_PRIOR = 0.1
VIOLATED_PRICE = 3 * COUPLING_PRIOR  # of a coupling constraint that is added because it was violated
MAX_PRICE_GROWTH = 10  # in one update

# The weights.
OVERALL_WEIGHT = 1.4
DEVICE_PRIOR_SHARE = 0.3  # of the prior that is added to a price, as constraints that do not bind have none
COUPLING_PRIOR_SHARE = 0.05
COUPLING_WEIGHT = 4.0  # such a constraint acts through many controls, so it must be far stiffer than their bounds
EQUALITY_WEIGHT = 10
ORDINARY_PRICES = 4  # the sum of all prices for each period, above which a region counts as thin
MAX_THINNESS = 10

# The last few constraints that are still violated would hold up the rest, so their weights are boosted.
FEW_VIOLATED = 0.25  # share of the constraints
BOOST_GROWTH = 2
BOOST_DECAY = 0.8  # an exponent
MAX_BOOST = 30.0

# The back-offs.
BACKOFF_SHARE = 0.6  # of the allowed gap, spent on solving inside the limits
MAX_BACKOFF = 0.05
LEAST_BACKOFF = 1e-4  # share of the gap of one period, below which the prices are taken to grow without limit
BACKOFF_FACTOR_RANGE = (0.1, 10)


class Tuning:
    """Keeps each constraint's weight near its price, so that no unit or size of device matters.

    A constraint's price is the size of its dual variables: what log det gains for each unit of its radius.

    Attributes
    ----------
    prior : (slots,) array
        A guess at the prices from the problem alone.
    price : (slots,) array
        A running estimate of them.
    boost : (slots,) array
        A factor on the weights.
    """

    def __init__(self, state: Iteration, gap: float) -> None:
        """`gap` is how far log det may lie below the optimum, per period."""
        self._state = state
        self._allowed_gap = gap * state.rank
        self.prior = _prior_prices(state)
        self.price = self.prior.copy()
        self.boost = np.ones(len(self.prior))
        state.backoff = BACKOFF_SHARE * gap / 2  # as if the prices added up to 2 for each period

    def set_backoff(self, prices: np.ndarray) -> None:
        """Choose the back-off that costs BACKOFF_SHARE of the allowed gap at these prices (slots,)."""
        state = self._state
        layout = state.layout
        log_det_per_backoff = float(prices[layout.constraint_slot] @ layout.constraints.radius)
        state.backoff = min(BACKOFF_SHARE * self._allowed_gap / max(log_det_per_backoff, state.rank), MAX_BACKOFF)

    def update(self, duals: np.ndarray, violated: np.ndarray) -> None:
        """Learn from the dual variables, and from the slots that the last step `violated`."""
        state = self._state
        averaged = (state.largest_group_norms(duals) + self.price) / 2
        self.price = np.minimum(averaged, MAX_PRICE_GROWTH * (self.price + self.prior))
        self.set_backoff(state.threshold * state.weight)
        if state.backoff < LEAST_BACKOFF * self._allowed_gap / state.rank:
            raise SolverError("the region is flat or all but empty")
        if violated.mean() < FEW_VIOLATED:
            lagging = state.layout.whole_blocks(violated)
            raised = np.minimum(BOOST_GROWTH * self.boost, MAX_BOOST)
            self.boost = np.where(lagging, raised, self.boost**BOOST_DECAY)

    def add_coupling(self, count: int) -> None:
        """Make room for so many violated coupling constraints."""
        self.prior = np.append(self.prior, np.full(count, COUPLING_PRIOR))
        self.price = np.append(self.price, np.full(count, VIOLATED_PRICE))
        self.boost = np.append(self.boost, np.ones(count))

    def restart(self, Z: np.ndarray, duals: np.ndarray) -> None:
        """Restart the iteration from these values and dual variables, with weights that suit the prices."""
        state = self._state
        coupling = state.layout.coupling_slots
        # Prices rise as a region thins, and all weights then stiffen.
        prices_per_period = BACKOFF_SHARE * self._allowed_gap / state.backoff / state.rank
        thinness = np.clip(prices_per_period / ORDINARY_PRICES, 1, MAX_THINNESS)

        weight = self.price + DEVICE_PRIOR_SHARE * thinness * self.prior
        state.backoff_factor = self._backoff_factors(weight)
        from_prior = COUPLING_PRIOR_SHARE * thinness * self.prior[coupling]
        weight[coupling] = COUPLING_WEIGHT * (np.sqrt(self.price[coupling]) + from_prior)
        if_equality = np.where(state.radius == 0, EQUALITY_WEIGHT, 1)
        weight *= OVERALL_WEIGHT * np.sqrt(state.rank * thinness) * self.boost * if_equality
        state.restart(Z, duals, weight)

    def _backoff_factors(self, weight: np.ndarray) -> np.ndarray:
        """Cheap constraints settle last, so they get more of the back-off, at the same cost in all."""
        factors = weight**-0.5
        cost = self.price * self._state.radius
        return np.clip(factors * cost.sum() / max(cost @ factors, 1e-30), *BACKOFF_FACTOR_RANGE)


def _prior_prices(state: Iteration) -> np.ndarray:
    """A device's constraint is priced at the mean share that its controls have in their periods' flexibility."""
    scaled = state.scaled
    layout = state.layout
    share_of_reach = np.minimum(abs(scaled.D).sum(axis=0), 1)  # a tolerance may exceed the devices' reach
    control_share = share_of_reach + LEAST_SHARE / len(scaled.free)
    A = abs(layout.constraints.A)
    mean_share = (A @ control_share) / np.maximum(A.sum(axis=1), 1e-12)
    prior = layout.by_slot(mean_share, padding=1.0)
    prior[layout.coupling_slots] = COUPLING_PRIOR
    return prior
