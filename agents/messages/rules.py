"""The rules on offers, which the aggregators and the operator both know."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OfferRules:
    """The scenario's `offer` keys, and what else an offer depends on.

    Attributes
    ----------
    horizon : int
        The number of periods in a window.
    tolerance_mw : float
        The error that may reach the substation unpaid, even from a firm offer. The problem has T controls for it,
        which come after the fleet's. They only respond to errors, and deliver no part of a dispatch.
    causal : bool
        Whether a set-point may use only the forecast errors up to its own period.
    reserve_price : float or None
        The operator's price for each MW of error that is passed on for an hour. Without one, offers are firm.
    """

    horizon: int
    shape: str = "ellipsoid"
    policy: str = "affine"
    solver: str = "auto"
    tolerance_mw: float = 0.0
    gap: float = 0.005
    anchors: int = 16
    ac_correction: bool = True
    causal: bool = True
    reserve_price: float | None = None
