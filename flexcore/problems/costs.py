"""What a schedule costs beside its energy: wear and discomfort, less the worth of the energy that it stores."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class Costs:
    """A convex, piecewise linear cost of the controls p (N,), with C penalties:

        linear p + price max(M p + offset, 0).

    It is in money for each hour that a period lasts, which is the unit of a price per MWh times MW.

    Attributes
    ----------
    linear : (N,) array
    M : (C, N) sparse matrix
    offset : (C,) array
    price : (C,) array
    reserve_price : float or None
        For each MW of forecast error that is passed on to the substation in a period. None means that the offer is
        firm.
    """

    linear: np.ndarray
    M: sp.csr_array
    offset: np.ndarray
    price: np.ndarray
    reserve_price: float | None = None

    @classmethod
    def none(cls, controls: int, reserve_price: float | None = None) -> "Costs":
        """The costs of so many controls that are free to use."""
        return cls(np.zeros(controls), sp.csr_array((0, controls)), np.zeros(0), np.zeros(0), reserve_price)

    def padded(self, controls: int) -> "Costs":
        """These costs for a problem with so many controls in all. The further ones cost nothing."""
        further = controls - len(self.linear)
        M = sp.hstack([self.M, sp.csr_array((len(self.price), further))], format="csr")
        return replace(self, linear=np.pad(self.linear, (0, further)), M=M)

    def of(self, p: np.ndarray) -> float:
        """The cost of the set-points p (N,), without that of any reserve."""
        penalised = np.maximum(self.M @ p + self.offset, 0)
        return float(self.linear @ p + self.price @ penalised)
