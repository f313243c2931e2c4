"""What kind of offer is wanted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OfferRules:
    """The scenario's `offer` keys, the window's length, and whether the policy is causal."""

    horizon: int
    shape: str = "ellipsoid"
    policy: str = "affine"
    solver: str = "auto"
    tolerance_mw: float = 0.0
    gap: float = 0.005
    anchors: int = 16
    ac_correction: bool = True
    causal: bool = True
    reserve_price: float | None = None  # the operator's
