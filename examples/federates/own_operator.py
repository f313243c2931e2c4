"""An operator that takes synthetic prices, and buys the cheapest trajectory of each ellipsoid or box."""

import numpy as np
from joining import STEPS, joined

FEEDERS = ("one", "two")
PRICE_PER_MWH = np.array([20.0, 60.0, -10.0, 40.0])


def cheapest_mw(offer: dict, prices: np.ndarray) -> np.ndarray:
    """Minimise prices @ (E xi + e), with each entry of xi within ±1 for a box, and |xi| <= 1 for an ellipsoid."""
    E = np.array(offer["E"])
    slope = E.T @ prices
    if offer["shape"] == "box":
        xi = -np.sign(slope)
    else:
        length = np.linalg.norm(slope) or 1  # with no slope, the centre is as cheap as any point
        xi = -slope / length
    return E @ xi + np.array(offer["e"])


dispatches = [f"transmission/dispatch-{name}" for name in FEEDERS]
offers = [f"aggregator-{name}/offer" for name in FEEDERS]
with joined("transmission", [*dispatches, "transmission/system"], offers) as member:
    for step in range(STEPS):
        member.at(step, 3)
        cost_per_hour = 0.0
        for offer_key, dispatch_key in zip(offers, dispatches, strict=True):
            offer = member.read(offer_key)
            prices = PRICE_PER_MWH[step : step + len(offer["e"])]
            p0_mw = cheapest_mw(offer, prices)
            member.send(dispatch_key, p0_mw=p0_mw.tolist(), price_per_mwh=prices.tolist())
            cost_per_hour += prices[0] * p0_mw[0]
        member.send("transmission/system", periods=[{"cost_per_hour": cost_per_hour}])
