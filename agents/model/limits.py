"""A feeder's voltage and loading limits, as stated or widened to what it reaches with its devices off."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from tdflex.agents.model.extreme_errors import range_over_errors
from tdflex.feeders.grid.power_flows import Flows

NO_WORSE_PU = 1e-4  # the slack left at a widened limit, since no device may be able to move that voltage or current

# The periods whose limits are widened: none, all, or those in which the idle feeder is outside them at the forecast.
Widening = Literal["never", "always", "where_outside"]


@dataclass(frozen=True, eq=False)
class Limits:
    """One period's limits on each node's voltage and each branch's loading. They are infinite where there is none."""

    v_low_pu: np.ndarray
    v_high_pu: np.ndarray
    loading_pu: np.ndarray

    def voltage_excess(self, v_pu: np.ndarray) -> np.ndarray:
        """How far each voltage (..., nodes) is beyond its limits. It is negative within them."""
        return np.maximum(self.v_low_pu - v_pu, v_pu - self.v_high_pu)

    def are_broken(self, v_pu: np.ndarray, loading_pu: np.ndarray) -> bool:
        """Whether any of these voltages (..., nodes) or loadings (..., branches) is beyond its limits."""
        return bool((self.voltage_excess(v_pu) > 0).any() or (loading_pu > self.loading_pu).any())

    def no_worse(self, idle_flows: Flows, allowance: np.ndarray | None = None) -> "Limits":
        """The limits, widened wherever the feeder can pass them with its devices off.

        Parameters
        ----------
        idle_flows : Flows
            Flows with the devices off, for errors all round the uncertainty set. The first has no error.
        allowance : (2, outputs) array or None
            `ControlEquilibrium.allowance`, if regulators and capacitors act.
        """
        lowest_pu, highest_pu = range_over_errors(idle_flows.v_pu)
        _, loading_pu = range_over_errors(np.abs(idle_flows.current_pu))
        if allowance is not None:
            below, above = allowance
            nodes = len(lowest_pu)
            lowest_pu = lowest_pu - below[:nodes]
            highest_pu = highest_pu + above[:nodes]
            if np.isfinite(self.loading_pu).any():  # only then does the allowance cover the branches
                loading_pu = loading_pu + above[nodes : nodes + len(loading_pu)]
        return Limits(
            v_low_pu=np.minimum(self.v_low_pu, lowest_pu - NO_WORSE_PU),
            v_high_pu=np.maximum(self.v_high_pu, highest_pu + NO_WORSE_PU),
            loading_pu=np.maximum(self.loading_pu, loading_pu + NO_WORSE_PU),
        )
