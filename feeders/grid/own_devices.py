"""A network's own PV and storage as devices: their scenario keys, from whatever the network's file states."""

import math

LEAST_POWER_FACTOR = 0.1  # a device carries mainly real power
LEAST_KW = 1e-6  # less counts as no output
MOST_SOC_MIN = 0.99  # leaves a store some range to work in
DEFAULT_SOC = 0.5
AT_ZERO = (
    "PV that gives nothing in the base flow, so it gives nothing in the sun either, unless devices.network makes it a "
    "device at its rating"
)


def pv_keys(name: str, bus: str, phase: str, kva: complex, rated_kw: float, inverter_kva: float) -> dict | None:
    """The keys of a PV device, or None if it has no phase or no power.

    Parameters
    ----------
    name, bus, phase : str
    kva : complex
        Its output in the base flow, which is taken as that at full availability and sets its power factor.
    rated_kw : float
        Takes the place of that output where it is zero.
    inverter_kva : float
        NaN if it is not stated.
    """
    if not gives_power(kva):
        return _common_keys(name, "pv", bus, phase, rated_kw, inverter_kva)
    keys = _common_keys(name, "pv", bus, phase, kva.real, inverter_kva)
    power_factor = kva.real / abs(kva)
    if keys and power_factor >= LEAST_POWER_FACTOR:
        is_unity = power_factor > 1 - 1e-12
        keys["power_factor"] = 1.0 if is_unity else math.copysign(power_factor, kva.imag)
    return keys


def storage_keys(
    name: str, bus: str, phase: str, p_max_kw: float, inverter_kva: float, energy_kwh: float, **stated: float
) -> dict | None:
    """The keys of a storage device, or None if it has no phase, no power or no capacity.

    `stated` are further keys, which are left out where they are NaN. A store that starts below its `soc_min` has that
    limit lowered to where it starts.
    """
    keys = _common_keys(name, "storage", bus, phase, p_max_kw, inverter_kva)
    if not keys or not 0 < energy_kwh < math.inf:
        return None
    keys["energy_kwh"] = float(energy_kwh)
    keys |= {key: float(value) for key, value in stated.items() if math.isfinite(value)}
    soc_min = _clipped(keys.get("soc_min", 0.0), MOST_SOC_MIN)
    soc_initial = _clipped(keys.get("soc_initial", max(DEFAULT_SOC, soc_min)), 1.0)
    keys["soc_initial"] = soc_initial
    keys["soc_min"] = min(soc_min, soc_initial)
    return keys


def gives_power(kva: complex) -> bool:
    return kva.real > LEAST_KW


def _common_keys(name: str, kind: str, bus: str, phase: str, p_max_kw: float, inverter_kva: float) -> dict | None:
    if not (phase and 0 < p_max_kw < math.inf):
        return None
    p_max_kw = float(f"{p_max_kw:.9g}")  # without the rounding noise of a change of units
    keys = {"name": name, "kind": kind, "bus": bus, "phase": phase, "p_max_kw": p_max_kw}
    if 0 < inverter_kva < math.inf:
        keys["kva"] = max(float(inverter_kva), p_max_kw)
    return keys


def _clipped(soc: float, most: float) -> float:
    return min(max(soc, 0.0), most)
