"""One offer, without a co-simulation: python one_offer.py [SCENARIO]"""

import sys

import numpy as np

import tdflex

offer = tdflex.offer(sys.argv[1] if sys.argv[1:] else "quickstart", overrides={"time.horizon": 2})
E, e = offer.region.E, offer.region.e  # the feeder can draw any E @ xi + e MW with |xi| <= 1
dispatch_mw = E @ np.array([0.6, -0.8]) + e
zeta = np.tile([0, 0.6, 0.8], (2, 1))  # each period's residential, commercial and industrial load error
print("dispatch, MW:", dispatch_mw.round(3))
for device, p_mw in zip(offer.devices, offer.setpoints(dispatch_mw, zeta).T, strict=True):
    print(f"{device.name}, MW:", p_mw.round(3))
