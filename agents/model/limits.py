"""A feeder's voltage and loading limits, as stated or widened to what it reaches with its devices off."""

from dataclasses import dataclass

import numpy as np

from tdflex.agents.model.control_equilibrium import reach
from tdflex.feeders.grid.power_flows import Flows

NO_WORSE_PU = 1e-4  # room left at a node that is held no worse, which no device may be able to move


@dataclass(frozen=True, eq=False)
class Limits:
    """One period's limits on each node's voltage and each branch's loading; infinite where there is none."""

    v_low_pu: np.ndarray
    v_high_pu: np.ndarray
    loading_pu: np.ndarray

    def voltage_excess(self, v_pu: np.ndarray) -> np.ndarray:
        return np.maximum(self.v_low_pu - v_pu, v_pu - self.v_high_pu)

    def no_worse(self, tried: Flows, allowance: np.ndarray | None = None) -> "Limits":
        """Widened to the reach of these flows, and by the controls' `allowance` (2, nodes and then any branches)."""
        (low, high), loading = reach(tried.v_pu), reach(np.abs(tried.current_pu))[1]
        if allowance is not None:
            low, high = low - allowance[0, : len(low)], high + allowance[1, : len(low)]
            if np.isfinite(self.loading_pu).any():
                loading = loading + allowance[1, len(low) :][: len(loading)]
        return Limits(
            np.minimum(self.v_low_pu, low - NO_WORSE_PU),
            np.maximum(self.v_high_pu, high + NO_WORSE_PU),
            np.maximum(self.loading_pu, loading + NO_WORSE_PU),
        )
