"""What a schedule costs beside its energy: wear and discomfort, less the worth of the energy that it stores."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class Costs:
    """linear p + price max(M p + offset, 0), for controls p (N,) and M (charges, N).

    They are in the units of a price times MW, so for each hour that a period lasts. `reserve_price` is for each MW
    of error passed on in a period; without one, none may be.
    """

    linear: np.ndarray
    M: sp.csr_array
    offset: np.ndarray
    price: np.ndarray
    reserve_price: float | None = None

    @classmethod
    def none(cls, controls: int, reserve_price: float | None = None) -> "Costs":
        return cls(np.zeros(controls), sp.csr_array((0, controls)), np.zeros(0), np.zeros(0), reserve_price)

    def padded(self, controls: int) -> "Costs":
        """For a problem with further controls, which cost nothing."""
        more = controls - len(self.linear)
        M = sp.hstack([self.M, sp.csr_array((len(self.price), more))], format="csr")
        return replace(self, linear=np.pad(self.linear, (0, more)), M=M)

    def of(self, p: np.ndarray) -> float:
        return float(self.linear @ p + self.price @ np.maximum(self.M @ p + self.offset, 0))
