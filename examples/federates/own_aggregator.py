"""An aggregator that offers one battery as a box around a load that it takes to be certain."""

import numpy as np
from joining import HORIZON, STEP_SECONDS, STEPS, joined

LOAD_MW = 3.9177  # what case33bw draws, with its losses
WINDOW_HOURS = HORIZON * STEP_SECONDS / 3600

sends = ["aggregator-one/offer", "aggregator-one/setpoints"]
reads = ["feeder-one/inventory", "feeder-one/states", "transmission/dispatch-one", "feeder-one/load_errors"]
with joined("aggregator-one", sends, reads) as member:
    for step in range(STEPS):
        member.at(step, 2)
        (battery,) = member.read("feeder-one/inventory", step=0)["devices"]
        (stored_mwh,) = member.read("feeder-one/states")["states"]

        # The battery must be able to charge, or to discharge, at this power for the whole window.
        full_mwh = battery["energy_kwh"] / 1e3
        dischargeable_mwh = stored_mwh - battery["soc_min"] * full_mwh
        chargeable_mwh = full_mwh - stored_mwh
        half_range_mw = min(battery["p_max_kw"] / 1e3, dischargeable_mwh / WINDOW_HOURS, chargeable_mwh / WINDOW_HOURS)
        E = half_range_mw * np.eye(HORIZON)
        member.send("aggregator-one/offer", shape="box", E=E.tolist(), e=[LOAD_MW] * HORIZON)

        member.at(step, 5)
        dispatch_mw = member.read("transmission/dispatch-one")["p0_mw"][0]
        samples = len(member.read("feeder-one/load_errors")["zeta"])
        battery_mw = LOAD_MW - dispatch_mw  # the same in every sample
        member.send("aggregator-one/setpoints", p_mw=[[battery_mw]] * samples, dispatch_mw=dispatch_mw)
