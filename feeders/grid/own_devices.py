"""The keys of the devices that a network's own PV and storage would be, from whatever a file states of them."""

import math

LEAST_POWER_FACTOR = 0.1  # a device carries mainly real power
AT_ZERO = (
    "PV that gives nothing in the base flow, so it gives nothing in the sun either, unless devices.network makes it a "
    "device at its rating"
)


def pv_keys(name: str, bus: str, phase: str, kva: complex, rated_kw: float, inverter_kva: float) -> dict | None:
    """What it gives in the base flow, `kva`, is full sun. Where that is nothing, its rating is."""
    keys = _keys(name, "pv", bus, phase, kva.real if gives_power(kva) else rated_kw, inverter_kva)
    if keys and gives_power(kva) and (power_factor := kva.real / abs(kva)) >= LEAST_POWER_FACTOR:
        keys["power_factor"] = 1.0 if power_factor > 1 - 1e-12 else math.copysign(power_factor, kva.imag)
    return keys


def storage_keys(
    name: str, bus: str, phase: str, p_max_kw: float, inverter_kva: float, energy_kwh: float, **stated: float
) -> dict | None:
    """`stated` are more keys, which are left out where NaN. A store below its reserve keeps all that it has."""
    if not (keys := _keys(name, "storage", bus, phase, p_max_kw, inverter_kva)) or not 0 < energy_kwh < math.inf:
        return None
    stated = {key: float(value) for key, value in stated.items() if math.isfinite(value)}
    soc_min = min(max(stated.get("soc_min", 0.0), 0.0), 0.99)
    soc_initial = min(max(stated.get("soc_initial", max(0.5, soc_min)), 0.0), 1.0)
    stated |= {"soc_initial": soc_initial, "soc_min": min(soc_min, soc_initial)}
    return keys | {"energy_kwh": float(energy_kwh)} | stated


def gives_power(kva: complex) -> bool:
    return kva.real > 1e-6


def _keys(name: str, kind: str, bus: str, phase: str, p_max_kw: float, inverter_kva: float) -> dict | None:
    if not (phase and 0 < p_max_kw < math.inf):
        return None
    keys = {"name": name, "kind": kind, "bus": bus, "phase": phase, "p_max_kw": float(f"{p_max_kw:.9g}")}
    return keys | ({"kva": max(float(inverter_kva), float(f"{p_max_kw:.9g}"))} if 0 < inverter_kva < math.inf else {})
