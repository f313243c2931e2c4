"""`FlexibilitySet`: all that the transmission operator learns of a feeder."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flexcore.offers.cones import ConicSet


@dataclass(frozen=True, eq=False)
class Point:
    """A trajectory that an operator has chosen in a set.

    Attributes
    ----------
    p0_mw : (T,) array
        The power into the feeder.
    coordinates : (dim,) array or None
        Which point of the set was bought. It is None where the trajectory alone says so.
    """

    p0_mw: np.ndarray
    coordinates: np.ndarray | None = None


class FlexibilitySet(Protocol):
    """A convex set of substation power trajectories p0 = G z + g, with what each costs beside its energy.

    The ellipsoid, the box and the hull are such sets. So are a fixed trajectory and central control's exact set.
    """

    @property
    def T(self) -> int:
        """The number of periods."""

    def conic(self) -> ConicSet:
        """The set as conic constraints on its coordinates z, for the operator's optimisation."""

    def point(self, z: np.ndarray) -> Point:
        """The trajectory to dispatch for coordinates z (dim,) that a solver found in `conic`."""


@dataclass(frozen=True, eq=False)
class FixedTrajectory:
    """The set of the single trajectory `p0_mw` (T,). It has no coordinates."""

    p0_mw: np.ndarray

    @property
    def T(self) -> int:
        return len(self.p0_mw)

    def conic(self) -> ConicSet:
        return ConicSet(G=np.zeros((self.T, 0)), g=self.p0_mw, A=np.zeros((0, 0)), h=np.zeros(0), linear=0)

    def point(self, z: np.ndarray) -> Point:
        return Point(self.p0_mw)
