"""One offer, without a co-simulation: python one_offer.py [SCENARIO]"""

import sys

import numpy as np

import tdflex

scenario = sys.argv[1] if len(sys.argv) > 1 else "quickstart"
offer = tdflex.offer(scenario, overrides={"time.horizon": 2})

# The feeder can draw any E @ xi + e, in MW, with |xi| <= 1.
xi = np.array([0.6, -0.8])
dispatch_mw = offer.region.E @ xi + offer.region.e
zeta = np.tile([0, 0.6, 0.8], (2, 1))  # each period's residential, commercial and industrial load error
setpoints_mw = offer.setpoints(dispatch_mw, zeta)  # (periods, devices)

print("dispatch, MW:", dispatch_mw.round(3))
for device, p_mw in zip(offer.devices, setpoints_mw.T, strict=True):
    print(f"{device.name}, MW:", p_mw.round(3))
