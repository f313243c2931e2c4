"""The guarantee in AC, with controls frozen and tightening on and off: python -m benchmarks.guarantee [SAMPLES]"""

import sys

import numpy as np

import tdflex
from benchmarks.agreement import SHARED
from tdflex.report.verdict import faults

OPENDSS = SHARED / "data" / "opendss"
WIDE = {"feeders.0.voltage_limits_pu": [0.5, 1.5], "offer.ac_correction": False}


def opendss(master: str, **keys: object) -> tuple[str, dict[str, object]]:
    return "ieee123", {
        f"feeders.0.{key}": value for key, value in {"network": OPENDSS / master, "controls": "frozen", **keys}.items()
    }


# Fleets are large enough that the voltage limits bind, as the last column shows.
BINDING = {
    "IEEE 123": opendss("ieee123/IEEE123Master.dss", **{"devices.size": 3}),
    "IEEE 37": opendss("ieee37/ieee37.dss", voltage_limits_pu=[0.90, 1.05], **{"devices.size": 1.2}),
    "European LV": ("european_lv", {"feeders.0.devices.size": 6}),
    "Oberrhein": ("quickstart", {"feeders.0.devices.size": 2, "time.start": "2026-07-15 10:00"}),
}
OTHERS = {
    "IEEE 13": opendss("ieee13/IEEE13Nodeckt.dss"),
    "IEEE 37, no worse": opendss("ieee37/ieee37.dss"),
    "EPRI ckt5": opendss("epri_ckt5/Master_ckt5.dss"),
    "IEEE 8500": opendss("ieee8500/Master-unbal.dss"),
}


def main() -> None:
    samples, met = int(sys.argv[1]) if sys.argv[1:] else 10_000, True
    print("feeder | samples | voltage, device violations on; off | tracking on; off | size on/off | size off/unlimited")
    for name, (scenario, keys) in (BINDING | OTHERS).items():
        count = samples if name in BINDING else samples // 20
        on, off = (
            tdflex.validate(scenario, count, overrides={**keys, "offer.ac_correction": x}) for x in (True, False)
        )
        unlimited = tdflex.offer(scenario, overrides=keys | WIDE).region.log_det
        kept, binding = np.exp(np.array([on["log_det"] - off["log_det"], off["log_det"] - unlimited]) / on["rank"])
        broken = "; ".join(f"{each['voltage_violations']}, {each['device_violations']}" for each in (on, off))
        tracking = [each["tracking_error_max_mw"] / each["peak_load_mw"] for each in (on, off)]
        print(
            f"{name} | {count} | {broken} | {tracking[0]:.2%}; {tracking[1]:.2%} | {kept:.3f} | {binding:.3f}",
            flush=True,
        )
        met &= not faults(on) and (name not in BINDING or (tracking[0] <= 0.005 and kept >= 0.95 and binding < 0.995))
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
